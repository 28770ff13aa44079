"""How far the answer can be believed: the Gaussian approximation of the posterior.

Constants get their covariance exactly. For fields, the fit is repeated to first order on draws of
the errors that the statistical model expects (randomised maximum likelihood).
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import stdtrit

from inverse.model.arrays import Unknowns, dot
from inverse.model.prediction import Model
from inverse.objective.cost import Cost
from inverse.search.newton import conjugate_gradients, iterates
from inverse.search.points import PROBES, Local, linearise
from inverse.solvers.point import Point

# The least and the most iterations of a solve, and the share of its mean gain to end at.
_EFFORT = {"constant": (30, 300, 1e-4), "beside a field": (20, 60, 0.05)}
_DRAWS = 4
_LONG, _SHORT = 60, 15  # iterations of the first draw, and of the others
_LOOSE = 0.1  # a gradual part of this spread has many ill-determined patterns, and needs twice that
# A deviation from so few draws is itself uncertain; with this factor, two still cover 95 %.
_STUDENT = stdtrit(_DRAWS, 0.975) / 2
_BLIND = 3.0  # times the traction that the fit expects where it is blind, which may be wrong
_POOLING = 1.5  # cells over which the draws' squares are averaged


class Uncertainty(NamedTuple):
    """In the moduli's coordinates."""

    covariance: np.ndarray  # of the constants, in the order of `Moduli.fitted`
    fields: dict[str, np.ndarray]  # the standard deviation per cell
    means: dict[str, float]  # that of each field's mean


def unknown_uncertainty(model: Model) -> Uncertainty:
    count = sum(len(modulus.constants) for modulus in model.moduli.fitted.values())
    fields = {name: np.full(model.grid.shape, np.nan) for name in model.moduli.fields}
    return Uncertainty(np.full((count, count), np.nan), fields, dict.fromkeys(fields, np.nan))


def estimate_uncertainty(model: Model, cost: Cost, point: Point) -> Uncertainty:
    if any(batch.blind for batch in model.batches):
        model = replace(model, blind_strains=_BLIND * model.blind_strains)
    local = linearise(model, cost, point)
    moduli = model.moduli
    effort = _EFFORT["beside a field" if moduli.fields else "constant"]
    zeros = {name: np.zeros(x.shape) for name, x in local.gradient.items()}
    draws, local = _draws(local) if moduli.fields else ([], local)
    responses = [
        _response(local, zeros | {name: row}, effort)
        for name, modulus in moduli.fitted.items()
        for row in np.eye(len(modulus.constants))
    ]
    fields, means = {}, {}
    for name, modulus in moduli.fields.items():
        fitted = modulus.labels >= 0
        squares = np.mean([draw[name] ** 2 for draw in draws], axis=0)
        pooled, share = (gaussian_filter(x * fitted, _POOLING) for x in (squares, 1.0))
        fields[name] = _STUDENT * np.sqrt(pooled / np.maximum(share, 1e-9)) * fitted
        means[name] = float(np.sqrt(np.mean([draw[name][fitted].mean() ** 2 for draw in draws])))
    return Uncertainty(_covariance(local, responses), fields, means)


def _draws(local: Local) -> tuple[list[Unknowns], Local]:
    """Changes of the unknowns that are distributed as their errors, and a better preconditioner.

    The least determined patterns matter most, and conjugate gradients find them last. So the first
    solve is long, and the others are told its directions.
    """
    precisions = local.cost.prior.precisions.values()
    loose = max(np.mean(precision**-2.0) for precision in precisions) > _LOOSE**2
    long, short = (1 + loose) * _LONG, (1 + loose) * _SHORT
    seeds = range(PROBES, PROBES + _DRAWS)  # not those that the preconditioner was learnt from
    gradients = [local.cost.probe(local.point, local.root, seed).gradient for seed in seeds]
    first = {name: np.zeros(x.shape) for name, x in gradients[0].items()}
    known = {name: np.zeros((long - short, *x.shape), np.float32) for name, x in first.items()}
    free = {name: np.ones(x.shape, dtype=bool) for name, x in first.items()}
    for row, (step, gain) in enumerate(islice(iterates(local, gradients[0], free), long)):
        if gain <= 1e-6:  # not for NaN: a failed solve must not pass for a small error
            break
        before, first = first, step
        for name in known if row >= short else ():
            known[name][row - short] = (first[name] - before[name]) / np.sqrt(2 * gain)
    informed = replace(local.preconditioner, known=known)
    local = local._replace(preconditioner=informed)
    others = [_response(local, g, (short, short, 0.0)) for g in gradients[1:]]
    return [first, *others], local


def _response(local: Local, gradient: Unknowns, effort: tuple[int, int, float]) -> Unknowns:
    """H⁻¹ gradient, up to its sign."""
    free = {name: np.ones(x.shape, dtype=bool) for name, x in gradient.items()}
    return conjugate_gradients(local, gradient, free, *effort)[0]


def _covariance(local: Local, responses: list[Unknowns]) -> np.ndarray:
    """What the errors and the prior each contribute. Force readings are taken as exact."""
    if not responses:
        return np.zeros((0, 0))
    cost, point = local.cost, local.point
    rows = np.stack([np.ravel(cost.push(point, v).displacement) for v in responses])
    bent = [local.prior_curvature(v) for v in responses]
    return rows @ rows.T + np.array([[dot(a, b) for a in responses] for b in bent])
