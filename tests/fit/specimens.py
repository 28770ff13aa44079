"""Finite-element specimens. Tests that share one, and its kinds of unknown, share a compilation."""

from functools import cache

import numpy as np
from phantoms import displacement, lattice, lesion, noisy

import inverse

POINTS = lattice((25, 25))
DISC = lesion((0.45, 0.55), 0.2, 3.0)
PRESSED = {"y-": {"ux": 0.0, "uy": 0.0}, "y+": {"uy": -0.01}}
FREE = {"x-": "free", "x+": "free"}


@cache
def sheet():
    """The exact displacement of a pressed sheet with a stiff disc, and the force on its top."""
    values, forces = displacement((50, 50), DISC, 0.3, "stress", PRESSED, POINTS)
    return values, forces["y+", "uy"]


def fit_sheet(values=None, *, length=1.0, stress=1.0, weights=None, **options):
    exact, force = sheet()
    values = noisy(exact, 0.002) if values is None else values
    top = {"uy": -0.01 * length, "fy": force * stress * length}
    boundary = FREE | PRESSED | {"y+": top}
    experiment = inverse.Experiment(POINTS * length, values * length, boundary, weights=weights)
    usual = {"plane": "stress", "nu": 0.3, "grid": {"x": [0, length]}, "progress": False}
    return inverse.fit(experiment, **usual | options)


@cache
def plain_fit():
    return fit_sheet()


def on_cells(result, modulus):
    return modulus(*np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij"))


def error(result, modulus=DISC):
    return np.nanmean(np.abs(result.E / on_cells(result, modulus) - 1))


def contrast(result, modulus=DISC):
    inside = on_cells(result, modulus) > 1
    return np.median(result.E[inside]) / np.median(result.E[~inside])


def warns(result, words):
    return any(words in warning for warning in result.warnings)
