import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from forward import shapes
from forward.shapes import CELLS, SHEET, compliance, ring, sagged, square
from forward.tools import relative_error

DOWN = (0.0, -1.0)


def test_fractions_have_the_area_of_their_shape_and_its_derivative():
    grid = jm.paper.perturbed_grid((20, 17))

    def area(radius):
        disc = jm.fraction_inside(grid, lambda x, y: radius**2 - (x - 0.5) ** 2 - (y - 0.5) ** 2)
        return jm.inner(grid, disc, jnp.ones(grid.shape))

    value, slope = jax.jit(jax.value_and_grad(area))(0.4)
    assert value == pytest.approx(0.16 * np.pi, rel=5e-4)
    assert slope == pytest.approx(0.8 * np.pi, rel=0.02)
    wedge = jm.fraction_inside(jm.Grid.uniform((2, 1, 1)), lambda x, y, z: x < 0.625)
    np.testing.assert_array_equal(wedge.ravel(), [1, 0.25])


@pytest.mark.parametrize(("thickness", "limit"), [(4.0, 0.08), (8.0, 0.03)])
def test_straight_and_curved_members_agree_with_conforming_elements(thickness, limit):
    for degrees in (0, 17, 34, 45):
        assert np.abs(shapes.strip_errors(thickness, degrees, [0, 0.3, 0.5])).max() < limit, degrees
    assert abs(shapes.arch_error(thickness, 5 * thickness + 0.3)) < limit


def test_slivers_change_little_and_cost_few_iterations():
    whole = np.asarray(ring(square(), 30.0, 40.0)) > 0.5
    halo = np.asarray(ring(square(), 29.0, 41.0)) > 0.5
    exact = compliance(1.0 * whole, DOWN)
    for seed in range(3):
        slivers = 10 ** np.random.default_rng(seed).uniform(-5.9, -4, whole.shape)
        fraction = np.where(whole, 1, halo * slivers)
        assert compliance(fraction, DOWN) == pytest.approx(exact, rel=2e-3)
        assert sagged(fraction, DOWN, max_iterations=60).converged


def whisker(length=20):
    """One cell thick, on a stout block."""
    solid = np.zeros((CELLS, CELLS), bool)
    solid[:4], solid[: 4 + length, 30] = True, True
    return solid


def test_whole_cells_give_the_same_as_solid_and_thin_members_bend_like_beams():
    def both(solid):
        boundary = {"x-": jm.Clamped()}
        return jm.solve(square(), SHEET, boundary, DOWN, solid=solid), sagged(1.0 * solid, DOWN)

    a, b = both(np.asarray(ring(square(), 30.0, 40.0)) > 0.5)
    assert relative_error(a.displacement[1], b.displacement[1]) < 1e-7
    for solution in both(whisker(40)):
        tip = solution.displacement_at([[44.0, 30.5]])[0, 1]
        assert tip == pytest.approx(-(40**4) / (8 * 2.6 / 12), rel=0.15)
        assert not np.any(solution.stress[0, 0][~whisker(40)])
        np.testing.assert_allclose(solution.reaction("x-"), [0, whisker(40).sum()], atol=1e-3)


def test_a_hole_of_ten_cells():
    assert np.all(np.abs(shapes.hole_errors()) < [0.005, 0.012, 0.05])


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1.5, 1e7])
def test_a_thick_cylinder_under_pressure(ratio):
    coarse, fine = (shapes.cylinder_errors(inner, ratio) for inner in (8.0, 32.0))
    assert np.all(fine < [0.002, 0.03]) and np.all(fine < coarse / [4, 1.5])


@pytest.mark.parametrize("value", [-0.1, 1.1, np.nan])
def test_a_fraction_out_of_range(value):
    with pytest.raises(ValueError, match="outside 0 to 1"):
        sagged(np.where(whisker(), 1, value), DOWN)


@pytest.mark.slow
def test_a_volume_with_a_loose_fragment_a_whisker_and_a_sheet():
    solid = np.zeros((24, 16, 12), bool)
    solid[:4], solid[:, 3, 3], solid[:14, 8:14, 8], solid[10:12, 6:8, 1:3] = True, True, True, True
    tips, forces = np.array([[24, 3.5, 3.5], [14, 11, 8.5]]), np.array([[0, 1, 2], [0, 0, 3.0]])
    grid, material = jm.Grid.uniform(solid.shape, solid.shape), jm.Material.from_young(12.0, 0.0)
    load = jm.PointForce(tips, forces)
    solution = jm.solve(grid, material, {"x-": jm.Clamped()}, solid=solid, point_forces=load)
    moved = solution.displacement_at(tips)
    np.testing.assert_allclose(moved[0, 1:], forces[0, 1:] * 20**3 / 3, rtol=0.2)
    np.testing.assert_allclose(moved[1, 2], 3 * 10**3 / (3 * 6), rtol=0.4)
    moment = np.cross(tips, forces).sum(axis=0)
    np.testing.assert_allclose(solution.reaction_moment("x-"), -moment, rtol=1e-6)


def test_the_derivative_by_fractions_that_tie():
    """Fractions that are counted from voxels put a shear point exactly on its limit of zero."""
    grid, x = jm.Grid.uniform((80, 80)), (np.arange(1280) + 0.5) / 1280
    radius = np.hypot(x[:, None], x)
    fraction = ((radius > 0.813) & (radius < 0.913)).reshape(80, 16, 80, 16).mean((1, 3))
    change = 1.0 * ((fraction > 0.2) & (fraction < 0.8))

    def force(step):
        boundary = {"y-": jm.Clamped(), "x-": jm.Displacement(x=0.0, y=-1.0)}
        bent = jm.solve(grid, SHEET, boundary, fraction=fraction + step * change, rtol=1e-11)
        return bent.reaction("x-")[1]

    both = jax.jit(jax.value_and_grad(force))
    (value, slope), steps = both(0.0), (1e-5, -1e-5)
    np.testing.assert_allclose([(both(h)[0] - value) / h for h in steps], slope, rtol=1e-3)
