import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from forward.tools import relative_error

GRID = jm.paper.perturbed_grid((14, 12), 0.2)
EVERYWHERE = np.ones(GRID.shape, bool)


def laminate(shares, lam, mu):
    """Backus's stiffness of layers normal to y, in 3D. λ may be inf."""
    mean = lambda values: shares @ values
    compliance = 1 / (lam + 2 * mu)
    coupling = 1 - 2 * mu * compliance
    across = 1 / mean(compliance)
    C = np.diag([0, across, 0, 1 / mean(1 / mu), mean(mu), 1 / mean(1 / mu)])
    C[1, ::2][:2] = C[::2, 1][:2] = across * mean(coupling)
    C[0, 2] = C[2, 0] = mean(2 * mu * coupling) + across * mean(coupling) ** 2
    C[0, 0] = C[2, 2] = C[0, 2] + 2 * mean(mu)
    return C


def layers(grid, rubber=False):
    lam, mu = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, grid.shape[1]))
    lam[::3] = np.inf if rubber else lam[::3]
    lam = lam if rubber else np.minimum(lam, 20 * mu)
    cells = [np.broadcast_to(m.reshape(-1, *[1] * (grid.ndim - 2)), grid.shape) for m in (lam, mu)]
    return jm.Material(*cells), laminate(np.asarray(grid.widths[1]), lam, mu)


def test_a_laminate_is_exact():
    material, exact = layers(GRID)
    C = jm.homogenise(GRID, material, solid=EVERYWHERE)
    np.testing.assert_allclose(C, exact[np.ix_([0, 1, 5], [0, 1, 5])], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "grid",
    [
        jm.Grid.uniform((12, 12), size=(0.3, 0.7)),
        jm.Grid(np.geomspace(1, 9, 13), np.geomspace(1, 3, 11)),
    ],
    ids=["even", "graded"],
)
def test_a_uniform_material_whose_load_is_only_round_off(grid):
    material = jm.Material.from_young(2.0, 0.3)
    exact = laminate(np.ones(1), material.lam[None], material.mu[None])
    C = jm.homogenise(grid, material)
    np.testing.assert_allclose(C, exact[np.ix_([0, 1, 5], [0, 1, 5])], atol=1e-12)


@pytest.mark.slow
def test_a_laminate_with_incompressible_layers_is_exact_in_3d():
    grid = jm.paper.perturbed_grid((3, 9, 4))
    material, exact = layers(grid, rubber=True)
    np.testing.assert_allclose(jm.homogenise(grid, material), exact, rtol=1e-6, atol=1e-6)


def test_separate_bars_all_count_and_a_loose_grain_does_not():
    solid = np.zeros(GRID.shape, bool)
    solid[:, 1:3], solid[:, 8:11], solid[4:7, 4:7] = True, True, True
    C = jm.homogenise(GRID, jm.Material(1.0 * EVERYWHERE, 1.0 * EVERYWHERE), solid=solid)
    share = np.asarray(GRID.widths[1]) @ solid[0]
    np.testing.assert_allclose(C, np.diag([8 / 3 * share, 0, 0]), atol=1e-7)


def test_the_stiffness_does_not_depend_on_where_the_cell_is_cut():
    random = np.random.default_rng(0)
    mu, solid = 10 ** random.uniform(-2, 2, GRID.shape), random.random(GRID.shape) < 0.85

    def stiffness(*shift):
        widths = (np.roll(h, k) for h, k in zip(GRID.widths, shift))
        grid = jm.Grid(*(np.r_[0, np.cumsum(h)] for h in widths))
        moved, mask = (np.roll(field, shift, (0, 1)) for field in (mu, solid))
        return jm.homogenise(grid, jm.Material(2 * moved, moved), solid=mask, max_iterations=200)

    assert relative_error(stiffness(5, 3), stiffness(0, 0)) < 1e-6


@pytest.mark.slow
def test_a_wave_along_a_periodic_strip():
    def u(x, y):
        return [
            jnp.sin(2 * jnp.pi * x + 1) * y * (1 - y),
            jnp.cos(2 * jnp.pi * x + 2) * y * (1 - y),
        ]

    exact = jm.paper.Manufactured(2, u, 2.0, lambda x, y: 2 + jnp.sin(2 * jnp.pi * x))
    boundary = {"x": jm.Periodic(), "y-": jm.Clamped(), "y+": jm.Clamped()}
    solution = exact.solve(jm.paper.perturbed_grid((64, 48)), boundary)
    points = np.array([[0, 0.4], [1, 0.4], [0.001, 0.7], [0.5, 0.5]])
    np.testing.assert_allclose(solution.displacement_at(points).T, u(*points.T), atol=1e-3)
    np.testing.assert_array_equal(solution.displacement[0][0], solution.displacement[0][-1])


@pytest.mark.parametrize(
    "boundary",
    [{"x-": jm.Periodic()}, {"x": jm.Periodic(), "x+": jm.Clamped()}],
)
def test_a_periodic_side_needs_its_partner(boundary):
    with pytest.raises(ValueError, match="periodic partner"):
        jm.solve(GRID, jm.Material(1.0, 1.0), boundary)


@pytest.mark.slow
def test_the_gradient_of_the_stiffness_of_a_porous_rubber():
    grid, random = jm.Grid.uniform((7, 6)), np.random.default_rng(0)
    fraction = jm.fraction_inside(grid, lambda x, y: jnp.hypot(x - 0.52, y - 0.47) - 0.3)
    weights = random.normal(size=(3, 3))

    @jax.jit
    @jax.value_and_grad
    def both(p):
        C = jm.homogenise(grid, jm.Material(np.inf, p[0]), fraction=p[1], rtol=1e-12)
        return jnp.sum(weights * C)

    p = np.stack([random.uniform(1, 2, grid.shape), fraction])
    for k, room in enumerate([1, fraction * (1 - fraction)]):
        v = np.zeros_like(p)
        v[k] = room * random.normal(size=grid.shape)
        expected = (both(p + 1e-5 * v)[0] - both(p - 1e-5 * v)[0]) / 2e-5
        assert np.sum(both(p)[1] * v) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.shared
@pytest.mark.optimised
def test_cast_iron(shared):
    data = np.load(shared / "data/cast-iron/data.npz")
    graphite = data["graphite"]
    material = jm.Material.from_young(
        np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3)
    )
    C = jm.homogenise(jm.Grid.uniform(graphite.shape), material, rtol=1e-4)
    np.testing.assert_allclose(C[:3, 1], [94.20, 233.16, 92.88], rtol=0.02)
