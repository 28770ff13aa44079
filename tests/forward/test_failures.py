import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from forward.tools import relative_error, swirl

GRID = jm.Grid.uniform((16, 16))
ONES = np.ones(GRID.shape)
STEEL = jm.Material(1.5 * ONES, ONES)
SPOT = np.arange(256).reshape(16, 16) == 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Grid([0, 2, 1], [0, 1]), "x nodes are not strictly increasing"),
        (lambda: jm.Grid([0, 1], [0, np.nan]), "y nodes contain NaN"),
        (lambda: jm.Grid([0, 1]), "2 or 3 arrays"),
        (lambda: jm.Grid.uniform((4, 0)), "positive cell count"),
        (lambda: jm.Grid.uniform((4, 4), size=(1, 1, 1)), "2 entries each"),
        (lambda: jm.Material(1, 1, plane="flat"), "plane must be"),
        (lambda: jm.solve(GRID, jm.Material(1, np.ones(16)), {}), r"mu has shape \(16,\)"),
        (lambda: jm.solve(GRID, STEEL, {"left": jm.Clamped()}), "Unknown side 'left'"),
        (lambda: jm.solve(GRID, STEEL, {"z-": jm.Clamped()}), "Unknown side 'z-'"),
        (lambda: jm.solve(GRID, STEEL, {"x-": "free"}), "free side is left out"),
        (lambda: jm.solve(GRID, STEEL, {"x-": jm.Traction(z=1)}), "grid is 2D"),
        (lambda: jm.solve(GRID, STEEL, {"x-": jm.Traction(y=np.ones(16))}), r"shape \(17,\)"),
        (lambda: jm.solve(GRID, STEEL, {"x-": [jm.Clamped(), jm.Traction(y=1)]}), "given twice"),
        (lambda: jm.solve(GRID, STEEL, {}, force=1.0), "force needs 2 components"),
        (lambda: jm.solve(GRID, STEEL, {}, force=(ONES, 0)), r"shape \(17, 16\)"),
        (lambda: jm.solve(GRID, STEEL, {}, eigenstrain={(1, 0): 1}), "no component"),
        (lambda: jm.solve(GRID, STEEL, {}, rtol=0), "between 0 and 1"),
        (lambda: jm.solve(jm.Grid.uniform((2, 2, 2)), jm.Material(1, 1, "stress"), {}), "3D grid"),
    ],
)
def test_malformed_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("lam", "mu", "force", "message"),
    [
        (1.0, np.nan, 1.0, "material contains NaN"),
        (np.nan, 1.0, 1.0, "material contains NaN"),
        (1.0, 0.0, 1.0, "not stable"),
        (1.0, np.inf, 1.0, "not stable"),
        (-1.1, 1.0, 1.0, "not stable"),
        (1.0, 1.0, np.nan, "contains NaN or inf"),
    ],
)
def test_bad_values_in_a_single_cell(lam, mu, force, message):
    material = jm.Material(np.where(SPOT, lam, 100), np.where(SPOT, mu, 1))
    load = swirl(GRID)
    arguments = GRID, material, jm.Clamped(), (load[0].at[5, 5].set(force), load[1])
    with pytest.raises(ValueError, match=message):
        jm.solve(*arguments)
    solution = jm.solve(*arguments, throw=False)
    assert not solution.converged and np.isnan(solution.displacement[0]).all()


def test_too_few_iterations_and_too_little_precision():
    arguments = GRID, STEEL, jm.Clamped(), swirl(GRID)
    few = {"max_iterations": 3, "preconditioner": "multigrid"}
    with pytest.raises(jm.SolveError, match="did not converge"):
        jm.solve(*arguments, **few)
    assert 1e-8 < jm.solve(*arguments, **few, throw=False).residual < 1
    with pytest.raises(jm.SolveError, match="precision is too low"):
        jm.solve(*arguments, rtol=1e-18)


