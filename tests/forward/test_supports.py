import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, div, sym_grad

import jaxmac as jm
from forward.tools import relative_error

GRID = jm.Grid.uniform((64, 32), (2.0, 1.0))
AT, FORCE = np.array([[0.7, 0.53], [2.0, 0.9]]), np.array([[0.3, -1.0], [-0.5, 0.2]])


def resting(springs, below=(0.0, 0.0), at=AT):
    """A block on a foundation alone, with a traction on the same side and two point forces."""
    boundary = {"y-": [jm.Foundation(*springs), jm.Traction(*below)]}
    loads = [jm.PointForce(*pair) for pair in zip(at, FORCE)]
    return jm.solve(GRID, jm.Material(1.5, 1.0), boundary, point_forces=loads)


def resting_elements(springs, below, points):
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 41), np.linspace(0, 1, 21))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    side = basis.boundary(mesh.facets_satisfying(lambda x: np.isclose(x[1], 0)))
    body = skfem.BilinearForm(
        lambda u, v, w: 2 * ddot(sym_grad(u), sym_grad(v)) + 1.5 * div(u) * div(v)
    )
    bed = skfem.BilinearForm(lambda u, v, w: sum(k * u[i] * v[i] for i, k in enumerate(springs)))
    load = skfem.LinearForm(lambda v, w: below[0] * v[0] + below[1] * v[1]).assemble(side)
    for part, dofs, force in zip(basis.split_bases(), basis.split_indices(), FORCE.T):
        load[dofs] += force @ part.probes(AT.T).toarray()
    u = skfem.solve(body.assemble(basis) + bed.assemble(side), load)
    return np.stack([b.interpolator(v)(points.T) for v, b in basis.split(u)], axis=1)


@pytest.mark.parametrize("springs", [(1e-3, 2e-3), (3.0, 1.0), (1e6, 1e6)])
def test_a_foundation_and_point_forces_agree_with_finite_elements(springs):
    below, points = (0.4, 0.1), np.array([[0.1, 0.9], [1.3, 0.4], [1.0, 0.0], [1.9, 0.2]])
    solution = resting(springs, below)
    reference = resting_elements(springs, below, points)
    assert relative_error(solution.displacement_at(points), reference) < 0.01
    np.testing.assert_allclose(solution.reaction("y-"), -FORCE.sum(0) - [0.8, 0.2], rtol=1e-6)
    arms = AT - [[1.0, 0.0]]
    moment = np.sum(arms[:, 0] * FORCE[:, 1] - arms[:, 1] * FORCE[:, 0])
    assert solution.reaction_moment("y-", (1.0, 0.0)) == pytest.approx(-moment, rel=2e-3)


def test_bad_springs_and_stray_forces():
    with pytest.raises(ValueError, match="Foundation is negative"):
        resting((1.0, -1.0))
    with pytest.raises(ValueError, match="unbalanced"):
        resting((0.0, 1.0))
    with pytest.raises(ValueError, match="empty space or outside"):
        resting((1.0, 1.0), at=AT + 0.01)
    material = jm.Material(1.0, 1.0)
    with pytest.raises(ValueError, match=r"both as \(2,\)"):
        jm.solve(GRID, material, {}, point_forces=jm.PointForce((0, 0), (1, 0, 0)))
    with pytest.raises(ValueError, match="needs a hole"):
        jm.solve(GRID, material, {}, hole_pressure=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 4)])
def test_every_derivative_of_shapes_supports_and_loads(shape):
    grid, random, ndim = jm.paper.perturbed_grid(shape), np.random.default_rng(0), len(shape)

    @jax.jit
    @jax.value_and_grad
    def both(p):
        def outside(*position):
            return jnp.sqrt(sum((x - 0.5) ** 2 for x in position)) - p["radius"]

        boundary = {
            "x": jm.Periodic(),
            "y-": [
                jm.Foundation(*(p[axis] for axis in "xyz"[:ndim])),
                jm.Traction(x=p["traction"]),
            ],
        }
        solution = jm.solve(
            grid,
            jm.Material(1.5, p["mu"], "stress" if ndim == 2 else None),
            boundary,
            (0.0, -1.0, 0.3)[:ndim],
            fraction=jm.fraction_inside(grid, outside) * p["density"],
            point_forces=jm.PointForce(p["at"], p["force"]),
            hole_pressure=p["pressure"],
            rtol=1e-12,
        )
        points = np.array([[0.02, 0.41, 0.3], [0.77, 0.93, 0.6]])[:, :ndim]
        fields = jnp.sum(solution.displacement_at(points) ** 2 * solution.stress_at(points)[:, 0])
        return fields + jnp.sum(solution.reaction_moment("y-"))

    sizes = {"mu": shape, "pressure": shape, "force": ndim}
    for i, axis in enumerate("xyz"[:ndim]):  # each spring lies on its own faces of the side
        sizes[axis] = [cells + (k == i) for k, cells in enumerate(shape) if k != 1]
    p = {name: random.uniform(1, 2, size) for name, size in sizes.items()}
    p |= {"radius": np.array(0.27), "traction": np.array(0.3)}
    p |= {"at": np.array([0.98, 0.7, 0.4])[:ndim], "density": random.uniform(0.6, 0.9, shape)}
    slopes = both(p)[1]
    for name, value in p.items():
        v = random.normal(size=value.shape)
        upper, lower = (float(both(p | {name: value + t * v})[0]) for t in (1e-6, -1e-6))
        assert np.sum(slopes[name] * v) == pytest.approx((upper - lower) / 2e-6, rel=1e-4), name


def test_a_pile_in_a_bed_of_springs():
    # Along a bar, E u″ = k u, so a pull on its end dies away as cosh.
    pulled, x = {"x+": jm.Traction(x=3.0)}, np.linspace(0, 2, 5)
    solution = jm.solve(GRID, jm.Material(0.0, 2.0), pulled, bed=jnp.full(GRID.shape, 9.0))
    exact = 3 / (4 * 1.5) * np.cosh(1.5 * x) / np.sinh(3)
    np.testing.assert_allclose(solution.displacement_at(np.c_[x, 0 * x + 0.3])[:, 0], exact, 1e-3)
    with pytest.raises(ValueError, match="bed is negative"):
        jm.solve(GRID, jm.Material(0.0, 2.0), pulled, bed=jnp.full(GRID.shape, -9.0))
