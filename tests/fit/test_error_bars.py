"""Error bars against the true error and the exact Gaussian, and maps against the seed."""

import numpy as np
import pytest
from fit.specimens import DISC, FREE, POINTS, PRESSED, fit_sheet, on_cells, plain_fit
from jax.flatten_util import ravel_pytree
from phantoms import bump, displacement, lattice, lesion, noisy

import inverse
from inverse import tuning
from inverse.parts import Laplace


def off_and_bars(result, modulus):
    off = np.log(result.E / on_cells(result, modulus))
    return off - np.median(off) * result.relative, result.std["E"] / result.E


def axial_window(modulus, side):
    points = lattice((side, side), 0.2, 0.8)
    values = displacement((60, 60), modulus, 0.3, "stress", PRESSED, points)[0]
    experiment = inverse.Experiment(points, noisy(values, 0.001) * [np.nan, 1])
    return off_and_bars(inverse.fit(experiment, plane="stress", nu=0.3, progress=False), modulus)


def test_bars_are_neither_too_narrow_nor_too_wide():
    off, bars = off_and_bars(plain_fit(), DISC)
    assert np.mean(np.abs(off) > 2 * bars) < 0.05
    assert np.median(bars) < 2 * np.sqrt(np.mean(off**2))
    assert plain_fit().experiments[0].outliers.mean() < 0.01


def test_bars_are_those_of_the_inverse_of_the_hessian():
    exact = {}

    class Dense(Laplace):
        def deviations(self):
            flat, named = ravel_pytree(self.point.unknowns)
            columns = ({n: np.asarray(x) for n, x in named(e).items()} for e in np.eye(flat.size))
            hessian = np.array([ravel_pytree(self.hessian(column))[0] for column in columns])
            exact["E"] = np.sqrt(named(np.diag(np.linalg.inv(hessian)))["E"])
            exact["found"] = (found := super().deviations())[0]["E"]
            return found

    values = displacement((20, 20), lambda x, y: 1 + 0 * x, 0.3, "stress", PRESSED, POINTS)[0]
    fit_sheet(noisy(values, 0.01), parts=[Dense])
    ratio = np.asarray(exact["found"] / exact["E"])
    assert np.quantile(ratio, 0.05) > 0.85 and np.quantile(ratio, 0.95) < 1.15


def test_samples_spread_as_the_bars_say():
    result = plain_fit()
    samples = result.sample(100, seed=1)
    assert samples["mu"].shape == (100, *result.E.shape)
    np.testing.assert_allclose(samples["mu"], samples["E"] / 2.6)
    ratio = np.log(samples["E"]).std(axis=0) / (result.std["E"] / result.E)
    assert np.quantile(ratio, 0.1) > 0.75 and np.quantile(ratio, 0.9) < 1.25
    assert np.abs(np.log(samples["E"] / result.E).mean(axis=0)).mean() < 0.01
    np.testing.assert_array_equal(result.sample(2, seed=1)["E"], samples["E"][:2])


def test_the_seed_and_resuming_hardly_change_a_map(monkeypatch):
    plain, states = plain_fit(), []
    fit_sheet(max_iterations=5, checkpoint=states.append)
    resumed = fit_sheet(resume=states[-1])
    monkeypatch.setattr(tuning, "SEED", 1)
    for other in (resumed, fit_sheet()):
        assert np.quantile(np.abs(other.E - plain.E) / plain.std["E"], 0.9) < 0.25


def test_no_cell_overshoots_an_edge():
    modulus = lesion((0.5, 0.52), 0.17, 10.0)
    values = displacement((50, 50), modulus, 0.3, "stress", PRESSED, POINTS)[0]
    experiment = inverse.Experiment(POINTS, noisy(values, 0.001), FREE | PRESSED)
    E = inverse.fit(experiment, plane="stress", nu=0.3, grid={"x": [0, 1]}, progress=False).E
    assert E.max() / np.median(E) == pytest.approx(10, rel=0.2)


def test_a_bump_in_one_component_leaves_its_background_flat():
    off, bars = axial_window(bump((0.52, 0.5), 0.07, 2.0), 41)
    assert np.abs(off).mean() < 0.04 and np.mean(np.abs(off) > 2 * bars) < 0.05


def test_a_slope_that_the_load_hides_is_within_the_bars():
    off, bars = axial_window(lambda x, y: np.exp(0.5 * x), 41)
    assert np.abs(off).mean() > 0.03 and np.mean(np.abs(off) > 2 * bars) < 0.1
