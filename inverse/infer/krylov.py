"""Preconditioned conjugate gradients on the unknowns."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from inverse import tuning
from inverse.physics.derivatives import Layout
from inverse.physics.unknowns import Unknowns, zeros_like

Operator = Callable[[Unknowns], Unknowns]
Free = dict[str, Any]
"""Per unknown, whether it may move."""


def iterates(
    hessian: Operator, preconditioner: Operator, gradient: Unknowns, free: Free | None = None
) -> Iterator[tuple[Unknowns, float]]:
    """Towards the minimum of gradient·x + x·Hx / 2: each x, and what it has just gained."""
    layout = Layout.of(gradient)
    flat, named = partial(layout.vector, xp=np), layout.tree
    slope = flat(gradient)
    mask = np.ones(slope.shape) if free is None else flat(free)
    step, earlier = 0 * slope, deque[tuple](maxlen=None if slope.size <= tuning.FEW else 1)
    while len(earlier) < mask.sum():
        direction = -flat(preconditioner(named(mask * slope))) * mask
        for other, bent in earlier:
            direction -= (bent @ direction) * other
        if not direction.any():
            return
        bent = flat(hessian(named(direction)))
        curvature, fall = direction @ bent, -slope @ direction
        earlier.append((direction, bent / curvature))
        step, slope = step + fall / curvature * direction, slope + fall / curvature * bent
        yield named(step), fall**2 / curvature / 2


def truncated(
    steps: Iterator[tuple[Unknowns, float]], like: Unknowns, effort: float
) -> tuple[Unknowns, float]:
    """The last of the iterates that is worth its work, and its whole gain."""
    least, most = tuning.ITERATIONS
    step, total, gains = zeros_like(like), 0.0, list[float]()
    for count, (candidate, gain) in enumerate(steps, 1):
        if gain <= 1e-12 * total:  # nothing is left but the solves' own error
            break
        step, total, gains = candidate, total + gain, [*gains[1 - least :], gain]
        if sum(gains) < 1e-5 * total:
            break
        slow = count >= effort * least and count * gain < tuning.PATIENCE / effort**2 * total
        if slow or count >= effort * most or np.isnan(gain):
            break
    return step, total
