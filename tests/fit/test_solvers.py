"""The direct solver's parts, and its agreement with JAX's derivatives of `jaxmac.solve`."""

import jax
import numpy as np
import pytest
import scipy.sparse
from phantoms import lattice, noisy

import inverse
from inverse.fitting.setup import set_up
from inverse.model.arrays import added, dot
from inverse.model.placement import make_placement
from inverse.search.points import first_point, linearise
from inverse.search.stages import cost_of, first_state
from inverse.solvers.colouring import Colouring, NotLocal, probed
from inverse.solvers.direct import Direct

SITES = np.argwhere(np.ones((23, 21)))


def local_matrix(reach, seed):
    near = np.abs(SITES[:, None] - SITES[None]).max(axis=2) <= reach
    random = np.random.default_rng(seed)
    return scipy.sparse.csr_array(
        near * (random.random(near.shape) < 0.5) * random.normal(size=near.shape)
    )


@pytest.mark.parametrize("seed", range(3))
def test_colours_recover_a_matrix_even_if_its_pattern_changes(seed):
    example, other = local_matrix(1, seed), local_matrix(seed + 1, seed + 9)
    colouring = Colouring(example.dot, SITES, SITES)
    for matrix in (3 * example, other, 2 * other + example):
        np.testing.assert_allclose(colouring.matrix(matrix.dot).toarray(), matrix.toarray())


def test_a_map_that_is_not_local_is_refused():
    with pytest.raises(NotLocal):
        probed(lambda x: x - x.mean(), SITES, SITES)


def posterior():
    """One component, a force, a free translation, a window, a hole, a constant and a field."""
    points = lattice((15, 13))
    values = noisy(0.01 * points**2, 0.01) * [np.nan, 1]
    boundary = {"x-": "free", "x+": "free", "y-": {"uy": 0}, "y+": {"uy": "measured", "fy": 0.01}}
    experiment = inverse.Experiment(points, values, boundary, window=0.2)
    specimen = dict.fromkeys(["solid", "regions", "known", "bounds", "weight"])
    grid = {"holes": [{"centre": [0.5, 0.45], "radius": 0.2}]}
    options = {"law": "isotropic", "plane": "stress", "thickness": 1, "regulariser": "tv"}
    placement = make_placement(None, "space")
    return set_up(experiment, placement, {"nu": "constant"}, grid=grid, **specimen, **options)[0]


def test_gradient_and_curvature_agree_with_jax_and_with_differences():
    problem, random = posterior(), np.random.default_rng(0)
    draw = lambda: {name: random.normal(size=x.shape) for name, x in problem.start.items()}
    cost, unknowns = cost_of(problem, first_state(problem)), added(problem.start, draw(), 0.1)
    point, v, w = first_point(problem.model, unknowns), draw(), draw()
    assert isinstance(point.solver, Direct)
    local = linearise(problem.model, cost, point)
    assert dot(v, local.curvature(w)) == pytest.approx(dot(w, local.curvature(v)), rel=1e-6)

    @jax.jit
    def value(unknowns):
        prediction, _ = problem.model.predict(unknowns, [None], 1e-11)
        return cost.misfit.value(prediction) + cost.prior.value(unknowns)

    assert sum(cost.terms(point)) == pytest.approx(float(value(unknowns)), rel=1e-6)
    above, below = (value(added(unknowns, v, step)) for step in (1e-5, -1e-5))
    assert dot(local.gradient, v) == pytest.approx(float(above - below) / 2e-5, rel=1e-5)
    prior = jax.jit(jax.grad(cost.prior.value))(unknowns)
    for name, slope in cost.prior.gradient(unknowns).items():
        np.testing.assert_allclose(slope, prior[name], atol=1e-9 * np.abs(slope).max())
