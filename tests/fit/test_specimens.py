"""Each test here compiles a model of its own."""

import os
import subprocess
import sys

import numpy as np
import optax
import pytest
from fit.specimens import (
    DISC,
    FREE,
    POINTS,
    PRESSED,
    contrast,
    displacement,
    error,
    fit_sheet,
    lattice,
    lesion,
    noisy,
    plain_fit,
    warns,
)
from trust import rim_errors

import inverse
from inverse.errors import InputError


def test_regions_two_loads_a_hole_and_scattered_points():
    def modulus(x, y):
        in_hole = (np.abs(x - 0.25) < 0.125) & (np.abs(y - 0.25) < 0.125)
        return np.where(in_hole, 1e-8, np.where(y > 0.75, 5.0, np.where(x > 0.5, 2.0, 1.0)))

    experiments = []
    for seed, (ux, uy) in enumerate([(0.0, -0.01), (0.01, 0.0)]):
        held = {"y-": {"ux": 0.0, "uy": 0.0}, "y+": {"ux": ux, "uy": uy}}
        points = np.random.default_rng(seed).uniform(-0.02, 1.02, (700 + 50 * seed, 2))
        values, _ = displacement((48, 48), modulus, 0.25, "stress", held, points.clip(0, 1))
        experiments.append(inverse.Experiment(points, noisy(values, 0.01), FREE | held))
    hole = {"x": [0.125, 0.375], "y": [0.125, 0.375]}
    result = inverse.fit(
        experiments,
        plane="stress",
        grid={"x": [0, 1], "y": [0, 1], "cells": [32, 32], "holes": [hole]},
        E="regions",
        nu="constant",
        regions={"right": lambda x, y: x > 0.5, "top": {"y": [0.75, 1]}},
        known={"top": {"E": 5.0}},
        progress=False,
    )
    found = {name: constant.value for name, constant in result.constants.items()}
    assert found == pytest.approx({"E[background]": 1, "E[right]": 2, "nu": 0.25}, rel=0.05)
    assert not result.relative and np.isnan(result.E).sum() == 64 and (result.E[:, -1] == 5).all()
    for comparison in result.experiments:
        outside = (np.abs(comparison.points - 0.5) > 0.501).any(axis=1)
        assert np.isnan(comparison.fitted[outside]).all()


@pytest.mark.slow
def test_lbfgs_reaches_the_same_map_in_any_units():
    # Its first step depends on the scale of the loss, and its stored gradient on the weights.
    lbfgs = optax.lbfgs()
    for scale in (1.0, 1e-9):
        result = fit_sheet(optimiser=lbfgs, length=scale, stress=1 / scale)
        assert result.converged and np.mean(np.abs(scale * result.E / plain_fit().E - 1)) < 0.02


@pytest.mark.slow
def test_adam_converges_on_as_good_a_map_as_gauss_newton():
    result = fit_sheet(optimiser=optax.adam(0.05), max_iterations=12)
    assert result.converged and error(result) < min(0.06, 1.2 * error(plain_fit()))


@pytest.mark.slow
def test_an_optimiser_that_goes_nowhere_is_not_called_converged():
    stuck = fit_sheet(optimiser=optax.set_to_zero())  # like a failed line search: no error
    assert not stuck.converged and "no step" in stuck.stop_reason
    assert np.ptp(stuck.E) == 0  # nor has any other method moved the map


@pytest.mark.slow
def test_a_window_in_incompressible_tissue():
    points = lattice((33, 33), 0.15, 0.85)
    values, _ = displacement((60, 60), DISC, 0.4995, "strain", PRESSED, points)
    experiment = inverse.Experiment(points, noisy(values, 0.002))
    result = inverse.fit(experiment, plane="strain", nu=0.5, progress=False)
    assert result.converged and result.relative and warns(result, "relative")
    assert np.log(result.E).mean() == pytest.approx(0, abs=1e-12) and np.isinf(result.lam).all()
    assert contrast(result) == pytest.approx(3, rel=0.12)


