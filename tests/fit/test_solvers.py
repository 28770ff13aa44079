"""The direct solver's parts, and its agreement with JAX's derivatives of `jaxmac.solve`."""

from functools import cache

import jax
import numpy as np
import pytest
import scipy.sparse
from phantoms import lattice, noisy

import inverse
from inverse.fitting.setup import set_up
from inverse.infer.laplace import Laplace
from inverse.physics.backends import first_point
from inverse.physics.backends.colouring import Colouring, NotLocal, probed
from inverse.physics.backends.direct import Direct
from inverse.physics.backends.iterative import Iterative
from inverse.physics.unknowns import added, dot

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


@cache
def drawn():
    """One component, a force, a free translation, a window, a hole, a constant and a field."""
    points, random = lattice((15, 13)), np.random.default_rng(0)
    values = noisy(0.01 * points**2, 0.01) * [np.nan, 1]
    boundary = {"x-": "free", "x+": "free", "y-": {"uy": 0}, "y+": {"uy": "measured", "fy": 0.01}}
    experiment = inverse.Experiment(points, values, boundary, window=0.2)
    grid = {"holes": [{"centre": [0.5, 0.45], "radius": 0.2}]}
    problem = set_up(experiment, plane="stress", nu="constant", grid=grid)
    step, v, w = ({n: random.normal(size=x.shape) for n, x in problem.start.items()} for _ in "abc")
    point = first_point(problem.forward, problem.motions, added(problem.start, step, 0.1))
    return problem, Laplace(problem, problem.cost(), point), v, w


def test_gradient_and_curvature_agree_with_jax_and_with_differences():
    problem, laplace, v, w = drawn()
    cost, unknowns = laplace.cost, laplace.point.unknowns
    assert isinstance(laplace.point.backend, Direct)
    assert dot(v, laplace.hessian(w)) == pytest.approx(dot(w, laplace.hessian(v)), rel=1e-6)

    value = jax.jit(
        lambda unknowns: cost(unknowns, problem.forward.predict(unknowns, [None], 1e-11)[0])
    )
    assert cost.at(laplace.point) == pytest.approx(float(value(unknowns)), rel=1e-6)
    above, below = (value(added(unknowns, v, step)) for step in (1e-5, -1e-5))
    assert dot(laplace.gradient, v) == pytest.approx(float(above - below) / 2e-5, rel=1e-5)
    prior = jax.jit(jax.grad(lambda x: sum(term.value(x) for term in cost.prior)))(unknowns)
    for name, slope in added(laplace.gradient, laplace.data_gradient, -1).items():
        np.testing.assert_allclose(slope, prior[name], atol=1e-7 * np.abs(slope).max())


@pytest.mark.slow
@pytest.mark.brief
def test_the_iterative_back_end_has_the_same_derivatives():
    problem, laplace, v, _ = drawn()
    direct = laplace.point
    iterative = Iterative.at_rest(problem.forward, problem.motions, problem.start)
    point = iterative.solve(direct.unknowns)
    exact, found = direct.backend.linearise(), point.backend.linearise(looser=1e-5)
    misfit = laplace.cost.misfit  # it takes out the free translation
    cotangent = misfit.whiten_transposed(misfit.whiten(exact.jvp(v)))
    pairs = [(point.prediction, direct.prediction), (found.jvp(v), exact.jvp(v))]
    pairs = [tuple(map(misfit.whiten, pair)) for pair in pairs]
    for ours, theirs in [*pairs, (found.vjp(cotangent), exact.vjp(cotangent))]:
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5 * np.abs(b).max())
