import jax.numpy as jnp
import numpy as np
import pytest
import skfem

import jaxmac as jm
from forward.tools import finite_elements, relative_error, swirl

QUARTER = {"x-": jm.Displacement(x=0.0), "y-": jm.Displacement(y=0.0)}


def graded_quarter():
    """Fine within 1.5 of the origin, and reaching out to 40."""
    nodes = np.r_[np.linspace(0, 1.5, 97), 1.5 + np.cumsum(1.12 ** np.arange(1, 50)) / 64]
    grid = jm.Grid(nodes, nodes)
    return grid, np.hypot(*grid.cell_points()) < 1


@pytest.mark.parametrize(
    ("shape", "plane", "nu"),
    [
        ((7, 1), "stress", 0.5),
        ((5, 6), "strain", -0.6),
        ((5, 6), "strain", 0.5),
        ((3, 2, 4), None, 0.3),
    ],
)
def test_a_free_bar_in_tension_is_exact_and_centred(shape, plane, nu):
    grid = jm.paper.perturbed_grid(shape)
    boundary = {"x-": jm.Traction(x=-3.0), "x+": jm.Traction(x=3.0)}
    solution = jm.solve(grid, jm.Material.from_young(30.0, nu, plane), boundary)
    along, across = (1 - nu**2, -nu * (1 + nu)) if plane == "strain" else (1, -nu)
    for i, u in enumerate(solution.displacement):
        exact = 0.1 * (across if i else along) * (grid.face_points(i)[i] - 0.5)
        np.testing.assert_allclose(u, exact, atol=1e-8)
    np.testing.assert_allclose(solution.stress[0, 0], 3, rtol=1e-7)


def test_layers_are_exact_in_shear_and_across():
    grid = jm.paper.perturbed_grid((4, 9), 0.4)
    lam, mu = np.broadcast_to(10 ** np.random.default_rng(0).uniform(-1, 1, (2, 1, 9)), (2, 4, 9))
    boundary = {
        "x-": jm.Traction(x=-5 * (lam / (lam + 2 * mu))[0], y=-2.0),
        "x+": jm.Traction(x=5 * (lam / (lam + 2 * mu))[0], y=2.0),
        "y-": jm.Clamped(),
        "y+": jm.Traction(x=2.0, y=5.0),
    }
    solution = jm.solve(grid, jm.Material(lam, mu), boundary, rtol=1e-11)
    thickness = np.asarray(grid.widths[1])
    slide = 2 * (np.cumsum(thickness / mu[0]) - thickness / mu[0] / 2)
    np.testing.assert_allclose(solution.displacement[0][2], slide, rtol=1e-8)
    rise = 5 * np.cumsum(thickness / (lam + 2 * mu)[0])
    np.testing.assert_allclose(solution.displacement[1][2, 1:], rise, rtol=1e-8)
    np.testing.assert_allclose(solution.stress[0, 1], 2, rtol=1e-8)
    np.testing.assert_allclose(solution.strain[0, 1][0, -1], 1 / mu[0, -1], rtol=1e-8)
    np.testing.assert_allclose(solution.reaction("y-"), [-2, -5], rtol=1e-8)


@pytest.mark.parametrize(("size", "contrast"), [((20.0, 1.0), 1.0), ((2.0, 1.0), 10.0)])
def test_a_cantilever_and_two_materials_agree_with_finite_elements(size, contrast):
    mu = lambda x, y: np.where((x > size[0] / 2) & (y > 0.5), contrast, 1.0)
    lam = lambda x, y: 2.5 - 1 / mu(x, y)
    grid = jm.Grid.uniform((240, 48), size)
    cells = grid.cell_points()
    boundary = {"x-": jm.Clamped(), "x+": jm.Traction(x=0.5, y=-1.0)}
    solution = jm.solve(grid, jm.Material(lam(*cells), mu(*cells)), boundary)
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, size[0], 81), np.linspace(0, 1, 21))
    points = np.random.default_rng(0).uniform(0, 1, (60, 2)) * size
    reference = finite_elements(mesh, lam, mu, (0.5, -1.0), points)
    assert relative_error(solution.displacement_at(points), reference) < 5e-3
    np.testing.assert_allclose(solution.reaction("x-"), [-0.5, 1], rtol=1e-5)