@pytest.mark.parametrize("ratio", [1.5, pytest.param(1e7, marks=pytest.mark.slow)])
def test_float32_gives_what_it_can_and_refuses_more(ratio):
    def run(**options):
        grid = jm.Grid.uniform((64, 64))
        return jm.solve(grid, jm.Material(ratio, 1.0), jm.Clamped(), swirl(grid), **options)

    reference = np.asarray(run().displacement[0])
    with jax.enable_x64(False):
        single = np.asarray(run().displacement[0])
        with pytest.raises(jm.SolveError, match="jax_enable_x64"):
            run(rtol=1e-8)
    assert single.dtype == np.float32 and relative_error(single, reference) < 2e-5


def cantilever(length, contrast=1.0, **options):
    grid = jm.Grid.uniform((120, 40), (length, 1))
    E = np.where(np.indices(grid.shape)[0] % 40 < 20, 1.0, contrast)
    boundary = {"x-": jm.Clamped(), "x+": jm.Traction(y=-1.0)}
    return jm.solve(grid, jm.Material.from_young(E, 0.3), boundary, **options)


@pytest.mark.parametrize("preconditioner", ["factors", "multigrid"])
def test_float32_solves_cantilevers(preconditioner):
    for length, contrast in [(10, 1), (3, 100)]:
        exact = cantilever(length, contrast)
        with jax.enable_x64(False):
            found = cantilever(length, contrast, preconditioner=preconditioner)
        assert relative_error(found.displacement[1], exact.displacement[1]) < 1e-3
        assert relative_error(found.stress[0, 0], exact.stress[0, 0]) < 1e-2


def test_float32_refuses_a_stress_that_round_off_swamps():
    with jax.enable_x64(False), pytest.raises(jm.SolveError, match="Use float64") as error:
        cantilever(10, 1e5)
    assert "rtol" not in str(error.value)


def test_float32_keeps_the_stress_under_a_large_translation():
    with jax.enable_x64(False):
        boundary = {"x-": jm.Displacement(x=100.0), "x+": jm.Displacement(x=100 + 2**-7)}
        arguments = jm.Grid.uniform((8, 6)), jm.Material.from_young(128.0, 0.3, "stress"), boundary
        found = jm.solve(*arguments)
        np.testing.assert_allclose(found.stress[0, 0], 1, rtol=1e-4)
        np.testing.assert_allclose(found.displacement[0][4], 100 + 2**-8, rtol=2e-7)


@pytest.mark.slow
def test_float32_keeps_small_strains_at_finite_strain():
    with jax.enable_x64(False):
        grid, law = jm.Grid.uniform((4, 3)), jm.NeoHookean.from_young(2.0, 0.3)
        for stress in (2e-8, 2e-5):
            found = jm.solve(grid, law, {"x-": jm.Displacement(x=0.0), "x+": jm.Traction(x=stress)})
            np.testing.assert_allclose(found.displacement[0][-1], 0.91 * stress / 2, rtol=1e-4)
            np.testing.assert_allclose(found.stress[0, 0], stress, rtol=1e-4)
            np.testing.assert_allclose(found.pressure, -0.3 * stress, rtol=1e-4)


def test_the_float32_residual_is_right_at_small_and_at_large_strain():
    """Derivatives of a solve are those of this residual."""

    @jax.jit
    def force(strain):
        grid = jm.Grid.uniform((2, 2))
        rollers = {side: jm.Displacement(y=0.0) for side in ("y-", "y+")}
        equations = jm.Equations(grid, jm.NeoHookean(0.0, 1.0), rollers)
        unknowns = equations.zeros() | {"ux": strain * grid.face_points(0)[0]}
        return equations.residual(unknowns)["ux"][-1].sum()

    with jax.enable_x64(False):
        for strain in (1e-6, 0.5):
            np.testing.assert_allclose(force(strain), 1 + strain - 1 / (1 + strain), rtol=1e-5)


