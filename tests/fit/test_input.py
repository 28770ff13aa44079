"""Bad input is refused, with its cause, before anything is compiled."""

import numpy as np
import pytest
from fit.specimens import POINTS, lattice

import inverse
from inverse.data.survey import data_spacing, estimate_noise
from inverse.errors import InputError

VALUES = 0.01 * POINTS
LEFT = {"left": {"x": [0, 0.5]}}


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"points": POINTS[:, :1]}, "points must have shape"),
        ({"displacement": VALUES[:-1]}, "displacement has shape"),
        ({"displacement": VALUES * np.nan}, "no measured value"),
        ({"points": POINTS * np.nan}, "NaN"),
        ({"displacement": VALUES * 1j}, "complex"),
        ({"displacement": np.ma.masked_all(VALUES.shape)}, "no measured value"),
        ({"weights": -np.ones(len(POINTS))}, "not negative"),
        ({"noise": 0}, "noise must be positive"),
        ({"window": [0.1, np.nan]}, "window must be a width"),
        ({"window": 21}, "coordinates' unit"),
        ({"boundary": {"X-": "free"}}, "did you mean 'x-'"),
        ({"boundary": {"z+": "free"}}, "unknown side"),
        ({"boundary": {"x-": "fre"}}, "did you mean 'free'"),
        ({"boundary": {"x-": {"ux": "mesured"}}}, "did you mean 'measured'"),
        ({"boundary": {"x-": {"uz": 0}}}, "unknown key"),
        ({"boundary": {"x-": {"ux": 0, "tx": 1}}}, "both tx and ux"),
        ({"boundary": {"x-": {"fx": [1, 2]}}}, "total force"),
        ({"boundary": {"x-": {"tx": [1, np.nan]}}}, "finite number"),
    ],
)
def test_a_bad_experiment(arguments, words):
    with pytest.raises(InputError, match=words):
        inverse.Experiment(**{"points": POINTS, "displacement": VALUES} | arguments)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"plane": None}, "give plane"),
        ({"plane": "stres"}, "did you mean 'stress'"),
        ({"nu": None}, "give nu"),
        ({"nu": 0.6}, "at most 0.5"),
        ({"E": -1, "nu": "field"}, "E must be positive"),
        ({"E": "feild"}, "did you mean 'field'"),
        ({"E": 1}, "every modulus is known"),
        ({"mu": "field"}, "not a mixture"),
        ({"E": "regions"}, "needs regions"),
        ({"nu": np.zeros((3, 3))}, "one number per cell"),
        ({"regions": LEFT, "known": {"lfet": {"E": 1}}}, "did you mean 'left'"),
        ({"regions": {"far": {"centre": [9, 9], "radius": 1}}}, "covers no cell"),
        ({"bounds": {"E": [2, 1]}}, "low < high"),
        ({"bounds": {"nu": [0, 0.4]}}, "unknown fitted modulus"),
        ({"grid": {"cell": [4, 4]}}, "did you mean 'cells'"),
        ({"grid": {"cells": [4.5, 4]}}, "whole numbers"),
        ({"grid": {"cells": [10**6, 10**6]}}, "over the limit"),
        ({"grid": {"x": [5, 6]}}, "lie in the body"),
        ({"grid": {"holes": [{"centre": [0, 0], "radius": 9}]}}, "no solid cell"),
        ({"solid": "date"}, "did you mean 'data'"),
        ({"thickness": 0}, "thickness must be a positive"),
        ({"regulariser": "TV"}, "did you mean 'tv'"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"optimiser": "sgd"}, "optax optimiser"),
        ({"devices": 999}, "JAX sees"),
    ],
)
def test_a_bad_option(arguments, words):
    with pytest.raises(InputError, match=words):
        inverse.fit(
            inverse.Experiment(POINTS, VALUES), **{"plane": "stress", "nu": 0.3} | arguments
        )


@pytest.mark.parametrize(
    "values, boundary, words",
    [
        (0 * VALUES + 1, {}, "no deformation"),
        (VALUES, dict.fromkeys(["x-", "x+", "y-", "y+"], "free"), "nothing loads"),
    ],
)
def test_an_experiment_that_says_nothing(values, boundary, words):
    with pytest.raises(InputError, match=words):
        inverse.fit(inverse.Experiment(POINTS, values, boundary), plane="stress", nu=0.3)


def test_a_measurement_of_velocity():
    flow = inverse.Measurement(POINTS, VALUES, quantity="velocity")
    with pytest.raises(InputError, match="velocity"):
        inverse.fit(flow, plane="stress", nu=0.3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_noise_and_spacing_of_scattered_points(ndim):
    rng = np.random.default_rng(0)
    points, noise = rng.random((8000, ndim)), 1e-3 * np.arange(1, ndim + 1)
    values = np.sin(2 * points) + noise[None] * rng.normal(size=points.shape)
    values[:8] += 1
    np.testing.assert_allclose(estimate_noise(points, values), noise, rtol=0.12)
    np.testing.assert_allclose(data_spacing(points), 8000 ** (-1 / ndim), rtol=0.1)


def test_spacing_of_a_lattice_with_gaps():
    points = lattice((11, 101))[np.random.default_rng(0).random(1111) < 0.7]
    np.testing.assert_allclose(data_spacing(points), [0.1, 0.01])
