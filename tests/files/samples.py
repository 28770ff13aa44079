"""Fields and results to write into files."""

import tracemalloc
from contextlib import contextmanager

import chardet
import numpy as np

import inverse
from inverse.result import Comparison, Constant


def field(shape=(7, 5)):
    """Lattice points and a smooth displacement in which no two axes can be confused."""
    axes = [0.5 + (1.25 + axis) * np.arange(count) for axis, count in enumerate(shape)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
    gradient = np.array([[11, 2, 5], [-3, -7, 4], [6, 1, -9]])[: len(shape), : len(shape)]
    return points, np.round(0.2 + 1e-3 * points @ gradient.T + 1e-4 * points**2, 7)


def write(path, header, *columns, separator=",", above=""):
    rows = [separator.join(f"{v:.10g}" for v in row) for row in np.column_stack(columns)]
    path.write_text(above + "\n".join([header] * bool(header) + rows) + "\n", encoding="utf-8")
    return path


def assert_holds(measurement, points, displacement):
    """The measurement is these points, in any order."""
    found, wanted = np.c_[measurement.points, measurement.displacement], np.c_[points, displacement]
    assert found.shape == wanted.shape
    found, wanted = (rows[np.lexsort(rows.round(6).T[::-1])] for rows in (found, wanted))
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-12)


@contextmanager
def little_memory():
    """Python and NumPy allocate under 20 MB in this block."""
    chardet.detect(b"x,y\n1,2\n", include_encodings=["cp1252"])  # it loads its tables once
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def result(cells=(6, 4), **changes):
    """A result with an empty cell, an incompressible one, an outlier and an unknown deviation."""
    rng = np.random.default_rng(0)
    E, nu = rng.uniform(1, 30, cells), np.full(cells, 0.3)
    nu.flat[1] = 0.5
    E.flat[0] = nu.flat[0] = np.nan
    with np.errstate(divide="ignore"):
        lam = E * nu / ((1 + nu) * (1 - 2 * nu))
    points, measured = field(cells)
    fitted = measured + 1e-4 * rng.normal(size=measured.shape)
    fitted[0] = measured[:, 0] = np.nan
    noise = np.array([np.nan, 1e-4, 1e-4])[: len(cells)]
    outliers = np.arange(len(points)) == 7
    contents = {
        "nodes": tuple(np.cumsum(rng.uniform(1, 2, count + 1)) for count in cells),
        "E": E,
        "nu": nu,
        "lam": lam,
        "mu": E / (2 + 2 * nu),
        "std": {"E": 0.1 * E * rng.uniform(size=cells)},
        "constants": {"nu[rest]": Constant(0.3, 0.01), "nu[core]": Constant(0.5, np.inf)},
        "correlation": np.array([[1, np.nan], [np.nan, 1]]),
        "experiments": (Comparison("pull", points, measured, fitted, outliers, noise),),
        "history": np.array([1e-2, 1e-3, 1e-4]),
        "warnings": ("Strains are large.",),
        "settings": {"plane": "stress", "cells": list(cells), "weight": 0.5},
        "converged": True,
        "stop_reason": "the misfit has settled",
        "relative": False,
        "iterations": 2,
        "misfit": 1e-4,
        "noise": 1e-4,
        "seconds": 1.5,
    }
    return inverse.Result(**contents | changes)
