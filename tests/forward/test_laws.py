"""Anisotropy and finite strain. Cases that share a grid and a kind of boundary share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import cantilever, orthotropic_orders
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import jaxmac as jm
from forward.tools import ball

GRID = jm.paper.perturbed_grid((8, 6))
MU = np.where(ball(GRID, 0.3), 4.0, 1.0)
BENT = {"x-": jm.Clamped(), "x+": jm.Traction(x=0.1, y=0.2)}


def isotropic(lam, mu, ndim):
    normal = np.arange(3 * ndim - 3) < ndim
    parts = np.outer(normal, normal), np.diag(1.0 + normal)
    return jm.Anisotropic(sum(map(np.multiply.outer, (lam, mu), parts)))


def neo_hookean(F, moduli):
    log = jnp.log(jnp.linalg.det(F))
    return moduli["mu"] * ((jnp.sum(F**2) - 3) / 2 - log) + moduli["lam"] / 2 * log**2


def assert_alike(found, expected, tolerance, sides=("x-",)):
    def parts(s):
        forces = [(s.reaction(side), s.reaction_moment(side)) for side in sides]
        return s.displacement, s.stress, forces

    for a, b in zip(parts(found), parts(expected)):
        a, b = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (a, b))
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


def test_an_isotropic_matrix_gives_the_answer_of_a_material():
    found, expected = (
        jm.solve(GRID, m, BENT) for m in (isotropic(2 * MU, MU, 2), jm.Material(2 * MU, MU))
    )
    assert_alike(found, expected, 1e-6)
    np.testing.assert_allclose(found.strain[0, 1], expected.strain[0, 1], atol=1e-6)
    assert found.strain_measure == "small"


@pytest.mark.slow
def test_it_does_so_in_3d_with_a_hole_springs_and_a_seam():
    grid = jm.Grid.uniform((6, 7, 5))
    fraction = jm.fraction_inside(grid, lambda x, y, z: jnp.hypot(x - 0.5, y - 0.5) - 0.27)
    mu = np.where(fraction > 0, 1.5, np.nan)
    boundary = {
        "x-": jm.Clamped(),
        "x+": [jm.Foundation(1.0, 2.0, 3.0), jm.Traction(0.1, 0.2, 0.3)],
        "z": jm.Periodic(),
    }
    options = {"fraction": fraction, "eigenstrain": 0.01, "hole_pressure": 0.2}
    laws = isotropic(2 * mu, mu, 3), jm.Material(2 * mu, mu)
    assert_alike(*(jm.solve(grid, law, boundary, **options) for law in laws), 1e-6, ("x-", "x+"))


def test_orthotropic_constants_mean_what_they_say():
    angle = np.radians(30)
    R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    law = jm.Anisotropic.orthotropic(14.0, 5.0, 2.0, 0.3, angle=np.array([30.0, 210.0]))
    for own, expected in [
        ([[1, 0], [0, 0]], [[1 / 14, 0], [0, -0.3 / 14]]),
        ([[0, 0], [0, 1]], [[-0.3 / 14, 0], [0, 1 / 5]]),
        ([[0, 1], [1, 0]], [[0, 1 / 4], [1 / 4, 0]]),
    ]:
        stress, strain = (R @ np.array(t) @ R.T for t in (own, expected))
        found = np.asarray(law.C) @ [strain[0, 0], strain[1, 1], 2 * strain[0, 1]]
        np.testing.assert_allclose(
            found, [[stress[0, 0], stress[1, 1], stress[0, 1]]] * 2, atol=1e-12
        )

    third = {"E3": 3.0, "G13": 1.5, "G23": 1.0, "nu13": 0.2, "nu23": 0.1}
    solid = jm.Anisotropic.orthotropic(14.0, 5.0, 2.0, 0.3, **third)
    compliance = np.linalg.inv(solid.C)
    np.testing.assert_allclose(1 / np.diag(compliance), [14, 5, 3, 1, 1.5, 2])
    np.testing.assert_allclose(compliance[2, :2], [-0.2 / 14, -0.1 / 5])
    turned = solid.turned(Rotation.from_euler("z", angle).as_matrix())
    sheet = np.linalg.inv(np.linalg.inv(turned.C)[np.ix_([0, 1, 5], [0, 1, 5])])
    np.testing.assert_allclose(sheet, law.C[0], atol=1e-12)


@pytest.mark.parametrize("change", [(0, 1, 9.0), (2, 2, -1.0), (1, 1, np.nan), (0, 2, 0.3)])
def test_a_matrix_that_is_not_symmetric_and_positive_is_refused(change):
    C = np.array(isotropic(2 * MU, MU, 2).C)
    C[0, 0, change[0], change[1]] = change[2]
    with pytest.raises(ValueError, match="positive definite"):
        jm.solve(GRID, jm.Anisotropic(C), BENT)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: jm.Anisotropic(np.eye(4)), "last axes"),
        (lambda: jm.solve(GRID, jm.Anisotropic(np.eye(6)), BENT), "C has shape"),
        (lambda: jm.Anisotropic.orthotropic(1, 1, 1, 0, E3=1), "all of E3"),
        (lambda: jm.solve(GRID, jm.NeoHookean(1.0, np.ones(3)), BENT), "mu has shape"),
        (lambda: jm.solve(GRID, jm.NeoHookean(1.0, 1.0), BENT, eigenstrain=0.1), "leave it out"),
        (lambda: jm.solve(GRID, jm.Hyperelastic(lambda F, _: F), BENT), "one number"),
        (lambda: jm.homogenise(GRID, jm.NeoHookean(1.0, 1.0)), "linear"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_orthotropy_converges_at_second_order_on_random_grids():
    displacement, stress = orthotropic_orders(True, (12, 48))
    assert displacement > 1.8 and stress > 1


def cauchy(F, lam):
    J = np.linalg.det(F)
    return (F @ F.T + (lam * np.log(J) - 1) * np.eye(len(F))) / J


def moved_by(F, lam=1.5):
    H = np.asarray(F) - np.eye(2)
    held = jm.Displacement(
        lambda x, y: H[0, 0] * x + H[0, 1] * y, lambda x, y: H[1, 0] * x + H[1, 1] * y
    )
    return jm.solve(GRID, jm.NeoHookean(lam, 1.0), dict.fromkeys(["x-", "x+", "y-", "y+"], held))


@pytest.mark.parametrize(
    "F",
    [[[2, 0], [0, 1]], [[0.5, 0], [0, 1]], [[1, 1], [0, 1]], [[0, -1], [1, 0]], [[1, 0], [0, 1]]],
)
def test_homogeneous_deformations_are_exact(F):
    F, points = np.array(F, float), np.random.default_rng(0).random((5, 2))
    found = moved_by(F)
    np.testing.assert_allclose(found.displacement_at(points), points @ F.T - points, atol=1e-7)
    np.testing.assert_allclose(found.stress_at(points), [cauchy(F, 1.5)] * 5, atol=1e-6)
    np.testing.assert_allclose(found.strain_at(points), [(F.T @ F - np.eye(2)) / 2] * 5, atol=1e-6)
    nominal = np.linalg.det(F) * cauchy(F, 1.5) @ np.linalg.inv(F).T
    np.testing.assert_allclose(found.reaction("y+"), nominal[:, 1], atol=1e-6)
    assert abs(sum(found.reaction_moment(a + end) for a in "xy" for end in "-+")) < 0.02
    assert (found.stress_measure, found.strain_measure) == ("Cauchy", "Green–Lagrange")


def test_a_neo_hookean_law_gives_its_moduli_back():
    law = jm.NeoHookean.from_young(2.6, 0.3)
    np.testing.assert_allclose([law.E, law.nu, law.lam, law.mu], [2.6, 0.3, 1.5, 1.0])


def test_a_body_that_is_turned_inside_out_is_refused():
    with pytest.raises(jm.SolveError, match="inverted|buckle"):
        moved_by([[-0.5, 0], [0, 1]])


@pytest.mark.slow
def test_a_sealed_body_that_hardly_yields():
    for lam, across in [(1e4, 0.5005), (np.inf, 0.5)]:
        F = np.array([[2, 0.3], [0, across]])
        stress = np.asarray(moved_by(F, lam).stress_at([[0.3, 0.6]])[0])
        np.testing.assert_allclose(stress, cauchy(F, np.nan_to_num(lam, posinf=0)), atol=1e-4)
    with pytest.raises(ValueError, match="sealed"):
        moved_by([[1.2, 0], [0, 1]], np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ndim, plane, ratios", [(2, "stress", (0.0, 1.5, np.inf)), (3, "strain", (1e3, np.inf))]
)
def test_uniaxial_stress(ndim, plane, ratios):
    grid = jm.Grid.uniform((5, 4, 3)[:ndim])
    for lam in ratios:
        for stretch in (2.0, 0.5):
            boundary = {a + "-": jm.Displacement(**{a: 0.0}) for a in "xyz"[:ndim]}
            boundary["x+"] = jm.Displacement(x=stretch - 1)
            found = jm.solve(grid, jm.NeoHookean(lam, 1.0, plane), boundary)
            free = lambda t, a=stretch, lam=lam: t**2 - 1 + min(lam, 1e12) * np.log(a * t**2)
            side = brentq(free, 0.1, 10, xtol=1e-14)
            force = stretch - side**2 / stretch
            np.testing.assert_allclose(found.displacement[1][:, -1], side - 1, atol=1e-6)
            np.testing.assert_allclose(found.reaction("x+")[0], force, rtol=1e-6)
            np.testing.assert_allclose(found.stress[0, 0], force / side**2, rtol=1e-5)


@pytest.mark.slow
def test_a_column_holds_below_eulers_load_and_is_refused_above():
    grid, euler = jm.Grid.uniform((96, 8), (12.0, 1.0)), np.pi**2 / 4 * 2 / 12 / 12**2

    def pressed(share, sideways=0.0):
        boundary = {"x-": jm.Clamped(), "x+": jm.Traction(-share * euler, sideways * euler)}
        return jm.solve(grid, jm.NeoHookean(0.0, 1.0), boundary).displacement_at([[12, 0.5]])[0, 1]

    assert abs(pressed(0.9)) < 1e-4
    with pytest.raises(jm.SolveError, match=r"buckles.* up to (4[7-9]|50)%"):
        pressed(2.0)
    with pytest.raises(jm.SolveError, match="buckles"):
        pressed(1.05)
    assert 0.593 < pressed(1.152, 0.02) / 12 < 0.66  # a little beyond the elastica of 60°


@pytest.mark.slow
@pytest.mark.optimised
def test_large_deformations_agree_with_finite_elements():
    error, turn = cantilever(1e4, 16, 8)
    assert error < 0.025 and turn > 40


@pytest.mark.slow
def test_a_users_energy_and_its_derivatives_with_a_hole():
    grid = jm.Grid.uniform((12, 10))
    weights = np.random.default_rng(0).uniform(1, 2, grid.shape)

    def solved(values, own):
        mu, lam, radius, pull = values
        fraction = jm.fraction_inside(grid, lambda x, y: jnp.hypot(x - 0.5, y - 0.47) - radius)
        law = jm.NeoHookean(lam, mu * weights, "stress")
        if own:
            law = jm.Hyperelastic(neo_hookean, {"mu": mu * weights, "lam": lam}, "stress")
        boundary = {"x-": jm.Clamped(), "x+": jm.Displacement(pull, 0.1)}
        found = jm.solve(grid, law, boundary, fraction=fraction, rtol=1e-11)
        return (
            found.reaction("x+")[0]
            + found.stress_at([[0.1, 0.2]])[0, 0, 0]
            + found.displacement[1].sum()
        )

    values = np.array([1.0, 2.0, 0.24, 0.3])  # the weights of cut cells have a kink at 0.23
    value, gradient = jax.jit(jax.value_and_grad(lambda v: solved(v, True)))(values)
    steps = 1e-5 * np.concatenate([np.eye(4), -np.eye(4)])
    above, below = np.split(jax.jit(jax.vmap(lambda v: solved(v, False)))(values + steps), 2)
    np.testing.assert_allclose(value, (above + below) / 2, rtol=1e-7)
    np.testing.assert_allclose(gradient, (above - below) / 2e-5, rtol=1e-4)


def test_equations_hold_at_the_solution_and_nowhere_else():
    expected = jm.solve(GRID, jm.Material(2 * MU, MU), BENT)

    @jax.jit
    def judged(ux, uy):
        equations = jm.Equations(GRID, jm.Material(2 * MU, MU), BENT)
        unknowns = equations.zeros() | {"ux": ux, "uy": uy}
        return equations.residual(unknowns)["uy"], equations.solution(unknowns)

    residual, found = judged(*expected.displacement)
    assert (
        np.abs(residual).max()
        < 1e-7
        < np.abs(judged(*[2 * u for u in found.displacement])[0]).max()
    )
    assert_alike(found, expected, 1e-9)


def test_weights_of_the_grids_shape_are_no_field():
    def network(F, p):
        stiffness = jnp.mean(jnp.tanh(jnp.dot(p["W"], jnp.linspace(0, 1, GRID.shape[1]))))
        return neo_hookean(F, {"mu": stiffness, "lam": 2.0})

    W = np.random.default_rng(0).uniform(size=GRID.shape)
    mu = np.mean(np.tanh(W @ np.linspace(0, 1, GRID.shape[1])))
    for per_cell in (None, False):
        law = jm.Hyperelastic(network, {"W": W}, per_cell=per_cell).on(GRID)
        np.testing.assert_allclose(law.at_rest(GRID).material.mu, mu)


def test_what_is_per_cell_is_found_or_asked_for():
    def at_rest(energy, parameters, per_cell=None):
        law = jm.Hyperelastic(energy, parameters, per_cell=per_cell)
        return law.on(GRID).at_rest(GRID).material.mu

    np.testing.assert_allclose(at_rest(neo_hookean, {"mu": MU, "lam": 2 * MU}), MU)
    summed = lambda F, p: neo_hookean(F, {"mu": p["a"] * jnp.sum(p["b"]), "lam": 1.0})
    for a in (1.0, MU):
        with pytest.raises(ValueError, match="Say which with per_cell"):
            at_rest(summed, {"a": a, "b": MU})
    both = {"a": MU, "b": MU}
    np.testing.assert_allclose(at_rest(summed, both, True), MU**2)
    np.testing.assert_allclose(at_rest(summed, both, {"a": True, "b": False}), MU * MU.sum())
    with pytest.raises(ValueError, match="must begin with"):
        at_rest(summed, {"a": 1.0, "b": MU.T}, True)
    with pytest.raises(ValueError, match="tree of them"):
        at_rest(summed, both, {"a": True})


@pytest.mark.parametrize("material", [jm.Material(2 * MU, MU), isotropic(2 * MU, MU, 2)])
def test_a_solutions_strain_goes_back_in_unchanged(material):
    bent = jm.solve(GRID, material, BENT)
    unloaded = BENT | {"x+": jm.Traction(x=0.0, y=0.0)}
    kept = jm.solve(GRID, material, unloaded, eigenstrain=bent.strain)
    found, expected = (jax.tree.leaves((s.displacement, s.strain)) for s in (kept, bent))
    for a, b in zip(found, expected):
        np.testing.assert_allclose(a, b, atol=1e-8)
    assert max(abs(stress).max() for stress in kept.stress.components.values()) < 1e-8