@pytest.mark.slow
def test_lam_of_an_incompressible_solid():
    points = lattice((25, 25))
    held = {"y-": {"uy": 0}, "x-": {"ux": 0}}
    values = points * [0.01, -0.01]
    boundary = held | {"x+": "free", "y+": {"ty": -0.04}}
    experiment = inverse.Experiment(points, noisy(values, 0.002), boundary)
    result = inverse.fit(experiment, plane="strain", lam="constant", mu="field", progress=False)
    assert warns(result, "nearly incompressible")
    np.testing.assert_allclose(result.mu, 1, rtol=0.03)


@pytest.mark.slow
def test_a_known_lam_far_above_mu():
    values, forces = displacement((50, 50), DISC, 0.4995, "strain", PRESSED, POINTS)
    boundary = FREE | PRESSED | {"y+": {"uy": -0.01, "fy": forces["y+", "uy"]}}
    experiment = inverse.Experiment(POINTS, noisy(values, 0.002), boundary)
    assert error(inverse.fit(experiment, plane="strain", lam=1e5, progress=False)) < 0.05


@pytest.mark.slow
def test_both_fields():
    nu = lambda x, y: np.where(DISC(x, y) > 1, 0.2, 0.4)
    held = {"y-": {"ux": 0.0, "uy": 0.0}, "y+": {"uy": 0.01}}
    points = lattice((41, 41))
    values, forces = displacement((70, 70), DISC, nu, "stress", held, points)
    boundary = FREE | held | {"y+": {"uy": "measured", "fy": forces["y+", "uy"]}}
    experiment = inverse.Experiment(points, noisy(values, 0.001), boundary)
    result = inverse.fit(experiment, plane="stress", E="field", nu="field", progress=False)
    assert error(result) < 0.04
    assert result.nu[18, 22] == pytest.approx(0.2, abs=0.05)
    assert np.median(result.nu) == pytest.approx(0.4, abs=0.01)


@pytest.mark.slow
def test_a_sphere():
    ball, points = lesion((0.5, 0.5, 0.5), 0.3, 3.0), lattice((13, 13, 13))
    held = {"z-": {"ux": 0.0, "uy": 0.0, "uz": 0.0}, "z+": {"uz": -0.01}}
    values, _ = displacement((11, 11, 11), ball, 0.3, None, held, points)
    boundary = dict.fromkeys(["x-", "x+", "y-", "y+"], "free") | held
    result = inverse.fit(inverse.Experiment(points, noisy(values, 0.002), boundary), nu=0.3)
    assert contrast(result, ball) == pytest.approx(3, rel=0.15)


@pytest.mark.slow
def test_loads_that_do_not_balance_are_bad_input():
    boundary = FREE | {"y-": {"ty": -1}, "y+": {"ty": 2}}
    with pytest.raises(InputError, match="balance"):
        inverse.fit(inverse.Experiment(POINTS, 0.01 * POINTS, boundary), plane="stress", nu=0.3)


@pytest.mark.slow
def test_a_round_hole_has_no_false_rim():
    assert max(rim_errors(0.15, 41)) < 0.05


ON_DEVICES = """
import glob, inverse.tuning, jax, sys, numpy as np
from fit.specimens import FREE, POINTS, PRESSED, contrast, noisy, sheet
draws = [noisy(sheet()[0], 0.002, seed) for seed in (0, 1)]
experiments = [inverse.Experiment(POINTS, values, FREE | PRESSED) for values in draws]
inverse.tuning.PATTERNS = 4
usual = {"plane": "stress", "nu": 0.3, "max_iterations": 5, "progress": False}
fit = lambda **options: inverse.fit(experiments, **usual | options)
alone = fit()
inverse.enable_cache(sys.argv[1])
for split in ("space", "experiments"):
    assert np.mean(np.abs(fit(devices=2, split=split).E / alone.E - 1)) < 2e-3, split
assert abs(contrast(alone) - 3) < 0.2 and not glob.glob(sys.argv[1] + "/*-cache")
assert jax.config.jax_enable_compilation_cache
assert abs(contrast(fit(devices=2, optimiser="lbfgs", max_iterations=2)) - 3) < 0.3
"""


@pytest.mark.slow
def test_two_devices_share_the_work(tmp_path):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run(
        [sys.executable, "-c", ON_DEVICES, tmp_path], env=os.environ | settings, check=True
    )
