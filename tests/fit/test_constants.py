import numpy as np
import pytest
import scipy.ndimage
from fit.specimens import FREE, POINTS, noisy, warns

import inverse
from inverse.errors import InputError

SQUARE = {"x": [0, 1], "y": [0, 1]}
STRIP = {"plane": "stress", "thickness": 2, "grid": SQUARE, "progress": False}
TRUTH = {"E": 200.0, "nu": 0.3}
STRETCH = POINTS * [-0.3e-3, 1e-3]


def fit_strip(values, force=0.4, noise=None):
    """A strip 2 thick, on a roller, with a measured top and a load cell."""
    boundary = FREE | {"y-": {"uy": 0}, "y+": {"ux": "measured", "uy": "measured", "fy": force}}
    experiment = inverse.Experiment(POINTS, values, boundary, noise=noise)
    return inverse.fit(experiment, E="constant", nu="constant", law="isotropic", **STRIP)


def surprises(draws):
    """Errors in standard deviations, (draws, constants)."""
    fits = [fit_strip(values).constants for values in draws]
    return np.array([[(c[n].value - TRUTH[n]) / c[n].std for n in TRUTH] for c in fits])


def test_exact_data_give_the_exact_constants():
    result = fit_strip(STRETCH)
    assert result.converged and not result.warnings
    assert {n: c.value for n, c in result.constants.items()} == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.slow
def test_deviations_match_the_scatter():
    found = surprises(noisy(STRETCH, 0.03, seed) for seed in range(20))
    assert 0.65 < np.sqrt(np.mean(found**2)) < 1.4


@pytest.mark.slow
def test_deviations_allow_for_noise_that_neighbours_share():
    def draw(seed):
        white = np.random.default_rng(seed).normal(size=(25, 25, 2))
        return STRETCH + 2e-5 * scipy.ndimage.gaussian_filter(white, (0.8, 0.8, 0)).reshape(-1, 2)

    # Taken as independent, this noise would give about 2.8.
    assert np.sqrt(np.mean(surprises(map(draw, range(12))) ** 2)) < 1.9


def test_correlation_of_the_constants():
    # With the lateral strain all but exact, nu = lateral / axial errs just as E = stress / axial.
    values = STRETCH + [3e-7, 2e-5] * np.random.default_rng(0).normal(size=STRETCH.shape)
    assert fit_strip(values).correlation[0, 1] > 0.9


def test_supports_are_trusted_only_if_the_data_agree():
    values = noisy(STRETCH, 0.03)
    still, moved = fit_strip(values).constants["E"], fit_strip(values + [0, 1e-4]).constants["E"]
    assert abs(moved.value - 200) < 3 * moved.std and still.std < 0.8 * moved.std


def test_a_force_of_the_wrong_sign_is_refused():
    with pytest.raises(InputError, match="Check its sign"):
        fit_strip(noisy(STRETCH, 0.003), force=-0.4)


def test_a_given_noise_is_used():
    values = noisy(STRETCH, 0.003)
    given = fit_strip(values, noise=1e-4)
    assert given.noise == pytest.approx(1e-4)
    assert given.constants["E"].std > 30 * fit_strip(values).constants["E"].std


@pytest.mark.parametrize(
    "values, words",
    [
        (STRETCH + 0.05 * POINTS[:, ::-1] * [-1, 1], "turns as a whole"),
        (400 * STRETCH + 0.25 * POINTS[:, ::-1] * [-1, 1], "turns by"),
        (STRETCH * [np.nan, 1], "do not determine nu"),
    ],
    ids=["rigid turn", "large rotation", "undetermined"],
)
def test_warnings(values, words):
    assert warns(fit_strip(noisy(values, 0.003)), words)


def test_strain_stress_and_a_gauge_whose_bar_matches_its_scatter():
    fits = [fit_strip(noisy(STRETCH, 0.03, seed)) for seed in range(8)]
    (compared,) = fits[0].experiments
    np.testing.assert_allclose(compared.strain.mean(axis=(0, 1)), [-3e-4, 1e-3, 0], atol=1e-5)
    np.testing.assert_allclose(compared.stress.mean(axis=(0, 1)), [0, 0.2, 0], atol=1e-3)
    values, bars = np.transpose([result.gauge([0.5, 0.2], [0.5, 0.8]) for result in fits])
    assert 0.4 < np.sqrt(np.mean((values - 1e-3) ** 2) / np.mean(bars**2)) < 1.5


def test_constants_stage_by_stage_show_the_onset_of_yield():
    loads, forces = np.array([1, 2, 3, 4]), [0.4, 0.8, 1.2, 1.3]
    boundary = FREE | {"y-": {"uy": 0}, "y+": {"ux": "measured", "uy": "measured", "fy": forces}}
    series = inverse.Experiment(POINTS, [noisy(t * STRETCH, 0.003, t) for t in loads], boundary)
    result = inverse.fit(series, E="constant", nu="constant", by_stage=True, **STRIP)
    moduli = [row["constants"]["E"][0] for row in result.settings["by_stage"]]
    assert moduli == pytest.approx([200, 200, 200, 162.5], rel=0.002)
    assert result.settings["stages_used"] == [[1, 2, 3]] and not result.warnings
    assert result.constants["E"].value == pytest.approx(200, rel=0.002)
    curve = result.settings["load_curves"][0]["fy on y+"]
    assert curve["force"] == forces and curve["deformation"] == pytest.approx(loads / 3, rel=0.01)
