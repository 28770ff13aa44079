import numpy as np
import pytest

import jaxmac as jm
from forward.tools import ball, counting_iterations, relative_error, swirl


@pytest.fixture(scope="module")
def count():
    with counting_iterations() as counter:
        yield counter


def inclusion(grid, ratio, contrast=10.0):
    mu = np.where(ball(grid), contrast, 1.0)
    return grid, jm.Material(ratio * mu, mu), jm.Clamped(), swirl(grid)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1.5, 1e7])
def test_iterations_are_flat_in_the_grid(count, ratio):
    counts = [count(*inclusion(jm.Grid.uniform((n, n)), ratio)) for n in (64, 128, 256, 512)]
    assert max(counts) <= 1.3 * min(counts), counts


def test_iterations_are_flat_in_lambda(count):
    grid = jm.Grid.uniform((67, 61))
    counts = [count(*inclusion(grid, ratio)) for ratio in (1e3, 1e5, 1e7, np.inf)]
    assert max(counts) <= min(60, 1.3 * min(counts)), counts


@pytest.mark.parametrize(("ratio", "limit"), [(1.5, 100), (1e7, 400)])
def test_hard_problems_on_prime_cell_counts(count, ratio, limit):
    grid = jm.Grid.uniform((67, 61))
    graded = jm.Grid(*(np.cumsum(np.r_[0, np.geomspace(1, 50, n)]) for n in grid.shape))
    graded = jm.Grid(*(x / x[-1] for x in graded.nodes))
    for problem in [
        inclusion(grid, ratio, 1e4),
        inclusion(grid, ratio, 1e-4),
        inclusion(graded, ratio),
    ]:
        assert count(*problem) < limit


def test_a_rubber_inclusion(count):
    grid = jm.Grid.uniform((67, 61))
    material = jm.Material(np.where(ball(grid), np.inf, 1.5), np.where(ball(grid), 1e-3, 1.0))
    assert count(grid, material, jm.Clamped(), swirl(grid)) < 200


def test_a_warm_start_saves_iterations_and_a_bad_one_does_no_harm(count):
    grid = jm.Grid.uniform((67, 61))
    problem = inclusion(grid, 1.5)
    exact, near = jm.solve(*problem), jm.solve(*inclusion(grid, 1.5, 10.001))
    assert count(*problem, guess=exact) == 0
    assert count(*problem, guess=near) < 0.7 * count(*problem)
    failed = jm.solve(*problem, max_iterations=1, throw=False)
    assert (
        relative_error(jm.solve(*problem, guess=failed).displacement[0], exact.displacement[0])
        < 1e-7
    )
