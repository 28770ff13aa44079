"""Plane stress: one unknown per point, ln J, at which a sheet's faces are free.

Their own differentiation rules keep Newton's steps out of the derivatives, which are then right to
any order, and compile in half the time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import total

STEPS = 20
LONGEST_STEP = 0.25

Function = Callable[..., Array]  # of the unknown, and of the arrays that describe the point


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(slope: Function, *point: Any) -> Array:
    """Where the slope rises through zero, by Newton's method; NaN if that fails."""

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, curvature = jax.value_and_grad(slope)(carry[0], *point)
        change = jnp.clip(value / jnp.abs(curvature), -LONGEST_STEP, LONGEST_STEP)
        return carry[0] - change, change

    zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(point)))
    unknown, change = jax.lax.fori_loop(0, STEPS, step, (zero, zero))
    return jnp.where(jnp.abs(change) < 1e-3, unknown, jnp.nan)


@root.defjvp
def _root_jvp(slope: Function, point: tuple, change: tuple) -> tuple[Array, Array]:
    unknown = root(slope, *point)
    curvature, others = jax.grad(lambda s, point: slope(s, *point), (0, 1))(unknown, point)
    rise = total(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), others, change)))
    return unknown, -rise / curvature


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def relaxed(energy: Function, slope: Function, *point: Any) -> Array:
    """The energy at the root of its slope, where a change of the unknown does no work."""
    return energy(root(slope, *point), *point)


@relaxed.defjvp
def _relaxed_jvp(energy: Function, slope: Function, point: tuple, change: tuple) -> tuple:
    return jax.jvp(partial(energy, root(slope, *point)), point, change)
