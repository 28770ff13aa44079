"""The parts of the statistical model, each against draws or a closed form."""

import numpy as np
import pytest
from phantoms import lattice

import inverse
from inverse.data.lattice import make_lattice
from inverse.data.patches import false_patches
from inverse.errors import InputError
from inverse.physics.window import make_window
from inverse.stats.errors import Errors
from inverse.stats.gradual import Gradual
from inverse.stats.misfit import make_sites, make_whitening
from inverse.stats.modes import Bands, beam_modes, squared_wavenumbers, wavenumbers
from inverse.stats.spectra import most_likely

SHAPE = (40, 33)
POINTS = lattice(SHAPE)
ERRORS = Errors(np.array([1.0, 5.0]), np.array([1.0, 0.5]), 0.2, 1.5, 3.0, 0.01)


def draw(spectrum, rng):
    return beam_modes(SHAPE).to_cells(np.sqrt(spectrum) * rng.normal(size=SHAPE))


@pytest.mark.parametrize("lost, limit", [(0, 1.05), (0.1, 1.25)])
def test_errors_of_the_stated_spectrum_are_whitened(lost, limit):
    rng, spectrum = np.random.default_rng(0), ERRORS.spectrum(wavenumbers(SHAPE), np.ones(2))
    errors = np.stack([draw(s, rng).ravel() for s in spectrum], axis=-1)[None]
    weights = np.repeat(rng.random((1, len(POINTS), 1)) >= lost, 2, axis=2) * 1.0
    sites, none = make_sites(SHAPE, np.arange(len(POINTS))[None]), np.zeros_like(errors)
    whitening = make_whitening(sites, weights, spectrum[None], none, 1.0)
    whitened = np.asarray(whitening(np.where(weights > 0, errors, 1e6)))
    assert errors[..., 0].std() > 3
    for values in whitened[0, weights[0, :, 0] > 0].T:
        assert 0.95 < values.std() < limit


def test_hyperparameters_survive_packing():
    np.testing.assert_allclose(np.hstack(Errors.unpacked(ERRORS.packed())), np.hstack(ERRORS))


@pytest.mark.parametrize("seed", range(3))
def test_the_hyperparameters_of_a_draw_are_found(seed):
    bands, true = Bands(SHAPE), Gradual(0.3, 3.0, 6.0)
    field = draw(true.spectrum(squared_wavenumbers(SHAPE)), np.random.default_rng(seed))
    power = bands.counts * bands.mean(beam_modes(SHAPE).to_modes(field) ** 2)
    squared_k = sum(k**2 for k in bands.wavenumbers)
    spectrum = lambda x: Gradual(*np.exp(x), 6.0).spectrum(squared_k, bands.counts)
    bounds = np.log([[0.01, 3], [1, 30]])
    found, _ = most_likely(spectrum, power, bands.counts, [np.log([1, 1.5])], bounds)
    np.testing.assert_allclose(np.exp(found), true[:2], rtol=0.2)


def window_of(points, width):
    experiment = inverse.Experiment(points, points, window=width)
    inside = np.ones((1, len(points)), dtype=bool)
    return make_window([experiment], make_lattice([points]), points[None], inside)


def test_a_window_keeps_strain_and_averages_curvature_as_a_box_does():
    window, middle = window_of(POINTS, [0.1, 0.15]), (np.abs(POINTS - 0.5) < 0.15).all(axis=1)
    strained = POINTS @ [[1, 2], [3, 4]]
    np.testing.assert_allclose(window(strained[None])[0], strained, atol=1e-12)
    raised = (window(POINTS[None] ** 2)[0] - POINTS**2)[middle]
    np.testing.assert_allclose(np.divide(raised, [0.1**2, 0.15**2]), 1 / 12, rtol=1e-6)
    with pytest.raises(InputError, match="regular lattice"):
        window_of(np.random.default_rng(0).random((500, 2)), 0.1)


X, Y = POINTS.T


@pytest.mark.parametrize(
    "values",
    [
        0 * X,
        np.round(20 * X),
        np.round(2 * X),
        np.maximum(X - 0.3, 0),
        X + 50 * (Y > 0.5),
        np.exp(-60 * X**2),
    ],
    ids=[
        "at rest",
        "rounded",
        "coarsely rounded",
        "partly at rest",
        "cracked in two",
        "steep at one end",
    ],
)
def test_sound_data_have_no_false_patches(values):
    assert not false_patches(POINTS, values, make_lattice([POINTS]).neighbours(POINTS)).any()
