"""The factorisation, against dense linear algebra and inside solves."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from forward.tools import ball, relative_error, swirl

GRID = jm.paper.perturbed_grid((19, 13))
MU = np.where(ball(GRID), 1e-4, 1.0)
BENT = {"x-": jm.Clamped(), "x+": jm.Traction(y=1.0)}
HOLE = {"fraction": jm.fraction_inside(GRID, lambda x, y: jnp.hypot(x - 0.7, y - 0.7) - 0.15)}
FIBRES = jm.Anisotropic.orthotropic(1e3 * MU, MU, MU / 2, 0.3, 30.0)


@pytest.mark.parametrize(
    ("material", "boundary", "options", "steps"),
    [
        (jm.Material(2 * MU, MU), BENT, {"bed": MU}, 1),
        (jm.Material(MU, MU), BENT, HOLE, 2),
        (jm.Material(2 * MU, MU), jm.Periodic(), {"eigenstrain": MU}, 1),
        (jm.Material(np.inf, MU), BENT, HOLE, 4),
        (jm.Material(np.inf, MU**0.1 * (1 + 0.1j)), BENT, {"density": 1.0, "frequency": 2.0}, 3),
        (FIBRES, {"x": jm.Periodic(), "y-": jm.Clamped(), "y+": jm.Traction(x=1.0)}, {}, 1),
    ],
)
def test_few_steps_reach_what_the_multigrid_does(material, boundary, options, steps):
    found = jm.solve(GRID, material, boundary, **options, max_iterations=steps)
    expected = jm.solve(GRID, material, boundary, **options, preconditioner="multigrid")
    assert relative_error(found.displacement[0], expected.displacement[0]) < 1e-6


@pytest.mark.parametrize("shape", [(7, 30), (57, 52)])
def test_one_step_solves_a_tall_grid_and_a_wide_one(shape):
    grid = jm.paper.perturbed_grid(shape)
    mu = 100 ** np.random.default_rng(0).random(shape)
    assert jm.solve(
        grid, jm.Material(mu, mu), BENT, max_iterations=1, preconditioner="factors"
    ).converged


@pytest.mark.slow
def test_a_traced_contrast_chooses_the_method_when_the_solve_runs():
    grid, options = jm.Grid.uniform((76, 72)), {"max_iterations": 40, "throw": False}

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def deflection(mu):
        return jm.solve(grid, jm.Material(mu, mu, "stress"), BENT, **options).displacement[1][-1, 0]

    ones, rough = np.ones(grid.shape), 1e6 ** (np.random.default_rng(0).random(grid.shape) < 0.5)
    easy, mixed = (deflection(np.stack([ones, other])) for other in (2 * ones, rough))
    assert all(np.isfinite(x).all() for x in mixed)  # a multigrid would need hundreds of steps
    assert all(relative_error(a[0], b[0]) < 1e-6 for a, b in zip(easy, mixed))
    assert not np.array_equal(easy[1][0], mixed[1][0])


@pytest.mark.slow
def test_newtons_method_on_factors():
    law, pulled = jm.NeoHookean(np.inf, 1.0), {"x-": jm.Clamped(), "x+": jm.Displacement(x=0.4)}
    found, expected = (
        jm.solve(GRID, law, pulled, **HOLE, preconditioner=kind).displacement[1]
        for kind in ("factors", "multigrid")
    )
    assert relative_error(found, expected) < 1e-6


def test_a_free_porous_body_converges_in_float32_and_to_the_last_digits():
    def pulled(**options):
        grid, solid = jm.Grid.uniform((19, 13)), np.random.default_rng(0).random((19, 13)) < 0.8
        solid[[0, -1]] = True
        boundary = {"x-": jm.Traction(x=-1.0), "x+": jm.Traction(x=1.0)}
        return jm.solve(grid, jm.Material(1.5, 1.0), boundary, solid=solid, **options).stress[0, 0]

    exact = np.asarray(pulled(rtol=1e-11))
    with jax.enable_x64(False):
        assert relative_error(pulled(), exact) < 1e-3


def test_derivatives_share_the_factors_of_the_solve():
    def model(mu):
        return jm.solve(GRID, jm.Material(mu, mu, "stress"), BENT, throw=False).displacement[1]

    linear = jax.eval_shape(lambda mu: jax.linearize(model, mu)[1], MU)

    def products(linear, block):
        return jax.vmap(lambda v: jax.linear_transpose(linear, v)(linear(v)))(block)

    program = str(jax.make_jaxpr(products)(linear, jnp.ones((4, *GRID.shape))))
    assert "cholesky" not in program and "cholesky" in str(jax.make_jaxpr(model)(MU))


@pytest.mark.parametrize(("nu", "frequency"), [(0.3, None), (0.5, None), (0.3, 2.0)])
def test_lapack_gets_one_matrix_at_a_time(nu, frequency):
    """Two batches at once can leave all of XLA's threads waiting."""

    def model(mu):
        options = {"density": frequency, "frequency": frequency}
        material = jm.Material.from_young(mu, nu)
        return jm.solve(GRID, material, BENT, **options).displacement[1]

    program = jax.jit(jax.vmap(jax.vmap(model))).lower(np.ones((2, 3, *GRID.shape))).as_text()
    shapes = re.findall(r"@lapack_.* : \(tensor<([\dx]+)x", program)
    assert shapes and all(shape.count("x") == 1 for shape in shapes)


def test_derivatives_take_their_own_tolerance():
    @jax.jit
    def slope(rtol):
        def loss(mu):
            options = {"derivative_rtol": rtol, "preconditioner": "multigrid"}
            material = jm.Material(mu, mu, "stress")
            return jm.solve(GRID, material, jm.Clamped(), swirl(GRID), **options).displacement[0][
                5, 4
            ]

        return jax.value_and_grad(loss)(1 + MU)

    (value, rough), (same, fine) = slope(1e-2), slope(1e-9)
    assert value == same and 1e-6 < relative_error(rough, fine) < 3e-2


def test_a_loop_keeps_its_set_up():
    first = jm.solve(GRID, jm.Material(2 * MU, MU), BENT, keep=True)

    def later(mu, **options):
        material = jm.Material(2 * mu, mu)
        return jm.solve(GRID, material, BENT, preconditioner=first.preconditioner, **options)

    assert "cholesky" not in str(jax.make_jaxpr(later)(MU))
    assert later(3 * MU, max_iterations=1).converged
    changed = MU * (1 + GRID.cell_points()[0])
    expected = jm.solve(GRID, jm.Material(2 * changed, changed), BENT, keep=True)
    assert relative_error(later(changed).displacement[1], expected.displacement[1]) < 1e-7
    with pytest.raises(ValueError, match="another kind of problem"):
        jm.solve(GRID, FIBRES, BENT, preconditioner=first.preconditioner)


def test_an_unknown_preconditioner():
    with pytest.raises(ValueError, match='"factors", "multigrid"'):
        jm.solve(GRID, jm.Material(1.0, 1.0), BENT, preconditioner="lu")