@pytest.mark.slow
def test_an_outline_with_a_slit_agrees_with_finite_elements():
    def solid(x, y):
        return ~((x > 1.5) & (y > 0.75)) & ~((x > 0.5) & (x < 0.5 + 1 / 80) & (y < 0.25))

    grid = jm.Grid.uniform((160, 80), (2.0, 1.0))
    boundary = {"x-": jm.Clamped(), "x+": jm.Traction(x=1.0, y=0.2)}
    solution = jm.solve(grid, jm.Material(1.5, 1.0), boundary, solid=solid)
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 161), np.linspace(0, 1, 41))
    mesh = mesh.restrict(mesh.elements_satisfying(lambda x: solid(*x)))
    points = np.array([[0.5, 0.1], [0.5125, 0.1], [1.5, 0.9], [1.8, 0.75], [2, 0], [1, 0.5]])
    nudged = points + 1e-9 * np.array([[-1, 0], [1, 0], [-1, 0], [0, -1], [-1, 1], [0, 0]])
    reference = finite_elements(mesh, lambda x, y: 1.5, lambda x, y: 1.0, (1.0, 0.2), nudged)
    np.testing.assert_allclose(solution.displacement_at(points), reference, atol=0.02)
    np.testing.assert_allclose(solution.reaction("x-"), [-0.75, -0.15], rtol=1e-6)
    assert np.isnan(solution.displacement_at([[1.8, 0.9], [2.1, 0.5], [np.nan, 0]])).all()


def test_kirschs_hole():
    grid, hole = graded_quarter()
    material = jm.Material.from_young(1.0, 0.3, "stress")
    solution = jm.solve(grid, material, QUARTER | {"x+": jm.Traction(x=1.0)}, solid=~hole)
    r = np.array([1.2, 1.5, 2, 4])
    stress = solution.stress_at(np.stack([0 * r, r], axis=1))[:, 0, 0]
    np.testing.assert_allclose(stress, 1 + 0.5 / r**2 + 1.5 / r**4, rtol=0.015)
    rim = solution.displacement_at([[1.0, 0], [0, 1.0]])
    np.testing.assert_allclose(np.diag(rim), [3, -1], rtol=0.02)


@pytest.mark.slow
def test_eshelbys_inclusion():
    grid, disc = graded_quarter()
    nu, eigenstrain = 0.3, {(0, 0): 1.0 * disc}
    solution = jm.solve(
        grid, jm.Material.from_young(1.0, nu, "strain"), QUARTER, eigenstrain=eigenstrain
    )
    inside = solution.strain_at([[0.1, 0.1], [0.5, 0.3]])
    exact = np.diag([5 - 4 * nu, 4 * nu - 1]) / (8 * (1 - nu))
    np.testing.assert_allclose(inside, [exact, exact], atol=3e-3)


@pytest.mark.parametrize(("plane", "nu"), [("stress", 0.3), ("strain", 0.3), ("strain", 0.4999999)])
def test_a_heated_body_that_cannot_expand(plane, nu):
    material = jm.Material.from_young(7.0, nu, plane)
    solution = jm.solve(jm.paper.perturbed_grid((5, 4)), material, jm.Clamped(), eigenstrain=0.01)
    exact = -0.07 / (1 - nu if plane == "stress" else 1 - 2 * nu)
    np.testing.assert_allclose(solution.stress[1, 1], exact, rtol=1e-7)
    np.testing.assert_allclose(solution.reaction("x+"), [exact, 0], rtol=1e-7, atol=1e-9)


