"""The default optimiser: Gauss-Newton steps, each found by preconditioned conjugate gradients."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from inverse.model.arrays import Unknowns, added, zeros_like
from inverse.model.prediction import Model
from inverse.search.points import Local, solve, unbound
from inverse.solvers.point import Point

Free = dict[str, Any]
"""Per unknown, whether it may move."""

_LONGEST_STEP = 2.0  # in a modulus's coordinate
_HALVINGS = 7
_ATTEMPTS = 3
_FEW = 2000  # unknowns
_REST = 0.05  # of the cost that a step leaves: it counts as the gain where that is larger
# The least and the most iterations of a step, and the share of its mean gain at which it ends.
_EFFORT = {"fields": (12, 40, 0.3), "constants": (10, 200, 0.01)}


def conjugate_gradients(
    local: Local,
    gradient: Unknowns,
    free: Free,
    least: int,
    most: int,
    patience: float,
    value: float = np.inf,
) -> tuple[Unknowns, float]:
    """About the minimum of gradient·x + x·Hx / 2, and by how much it lies below zero.

    Given the `value` of the cost, a step that removes most of it is made more accurate.
    """
    step, total = zeros_like(gradient), 0.0
    for count, (candidate, gain) in enumerate(iterates(local, gradient, free), 1):
        if gain <= 1e-12 * total:  # nothing is left but the solves' own error
            break
        step, total = candidate, total + gain
        slow = count >= least and count * gain < patience * min(total, _REST * abs(value - total))
        if slow or count >= most or np.isnan(gain):
            break
    return step, total


def iterates(local: Local, gradient: Unknowns, free: Free) -> Iterator[tuple[Unknowns, float]]:
    """Each iteration's step so far, and what it has just gained."""
    flat = lambda unknowns: np.concatenate([unknowns[name].ravel() for name in gradient])
    ends = np.cumsum([x.size for x in gradient.values()])
    parts = lambda vector: zip(gradient.items(), np.split(vector, ends))
    named = lambda vector: {name: part.reshape(x.shape) for (name, x), part in parts(vector)}
    slope, mask = flat(gradient), flat(free)
    # Round-off spoils conjugacy. With few unknowns it is cheap to keep it with all directions.
    step, earlier = 0 * slope, deque[tuple](maxlen=None if slope.size <= _FEW else 1)
    while len(earlier) < mask.sum():
        direction = -flat(local.preconditioner(named(mask * slope))) * mask
        for other, bent in earlier:
            direction -= (bent @ direction) * other
        if not direction.any():
            return
        bent = flat(local.curvature(named(direction)))
        curvature, fall = direction @ bent, -slope @ direction
        earlier.append((direction, bent / curvature))
        step, slope = step + fall / curvature * direction, slope + fall / curvature * bent
        yield named(step), fall**2 / curvature / 2


def newton_step(
    model: Model, local: Local, free: Free, rough: bool = False
) -> tuple[Point | None, float]:
    """A better point, if one is found, and the gain that the quadratic model promised.

    Far from the answer, where the quadratic model is poor, a `rough` step does as well.
    """
    here = local.point.unknowns
    value = np.inf if rough else sum(local.cost.terms(local.point))
    for _ in range(_ATTEMPTS):
        step, promised = conjugate_gradients(
            local, local.gradient, free, *_EFFORT[model.moduli.kind], value
        )
        if not promised > 0:
            break
        if point := _line_search(model, local, here, step):
            return point, promised
        # Cutting a step at the bounds can spoil it: try again without the unknowns that were cut.
        cut = {
            name: free[name] & (np.clip(end := here[name] + step[name], *bounds) != end)
            for name, bounds in model.bounds.items()
        }
        if not any(mask.any() for mask in cut.values()):
            break
        free = free | {name: free[name] & ~mask for name, mask in cut.items()}
    return None, promised


def remaining_gain(model: Model, local: Local) -> float:
    """By how much the cost lies above its minimum, as far as one step can tell."""
    effort = _EFFORT[model.moduli.kind]
    return conjugate_gradients(local, local.gradient, unbound(model, local), *effort)[1]


def _line_search(model: Model, local: Local, here: Unknowns, step: Unknowns) -> Point | None:
    # One far-flung cell must not hold back a whole field, so it is cut short alone.
    reach = max(
        np.quantile(np.abs(step[name]), 0.99 if modulus.is_field else 1)
        for name, modulus in model.moduli.fitted.items()
    )
    value = sum(local.cost.terms(local.point))
    for length in _LONGEST_STEP / max(reach, _LONGEST_STEP) * 0.5 ** np.arange(_HALVINGS):
        moves = {name: length * change for name, change in step.items()}
        for name in model.moduli.fields:
            moves[name] = np.clip(moves[name], -_LONGEST_STEP, _LONGEST_STEP)
        point = solve(model, added(here, moves), local.point.solver)
        if point is not None and sum(local.cost.terms(point)) < value:
            return point
    return None
