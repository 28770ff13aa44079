"""The cost's derivatives, against differences of its value."""

from functools import cache

import jax
import numpy as np
import pytest
from phantoms import lattice, noisy

import inverse
from inverse.fitting.setup import set_up
from inverse.infer.laplace import Laplace
from inverse.physics.unknowns import added, dot


@cache
def drawn():
    """One component, a force, a free translation, a window, a hole, a constant and a field."""
    points, random = lattice((15, 13)), np.random.default_rng(0)
    values = noisy(0.01 * points**2, 0.01) * [np.nan, 1]
    boundary = {"x-": "free", "x+": "free", "y-": {"uy": 0}, "y+": {"uy": "measured", "fy": 0.01}}
    experiment = inverse.Experiment(points, values, boundary, window=0.2)
    grid = {"holes": [{"centre": [0.5, 0.45], "radius": 0.2}]}
    problem = set_up([experiment], inverse.Description.of(plane="stress", nu="constant", grid=grid))
    step, v, w = ({n: random.normal(size=x.shape) for n, x in problem.start.items()} for _ in "abc")
    point = problem.first_point(added(problem.start, step, 0.1))
    return problem, Laplace(problem, problem.cost(), point), v, w


def test_the_gradient_is_that_of_the_value():
    problem, laplace, v, _ = drawn()
    moved = (added(laplace.point.unknowns, v, step) for step in (1e-5, -1e-5))
    above, below = (laplace.cost.at(problem.solve(unknowns)) for unknowns in moved)
    assert dot(laplace.gradient, v) == pytest.approx((above - below) / 2e-5, rel=1e-5)
    value = lambda unknowns: sum(term.value(unknowns) for term in laplace.cost.prior)
    near = laplace.cost.near(laplace.point)
    prior = jax.jit(jax.grad(value))(laplace.point.unknowns)
    for name, slope in near.root.transposed(near.rows).items():
        np.testing.assert_allclose(slope, prior[name], atol=1e-9 * np.abs(slope).max())


def test_the_curvature_is_symmetric_and_the_square_of_the_residuals_change():
    problem, laplace, v, w = drawn()
    assert dot(v, laplace.hessian(w)) == pytest.approx(dot(w, laplace.hessian(v)), rel=1e-6)
    moved = (problem.solve(added(laplace.point.unknowns, v, step)) for step in (1e-5, -1e-5))
    above, below = (np.concatenate(laplace.cost.near(x).residual, axis=None) for x in moved)
    curvature = dot(v, laplace.hessian(v)) - dot(v, laplace.prior_hessian(v))
    assert curvature == pytest.approx(np.sum((above - below) ** 2) / 2e-5**2, rel=1e-5)
