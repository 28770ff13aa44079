"""The subsets of image correlation: stated by an export, or found from the noise."""

import numpy as np
import pytest
from fit.specimens import POINTS, PRESSED, displacement, error, lattice, lesion, noisy
from phantoms import smeared
from scipy.ndimage import uniform_filter

import inverse
from inverse.fitting.setup import set_up

TISSUE = {"plane": "strain", "nu": 0.495}


@pytest.mark.parametrize(
    "scatter, given, steps",
    [(0, {}, 3), (0, {"window": 5 / 24}, 5), (0, {"window": 0}, 0), (0.01, {}, 0)],
)
def test_an_export_states_the_window_unless_the_user_does_or_points_scatter(scatter, given, steps):
    points = POINTS + np.random.default_rng(0).uniform(-scatter, scatter, POINTS.shape)
    data = inverse.Measurement(points, noisy(0.01 * points, 0.002), window=3 / 24)
    description = inverse.Description.of(E="constant", **TISSUE)
    window = set_up([inverse.Experiment.of(data, **given)], description).forward.window
    assert (np.sqrt(12 * window.variances) if window else 0) == pytest.approx(steps)


@pytest.mark.slow
def test_shared_noise_gives_a_window_only_if_the_signal_is_smoothed_too():
    points, ball = lattice((44, 44), 0.2, 0.8), lesion((0.45, 0.55), 0.13, 4.0)
    sharp = displacement((90, 90), ball, 0.495, "strain", PRESSED, points)[0]
    padded = np.pad(
        sharp.reshape(44, 44, 2), [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd"
    )
    smooth = uniform_filter(padded, (3, 3, 1))[1:-1, 1:-1].reshape(-1, 2)
    plain, found = (
        inverse.fit(inverse.Experiment(points, smeared(values, 0.004, 3)), **TISSUE, progress=False)
        for values in (sharp, smooth)
    )
    assert "window" not in plain.settings
    assert found.settings["window"][0] == pytest.approx([3 * 0.6 / 43] * 2, rel=0.15)
    level = lambda x, y: ball(x, y) / np.exp(np.log(ball(x, y)).mean())
    assert found.converged and error(found, level) < 0.03