def test_the_checks_that_users_debug_with_find_nothing():
    def reading(E):
        grid, material = jm.Grid.uniform((3, 2)), jm.Material.from_young(E, 0.3)
        solution = jm.solve(grid, material, {"x-": jm.Clamped(), "x+": jm.Traction(x=1.0)})
        return solution.displacement_at([[0.5, 0.5]])[0, 0] + solution.reaction("x-")[0]

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        assert jax.eval_shape(jax.grad(reading), 2.0).shape == ()
    with jax.debug_infs(True):
        assert jm.Material.from_young(2.6, 0.3).lam == pytest.approx(1.5)
        assert jm.solve(GRID, STEEL, jm.Clamped(), swirl(GRID)).converged


def test_unbalanced_force_and_moment():
    def pulled(left, right):
        boundary = {"x-": jm.Traction(x=left), "x+": jm.Traction(x=right)}
        return jm.solve(GRID, STEEL, boundary)

    y = GRID.centres[1] - 0.5
    assert pulled(-y, y).converged
    for left, right in [(-1 + 0 * y, 1.1 + 0 * y), (y, y)]:
        with pytest.raises(ValueError, match="unbalanced"):
            pulled(left, right)


def test_a_sealed_incompressible_body_cannot_swell():
    with pytest.raises(ValueError, match="sealed"):
        jm.solve(jm.Grid.uniform((4, 4)), jm.Material(np.inf, 1.0), jm.Clamped(), dilation=0.1)


def test_loose_pieces_and_conditions_that_miss_the_solid():
    def pulled(solid, where, mu=ONES):
        boundary = {"x-": jm.Clamped(), "x+": jm.Traction(x=1.0, where=where)}
        return jm.solve(GRID, jm.Material(1.0, mu), boundary, solid=solid)

    solid, lower = ONES > 0, np.arange(16) < 8
    solid[10:, 10:] = False
    with pytest.raises(ValueError, match="covers no face"):
        pulled(solid, np.arange(16) > 12)
    without = pulled(solid, lower, np.where(solid, 1, np.nan))
    signed = pulled(lambda x, y: 99 * (0.625 - jnp.minimum(x, y)), lambda x, y: 0.5 - y)
    np.testing.assert_allclose(signed.displacement[0], without.displacement[0], atol=1e-7)
    solid[12:, 12:] = True
    np.testing.assert_allclose(
        pulled(solid, lower).displacement[0], without.displacement[0], atol=1e-7
    )
    with pytest.raises(ValueError, match="loose but carries a load"):
        pulled(solid, ~lower)
    with pytest.raises(ValueError, match="no solid cell"):
        pulled(ONES < 0, lower)
    with pytest.raises(ValueError, match="shares of cells as fraction="):
        pulled(np.where(SPOT, 0.5, 1), lower)


def test_failures_raise_under_jit_and_grad_or_else_give_nan():
    def slope(nodes, load, iterations, throw):
        def loss(force):
            grid, material = jm.Grid(nodes, nodes), jm.Material(1.0, 1.0, "stress")
            options = {"max_iterations": iterations, "throw": throw}
            return jm.solve(grid, material, jm.Clamped(), (force, 0.0), **options).displacement[0][
                3, 3
            ]

        return jax.grad(loss)(load)

    slope, nodes = jax.jit(slope, static_argnums=3), jnp.linspace(0, 1, 17)
    assert slope(nodes, 0.0, 100, True) > 0
    # Without a load the forward solve is done at once, and only the adjoint can fail.
    for arguments, message in [
        ((nodes, 0.0, 0), "derivative did not converge"),
        ((nodes, 1.0, 0), "did not converge"),
        ((nodes.at[3].set(0.0), 1.0, 100), "not finite and strictly increasing"),
    ]:
        assert np.isnan(slope(*arguments, False))
        with pytest.raises(Exception, match=message):
            slope(*arguments, True).block_until_ready()
