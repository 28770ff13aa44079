import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from jaxmac.linear.boxes import unboxed
from jaxmac.linear.krylov import Krylov, Tolerance
from jaxmac.problem.arguments import pose
from jaxmac.scheme.assembly import Body
from jaxmac.scheme.stencil import BoxedSystem
from jaxmac.scheme.system import State

SHAPES = [(5, 7), (3, 4, 5)]


def random_field(grid, place, random):
    return random.normal(size=[n + (axis in place) for axis, n in enumerate(grid.shape)])


@pytest.mark.parametrize("shape", SHAPES)
def test_summation_by_parts(shape):
    @jax.jit
    def both_sides(grid, u, tau):
        axes, strain = range(grid.ndim), jm.strain(grid, u)
        work = sum(jm.inner(grid, tau[i, j], strain[i, j]) for i in axes for j in axes)
        return work, -sum(jm.inner(grid, f, v) for f, v in zip(jm.divergence(grid, tau), u))

    for seed in range(10):
        grid, random = jm.paper.perturbed_grid(shape, 0.45, seed), np.random.default_rng(seed)
        u = tuple(random_field(grid, (i,), random) for i in range(grid.ndim))
        places = {(i, j): () if i == j else (i, j) for j in range(grid.ndim) for i in range(j + 1)}
        tau = jm.SymmetricTensor({k: random_field(grid, at, random) for k, at in places.items()})
        np.testing.assert_allclose(*both_sides(grid, u, tau), rtol=1e-12)


def test_differences_and_norms_by_hand():
    grid = jm.Grid([0, 1, 4], [0, 2])
    np.testing.assert_allclose(jm.diff_to_centres(grid, jnp.array([[0], [2], [8.0]]), 0), 2)
    slope = jm.diff_to_nodes(grid, jnp.array([[1], [5.0]]), 0, ends=(None, 11.0))
    np.testing.assert_allclose(slope.ravel(), [2, 2, 4])
    faces = jnp.array([[1], [2], [3.0]])
    assert jm.norm(grid, faces) ** 2 == pytest.approx(2 * (0.5 * 1 + 2 * 4 + 1.5 * 9))


def test_stress_takes_the_harmonic_mean_on_shear_points():
    grid = jm.Grid([0, 1, 4], [0, 2])
    cells = jnp.ones(grid.shape)
    strain = jm.SymmetricTensor({(0, 0): cells, (1, 1): 2 * cells, (0, 1): jnp.full((3, 2), 0.5)})
    stress = jm.stress(grid, strain, 10.0, jnp.array([[1], [3.0]]))
    np.testing.assert_allclose(stress[0, 0].ravel(), [32, 36])
    np.testing.assert_allclose(stress[0, 1][:, 0], [1, 2, 3])
    assert stress[1, 0] is stress[0, 1]


def test_one_soft_cell_does_not_cut_three_stiff_ones_apart():
    grid = jm.Grid.uniform((2, 2))
    strain = jm.strain(grid, (grid.face_points(0)[1], jnp.zeros((2, 3))))
    for mu, expected in [([[1, 1], [1, 1e-9]], 0.5), ([[1, 1], [1e-9, 1e-9]], 2e-9)]:
        np.testing.assert_allclose(
            jm.stress(grid, strain, 0.0, jnp.array(mu))[0, 1][1, 1], expected
        )


def test_a_field_in_the_wrong_place_is_refused():
    grid = jm.Grid.uniform((4, 3))
    with pytest.raises(ValueError, match="Expected 5 entries"):
        jm.diff_to_centres(grid, jnp.ones((4, 3)), 0)
    with pytest.raises(ValueError, match="does not fit"):
        jm.norm(grid, jnp.ones((3, 3)))


@pytest.mark.parametrize("shape", [(13, 11), (4, 3, 5)])
def test_the_stencil_is_the_scheme_and_the_multigrid_is_symmetric_and_positive(shape):
    @jax.jit
    def compare(grid, lam, mu, solid, x, y):
        boundary = {"x-": jm.Clamped(), "y+": jm.Displacement(x=0.0)}
        body = Body(pose(grid, jm.Material(lam, mu), boundary, solid=solid))
        krylov = Krylov(BoxedSystem(body.system, body.grips), Tolerance(1.0, 1.0, 1), ())
        scale = list(map(unboxed, krylov.scale, jax.tree.leaves(x)))
        *u, p = map(jnp.multiply, scale, jax.tree.leaves(x))
        scheme = map(jnp.multiply, scale, jax.tree.leaves(body.system.apply(State(tuple(u), p))))
        x, y = krylov.boxed(x), krylov.boxed(y)
        stencil = map(unboxed, krylov.apply(x), scale)
        products = [
            sum(map(jnp.vdot, a, krylov.precondition(b))) for a, b in [(x, y), (y, x), (x, x)]
        ]
        return list(scheme), list(stencil), products

    for seed in range(5):
        grid, random = jm.paper.perturbed_grid(shape, 0.4, seed), np.random.default_rng(seed)
        lam, mu = 10 ** random.uniform(-2, 2, (2, *shape))
        x, y = (
            [random_field(grid, at, random) for at in [*zip(range(grid.ndim)), ()]] for _ in "xy"
        )
        scheme, stencil, (xy, yx, xx) = compare(grid, lam, mu, random.random(shape) < 0.9, x, y)
        for a, b in zip(scheme, stencil):
            np.testing.assert_allclose(a, b, atol=1e-12)
        assert xx > 0 and abs(xy - yx) < 1e-4 * xx