def test_stokes_flow_with_sources_and_its_pressure():
    def u(x, y):
        return [jnp.sin(x) * jnp.cos(2 * y), x * x * y]

    viscous = jm.paper.Manufactured(2, u, lam=0.0)
    pressure = lambda x, y: x * y - 0.25
    force = [lambda x, y: viscous.force(0, x, y) + y, lambda x, y: viscous.force(1, x, y) + x]
    wall = jm.Displacement(x=lambda x, y: u(x, y)[0], y=lambda x, y: u(x, y)[1])
    grid = jm.paper.perturbed_grid((32, 32))
    solution = jm.solve(
        grid,
        jm.Material(np.inf, 1.0),
        dict.fromkeys(["x-", "x+", "y-", "y+"], wall),
        force,
        dilation=lambda x, y: jnp.cos(x) * jnp.cos(2 * y) + x * x,
    )
    assert jm.norm(grid, solution.pressure - pressure(*grid.cell_points())) < 3e-3
    assert viscous.errors(solution)["ux"] < 3e-4


def test_an_indenter_and_a_grip_on_parts_of_sides():
    grid = jm.Grid.uniform((20, 10), (2.0, 1.0))
    boundary = {
        "y-": jm.Displacement(x=0.0, y=0.0, where=lambda x, y: x < 1.5),
        "y+": [
            jm.Displacement(y=-0.1, where=lambda x, y: abs(x - 1) < 0.2),
            jm.Traction(x=2.0, y=1.0, where=np.arange(20) < 5),
        ],
    }
    solution = jm.solve(grid, jm.Material(1.5, 1.0), boundary, force=(0.3, -1.0))
    top = np.asarray(solution.displacement[1][:, -1])
    assert list(np.flatnonzero(top == -0.1)) == [8, 9, 10, 11]
    assert np.all(solution.stress[0, 1][16:, 0] == 0) and solution.reaction("y+")[0] == 0
    total = solution.reaction("y-") + solution.reaction("y+")
    np.testing.assert_allclose(total, [-(0.6 + 1), -(-2 + 0.5)], rtol=1e-7)


@pytest.mark.parametrize("shape", [(16, 16), pytest.param((7, 5, 6), marks=pytest.mark.slow)])
@pytest.mark.parametrize("ratio", [0, 1e7])
def test_every_cell_is_in_balance_in_any_units(shape, ratio):
    grid = jm.paper.perturbed_grid(shape, 0.4)
    mu = 10 ** np.random.default_rng(0).uniform(-1, 1, shape)
    force = [jnp.broadcast_to(f, grid.face_points(i)[0].shape) for i, f in enumerate(swirl(grid))]
    solution = jm.solve(grid, jm.Material(ratio * mu, mu), jm.Clamped(), force, rtol=1e-11)
    for i, pull in enumerate(jm.divergence(grid, solution.stress)):
        assert np.abs(np.moveaxis(pull + force[i], i, 0)[1:-1]).max() < 1e-8

    metre, pascal = 1e-6, 2e11
    scaled = jm.solve(
        jm.Grid(*(metre * x for x in grid.nodes)),
        jm.Material(pascal * ratio * mu, pascal * mu),
        jm.Clamped(),
        [pascal / metre * f for f in force],
        rtol=1e-11,
    )
    assert relative_error(scaled.displacement[0] / metre, solution.displacement[0]) < 1e-9
    assert relative_error(scaled.stress[0, 0] / pascal, solution.stress[0, 0]) < 1e-9


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("swells", [False, True])
def test_the_mean_pressure_of_a_sealed_body_follows_from_its_boundary_functions(ndim, swells):
    lam, grid = 1e7, jm.paper.perturbed_grid((12,) * ndim)
    size = 0.0 if swells else 3 / lam  # the mean of tr ε − g
    u = [
        lambda x, y, *_: jnp.exp(x) * jnp.cos(2 * y) * 2 + size * x + swells * jnp.sin(3 * x),
        lambda x, y, *_: -jnp.exp(x) * jnp.sin(2 * y),
        lambda x, y, z: 0 * z,
    ][:ndim]
    sides = [axis + end for axis in "xyz"[:ndim] for end in "-+"]
    solution = jm.solve(
        grid,
        jm.Material(lam, 1.0),
        dict.fromkeys(sides, jm.Displacement(*u)),
        dilation=(lambda x, *_: 3 * jnp.cos(3 * x)) if swells else None,
    )
    assert jm.inner(grid, solution.pressure, np.ones(grid.shape)) == pytest.approx(
        -lam * size, abs=0.01
    )
