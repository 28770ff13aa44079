"""What real measurements add to white noise: shared errors, turns, glare, gaps, a wrong ν."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from fit.specimens import (
    DISC,
    FREE,
    POINTS,
    PRESSED,
    displacement,
    error,
    fit_sheet,
    lattice,
    noisy,
    on_cells,
    plain_fit,
    sheet,
    warns,
)
from phantoms import smeared, texture, turned, with_glare
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import inverse
from inverse.data.rigid import second_order_turn
from inverse.fitting.setup import set_up
from inverse.physics.specimen import make_domain
from inverse.stats.errors import Errors
from inverse.stats.modes import beam_modes, wavenumbers

FINE = lattice((49, 49))


@pytest.mark.parametrize("degrees", [2, -40, 180])
def test_a_large_turn_does_not_matter(degrees):
    result = fit_sheet(turned(POINTS, noisy(sheet()[0], 0.002), degrees))
    assert np.mean(np.abs(result.E / plain_fit().E - 1)) < 0.005
    assert len(result.warnings) == 1 and warns(result, "turns as a whole")
    (comparison,) = result.experiments
    assert np.abs(comparison.fitted - comparison.measured).max() < 2e-4


@pytest.mark.parametrize("seed", range(5))
def test_the_strain_survives_any_turn_in_3d_among_outliers(seed):
    rng = np.random.default_rng(seed)
    points, strain = rng.random((2000, 3)) * [3, 2, 1], np.diag([2e-3, -1e-3, 5e-4])
    values = Rotation.random(random_state=seed).apply(points + points @ strain) - points
    values[:40] += rng.normal(size=(40, 3))
    values -= second_order_turn(points, values)
    gradient = np.linalg.lstsq(np.c_[points, np.ones(2000)][40:], values[40:])[0][:3]
    np.testing.assert_allclose((gradient + gradient.T) / 2, strain, atol=1e-6)


@pytest.mark.parametrize("size", [(10, 1), (1, 1), (1, 4)])
def test_bending_and_shear_are_not_taken_for_a_turn(size):
    x, y = (points := (POINTS - [0, 0.5]) * size).T
    bent = np.c_[-y * (3 * x - 1.5 * x**2 / size[0]), 1.5 * x**2 - 0.5 * x**3 / size[0]]
    for values in (1e-3 * bent, np.c_[0.05 * y, 0 * y]):
        assert not second_order_turn(points, values).any()


def test_a_patch_of_wild_values():
    result = fit_sheet(with_glare(POINTS, noisy(sheet()[0], 0.002)))
    assert error(result) < 1.2 * error(plain_fit()) and warns(result, "outliers")


@pytest.mark.parametrize("false", [lambda u: 0 * u, lambda u: u + 0.02], ids=["zeros", "shifted"])
def test_a_patch_of_false_values_that_agree(false):
    values, patch = noisy(sheet()[0], 0.002), np.hypot(*(POINTS - [0.8, 0.8]).T) < 0.13
    result = fit_sheet(np.where(patch[:, None], false(values), values))
    assert error(result) < 1.2 * error(plain_fit()) and result.experiments[0].outliers[patch].all()


def test_poor_outer_rows_make_no_bands():
    exact, outer = sheet()[0], np.abs(POINTS[:, :1] - 0.5) > 0.49
    result = fit_sheet(np.where(outer, noisy(exact, 0.03), noisy(exact, 0.002)))
    assert np.abs(np.log(result.E[[0, -1]])).mean() < 0.04 and error(result) < 0.045


def test_a_smooth_error_of_the_model_is_not_taken_for_stiffness():
    # No stiffness could cause this, since it bulges the sheet sideways without any load.
    x, y = POINTS.T
    bulge = 3e-4 * np.c_[np.sin(5 * x) * np.sin(3 * y), np.sin(4 * x + 1) * np.sin(np.pi * y)]
    result = fit_sheet(noisy(sheet()[0], 0.002) + bulge)
    missed = np.abs(result.E - on_cells(result, DISC)) > 2 * result.std["E"]
    assert error(result) < 0.1 and missed.mean() < 0.25
    assert result.settings["model_error"][0] > 2 * plain_fit().settings["model_error"][0]


@pytest.mark.parametrize(
    ("width", "size", "seed"),
    [(2, 5e-5, 0), (2, 5e-5, 1), (2, 5e-5, 2), (4, 1e-4, 4), (8, 1e-4, 8)],
)
def test_noise_that_the_software_has_smoothed_is_not_taken_for_stiffness(width, size, seed):
    white = np.random.default_rng(seed).normal(size=(49, 49, 2))
    noise = gaussian_filter(white, (width, width, 0))
    values = FINE * [0.01, -0.003] + size * noise.reshape(-1, 2) / noise.std()
    result = inverse.fit(inverse.Experiment(FINE, values), plane="stress", nu=0.3, progress=False)
    errors = np.abs(np.log(result.E))
    assert errors.mean() < 0.08 and np.mean(errors > 2 * result.std["E"] / result.E) < 0.1


@pytest.mark.parametrize(
    ("size", "width", "subset"), [(1e-6, 2.0, 4), (1e-6, 20.0, 0), (1e-3, 20.0, 10)]
)
def test_a_slight_smooth_error_is_not_taken_for_a_wide_subset(size, width, subset):
    description = inverse.Description.of(plane="stress", nu=0.3)
    noise = set_up([inverse.Experiment(FINE, 1e-3 * FINE)], description).noise
    errors = Errors(np.full(2, size), np.full(2, width), 1e-6, 0.0, 2.0, 0.1)
    assert (replace(noise, errors=(errors,)).subsets() == subset).all()


@pytest.mark.parametrize("seed", range(3))
def test_points_that_drift_off_the_lattice_leave_no_spikes_in_the_residual(seed):
    """As stereo correlation places them: some sites get two points, and others none."""
    points = FINE + 0.03 * FINE[:, ::-1] * FINE - 0.03 * FINE**2
    errors = Errors(np.ones(2), np.full(2, 2.0), 1e-3, 0.0, 2.0, 0.1)
    spectrum = errors.spectrum(wavenumbers((49, 49)), np.ones(2))
    modes = np.sqrt(spectrum) * np.random.default_rng(seed).normal(size=spectrum.shape)
    shared = beam_modes((49, 49)).to_cells(modes).reshape(1, 2, -1).mT
    description = inverse.Description.of(plane="stress", nu=0.3, law="isotropic")
    problem = set_up([inverse.Experiment(points, 1e-3 * points)], description)
    noise = replace(problem.noise, errors=(errors,))
    whitened = noise.misfit(problem.forward, True).whitening(shared)
    seams = noise.data.irregular & ~noise.data.rim.any(axis=2)
    assert 0.02 < seams.mean() < 0.5 and whitened[seams].std() < 1.1


def test_a_gap_is_reported():
    gap = np.hypot(*(POINTS - [0.8, 0.2]).T) < 0.17
    result = fit_sheet(np.ma.array(noisy(sheet()[0], 0.002), mask=np.c_[gap, gap]))
    assert warns(result, "no measured point nearby")


def test_a_thin_margin_beyond_the_data_is_no_gap():
    experiments, step = [inverse.Experiment(POINTS, POINTS)], np.diff(np.unique(POINTS))[0]
    thin, wide = (
        make_domain(experiments, inverse.Description(grid={"x": [0, 1 + n * step]}))
        for n in (4, 12)
    )
    assert not thin.unmeasured.any() and wide.unmeasured[-6:].all()


def test_the_outline_follows_the_data():
    inside = lambda x, y: (np.hypot(x - 0.4, y - 0.5) > 0.2) & (x + y < 1.5)
    kept = inside(*FINE.T) & (np.random.default_rng(0).random(len(FINE)) > 0.1)
    kept[-1] = True  # a stray point, far from the others
    domain = make_domain(
        [inverse.Experiment(FINE[kept], FINE[kept])], inverse.Description(solid="data")
    )
    true = inside(*domain.centres)
    assert domain.solid[true].mean() > 0.995 and not domain.solid[-1, -1]
    assert (domain.solid & ~true).mean() < 0.025


@cache
def tissue():
    return displacement((90, 90), DISC, 0.495, "strain", PRESSED, FINE)[0]


def fit_tissue(values, nu=0.495, **options):
    experiment = inverse.Experiment(FINE, values, FREE | PRESSED)
    result = inverse.fit(experiment, plane="strain", nu=nu, progress=False, **options)
    truth = DISC(*(np.mgrid[:48, :48] + 0.5) / 48)
    return result, np.mean(np.abs(result.E / truth * np.exp(np.log(truth).mean()) - 1))


@pytest.mark.slow
def test_noise_that_neighbours_share_is_found_and_not_fitted():
    states, values = [], smeared(tissue(), 0.01, 5)
    result, wrong = fit_tissue(values, checkpoint=states.append)
    assert wrong < 0.04 and result.settings["excess_noise"][0] > 3
    for width in (3, 7, 9):
        wider, _ = fit_tissue(smeared(tissue(), 0.01, width, seed=width))
        assert wider.settings["excess_noise"][0] == pytest.approx(width, rel=0.3)
    resumed, _ = fit_tissue(values, resume=states[-2])
    assert resumed.settings["excess_noise"] == result.settings["excess_noise"]
    for options in ({}, {"weight": 1e3}):
        white, _ = fit_tissue(noisy(tissue(), 0.01), **options)
        assert white.settings["excess_noise"] == [1]


@pytest.mark.slow
def test_a_gradual_field_needs_no_setting():
    modulus, points = texture(3, 0.1, 0.3), lattice((25, 25), 0.2, 0.8)
    values, _ = displacement((50, 50), modulus, 0.3, "stress", PRESSED, points)
    experiment = inverse.Experiment(points, noisy(values, 0.002))
    result = inverse.fit(experiment, plane="stress", nu=0.3, progress=False)
    wrong = np.log(result.E / on_cells(result, modulus))
    assert wrong.std() < 0.03 and result.settings["gradual"]["E"]["spread"] > 0.15
    assert np.mean(np.abs(wrong - wrong.mean()) > 2 * result.std["E"] / result.E) < 0.2


@pytest.mark.slow
def test_free_sides_beyond_the_data_make_no_bands():
    points = POINTS * [0.86, 1] + [0.07, 0]  # two spacings short of each edge
    values, _ = displacement((50, 50), lambda x, y: 1 + 0 * x, 0.3, "stress", PRESSED, points)
    boundary = FREE | PRESSED | {"y+": {"uy": -0.01, "fy": -0.0088}}
    experiment = inverse.Experiment(points, noisy(values, 0.002), boundary)
    result = inverse.fit(experiment, plane="stress", nu=0.3, progress=False)
    assert np.log(result.E).std() < 0.04 and result.settings["scale_std"] > 0.1


@pytest.mark.slow
def test_a_slightly_wrong_nu_makes_no_false_layers():
    assert fit_tissue(noisy(tissue(), 0.002), nu=0.49)[1] < 0.05


@pytest.mark.slow
def test_a_measurement_is_fitted_with_all_sides_measured():
    measurement = inverse.Measurement(POINTS, noisy(sheet()[0], 0.002))
    result = inverse.fit(measurement, plane="stress", nu=0.3, progress=False)
    assert result.relative and result.E[10, 13] / result.E[2, 13] == pytest.approx(3, rel=0.1)


def test_pictures_keep_the_axes_of_a_file():
    data = inverse.Measurement(POINTS, noisy(sheet()[0], 0.002), unit="mm", frame="y down")
    experiment = inverse.Experiment.of(data, FREE | PRESSED)
    result = inverse.fit(experiment, plane="stress", nu=0.3, max_iterations=1, progress=False)
    axes = inverse.plot(result.experiments[0]).axes[0]
    assert axes.yaxis_inverted() and axes.get_xlabel() == "x [mm]"
