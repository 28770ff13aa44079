import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

import jaxmac as jm
from forward.tools import ball, counting_iterations, relative_error, stretched, swirl
from jaxmac.linear.coarsening import evening_of
from jaxmac.linear.saddle import saddle_cg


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
    assert max(counts) <= min(30, 1.3 * min(counts)), counts


@pytest.mark.parametrize(("ratio", "limit"), [(1.5, 100), (1e7, 400)])
def test_hard_problems_on_prime_cell_counts(count, ratio, limit):
    grid = jm.Grid.uniform((67, 61))
    for contrast in (1e4, 1e-4):
        assert count(*inclusion(grid, ratio, contrast)) < limit


GRADED = [np.geomspace(1, 50, n) for n in (67, 61)]
ROUGH = 50 ** np.random.default_rng(0).random((3, 14))


@pytest.mark.parametrize(
    ("widths", "ratio", "limit"),
    [
        (GRADED, 1.5, 25),
        pytest.param(GRADED, 1e7, 70, marks=pytest.mark.slow),
        pytest.param([np.ones(500), np.ones(10)], 1e7, 90, marks=pytest.mark.slow),
        pytest.param(ROUGH, 1.5, 25, marks=pytest.mark.slow),
    ],
)
def test_stretched_grids(count, widths, ratio, limit):
    assert count(*inclusion(stretched(*widths), ratio)) <= limit


@pytest.mark.slow
@pytest.mark.parametrize(("contrast", "limit"), [(2.5, 300), (1e3, 4000)])
def test_waves_take_a_shortcut_unless_the_contrast_is_high(count, contrast, limit):
    grid = jm.Grid.uniform((45, 40))
    mu = np.where(ball(grid), contrast, 1) * (1 + 0.1j)
    problem = grid, jm.Material(49 * mu, mu), {"x-": jm.Displacement(x=0.0, y=1.0)}
    wave = {"density": 1.0, "frequency": 3.0}
    assert count(*problem, **wave) < limit
    found, exact = (jm.solve(*problem, **wave, preconditioner=p) for p in ("multigrid", "factors"))
    assert relative_error(found.displacement[1], exact.displacement[1]) < 1e-6


def test_thin_cells_merge_and_wide_ones_wait():
    for seed in range(20):
        random = np.random.default_rng(seed)
        grid = stretched(*(1e3 ** random.random(n) for n in random.integers(15, 200, 2)))
        (kept, *_), finest = evening_of(grid), min(h.min() for h in map(np.diff, grid.nodes))
        for x, nodes in zip(map(np.asarray, grid.nodes), kept):
            dropped, h = np.setdiff1d(np.arange(x.size), nodes), np.diff(x)
            assert (nodes[0], nodes[-1]) == (0, x.size - 1)
            assert np.all(np.minimum(h[dropped - 1], h[dropped]) < 50 * finest)
    assert evening_of(jm.paper.perturbed_grid((64, 64))) == ()


def test_a_rubber_inclusion(count):
    grid = jm.Grid.uniform((67, 61))
    material = jm.Material(np.where(ball(grid), np.inf, 1.5), np.where(ball(grid), 1e-3, 1.0))
    assert count(grid, material, jm.Clamped(), swirl(grid)) < 200


def test_stiff_islands(count):
    grid = jm.Grid.uniform((67, 61))
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid.shape), 2)
    mu = np.where(noise > noise.std() / 2, 1e4, 1.0)
    assert count(grid, jm.Material(1.5 * mu, mu), jm.Clamped(), swirl(grid)) < 400


@pytest.mark.parametrize(("force", "compliance"), [(1, 0), (0, 0), (0, 1e-7), (1e-9, 0)])
@pytest.mark.parametrize("spread", [3, 1e3])
def test_the_saddle_point_iteration_survives_a_load_on_the_constraints(force, compliance, spread):
    random = np.random.default_rng(0)
    A, B = jnp.geomspace(1 / spread, 1, 400), jnp.asarray(random.normal(size=(150, 400)) / 30)
    apply = lambda x: (A * x[0] + x[1] @ B, B @ x[0] - compliance * x[1])
    rounded = lambda r: tuple(part.astype(jnp.float32).astype(part.dtype) for part in r)
    b = force * jnp.asarray(random.normal(size=400)), jnp.asarray(random.normal(size=150))
    x, _ = saddle_cg(apply, b, M=rounded, count=1, tol=1e-8, maxiter=2000)
    assert relative_error(jnp.concatenate(apply(x)), jnp.concatenate(b)) < 1e-7


def test_a_warm_start_saves_iterations_and_a_bad_one_does_no_harm(count):
    grid = jm.Grid.uniform((67, 61))
    problem = inclusion(grid, 1.5)
    exact, near = jm.solve(*problem), jm.solve(*inclusion(grid, 1.5, 10.001))
    assert count(*problem, guess=exact) == 0
    assert count(*problem, guess=near) < 0.7 * count(*problem)
    failed = jm.solve(*problem, max_iterations=0, throw=False)
    assert (
        relative_error(jm.solve(*problem, guess=failed).displacement[0], exact.displacement[0])
        < 1e-7
    )
