"""The default optimiser: Gauss-Newton steps, each found by preconditioned conjugate gradients."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from inverse.model.prediction import Unknowns
from inverse.objective.derivatives import Point
from inverse.objective.preconditioner import Preconditioner
from inverse.objective.problem import Local, Problem

Free = dict[str, Any]
"""Per unknown, whether it may move."""

_LONGEST_STEP = 2.0  # in a modulus's coordinate
_HALVINGS = 7
_ATTEMPTS = 3
# The least and the most iterations of a step, and the share of its mean gain at which it ends.
_EFFORT = {"fields": (10, 30, 0.3), "constants": (10, 100, 0.01)}


def conjugate_gradients(
    local: Local, gradient: Unknowns, free: Free, least: int, most: int, patience: float
) -> tuple[Unknowns, float]:
    """About the minimum of gradient·x + x·Hx / 2, and by how much it lies below zero."""
    step, total = optax.tree.zeros_like(gradient), 0.0
    for count, (candidate, gain) in enumerate(_iterates(local, gradient, free), 1):
        step, total = candidate, total + gain
        slow = count >= least and count * gain < patience * total
        if slow or count >= most or not gain > 1e-12 * total:
            break
    return step, total


def _iterates(local: Local, gradient: Unknowns, free: Free) -> Iterator[tuple[Unknowns, float]]:
    step = direction = optax.tree.zeros_like(gradient)
    size: Any = np.array(1.0)
    while True:
        direction, size = _turn(local.preconditioner, free, gradient, direction, size)
        if not float(size):
            return
        bent = local.objective.curvature(local.point, direction)
        step, gradient, gain = _advance(step, gradient, direction, bent, size)
        yield step, float(gain)


@jax.jit
def _turn(
    blocks: Preconditioner, free: Free, gradient: Unknowns, direction: Unknowns, size: Array
) -> tuple[Unknowns, Array]:
    downhill = {
        name: -block.root(block.root_transposed(free[name] * gradient[name])) * free[name]
        for name, block in blocks.items()
    }
    new_size = -optax.tree.vdot(gradient, downhill)
    return optax.tree.add_scale(downhill, new_size / size, direction), new_size


@jax.jit
def _advance(
    step: Unknowns, gradient: Unknowns, direction: Unknowns, bent: Unknowns, size: Array
) -> tuple[Unknowns, Unknowns, Array]:
    length = size / optax.tree.vdot(direction, bent)
    add = optax.tree.add_scale
    return add(step, length, direction), add(gradient, length, bent), length * size / 2


def newton_step(problem: Problem, local: Local, free: Free) -> tuple[Point | None, float]:
    """A better point, if one is found, and the gain that the quadratic model promised."""
    here = jax.device_get(local.point.unknowns)
    for _ in range(_ATTEMPTS):
        step, promised = conjugate_gradients(local, local.gradient, free, *_EFFORT[problem.kind])
        if not promised > 0:
            break
        step = jax.device_get(step)
        if point := _line_search(problem, local, here, step):
            return point, promised
        # Cutting a step at the bounds can spoil it: try again without the unknowns that were cut.
        cut = {
            name: free[name] & (np.clip(end := here[name] + step[name], *modulus.bounds) != end)
            for name, modulus in problem.moduli.fitted.items()
        }
        if not any(mask.any() for mask in cut.values()):
            break
        free = free | {name: free[name] & ~mask for name, mask in cut.items()}
    return None, promised


def _line_search(problem: Problem, local: Local, here: Unknowns, step: Unknowns) -> Point | None:
    # One far-flung cell must not hold back a whole field, so it is cut short alone.
    reach = max(
        np.quantile(np.abs(step[name]), 0.99 if modulus.is_field else 1)
        for name, modulus in problem.moduli.fitted.items()
    )
    value = sum(local.objective.terms(local.point))
    for length in _LONGEST_STEP / max(reach, _LONGEST_STEP) * 0.5 ** np.arange(_HALVINGS):
        moves = {name: length * change for name, change in step.items()}
        for name in problem.moduli.fields:
            moves[name] = np.clip(moves[name], -_LONGEST_STEP, _LONGEST_STEP)
        point = problem.solve({n: here[n] + moves[n] for n in here}, local.point.solutions)
        if point is not None and sum(local.objective.terms(point)) < value:
            return point
    return None
