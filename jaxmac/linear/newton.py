"""Newton's method, with load steps that set themselves.

It first aims at the whole load. Each step moves the unknowns and the load together along the
tangent, as far as the system has room. If that finds no stable equilibrium, it goes back to the
last one, and aims half as far.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.linear.boxes import boxed
from jaxmac.linear.krylov import Krylov, Outcome
from jaxmac.linear.minres import dot
from jaxmac.linear.multigrid import masked_inverse
from jaxmac.linear.stability import is_positive

MOST_TRIES = 20  # steps towards one load
EASY = 6  # steps; if no more were needed, the next rise of the load is twice as large
LEAST_RISE = 1 / 128
MOST_STEPS = 500
LEAST_ROOM = 1e-3  # of a step
ON_THE_WAY = 1e-6  # the residual that will do below the whole load
FORCING = 1e-2  # the loosest tolerance of a linear solve


class Cause(IntEnum):
    """Why a load was not reached. A later one says more."""

    NONE = 0
    LINEAR_SOLVE = 1
    NO_EQUILIBRIUM = 2
    NO_ROOM = 3
    UNSTABLE = 4


class Progress(NamedTuple):
    outcome: Outcome
    cause: Array
    level: Array  # of the last stable equilibrium


class _Path(NamedTuple):
    x: Any
    level: Array
    settled: tuple[Any, Array]  # the last stable equilibrium
    goal: Array
    tries: Array
    steps: Array
    residual: Array
    cause: Array
    converged: Array
    stalled: Array
    ended: Array


class Newton(eqx.Module):
    """`system` is like `scheme.energy.Energy`, and the operator like `scheme.tangent.Tangent`."""

    system: Any
    krylov: Krylov
    linear_load: Any  # residuals are relative to its size
    unit_strain: Any  # a displacement of one cell's width, which sets their round-off

    def around(self, x: Any) -> Krylov:
        return self._with(x, self.system.tangent(x))

    def solve(self, load: Any, guess: Any = None) -> tuple[Any, Progress]:
        """The system holds the loads: `load` gives only the shapes."""
        full, rest = self.system.full_level, jax.tree.map(jnp.zeros_like, load)
        zero, no, none = jnp.zeros_like(full), jnp.array(False), jnp.array(0)
        start = (
            (rest, zero, (rest, zero), zero + 1)
            if guess is None
            else (guess, full, (rest, zero), full)
        )
        path = _Path(*start, none, none, zero + jnp.inf, none, no, no, no)
        path = jax.lax.while_loop(lambda path: ~path.ended, lambda path: self._advance(path), path)
        outcome = Outcome(path.residual, path.converged, path.stalled)
        return path.x, Progress(
            outcome, jnp.where(path.converged | path.stalled, 0, path.cause), path.settled[1]
        )

    def _advance(self, path: _Path) -> _Path:
        x, level, goal, system = path.x, path.level, path.goal, self.system
        target, at_round_off, most = self.krylov.tolerance
        residual_at = system.expanded(x, level)
        forces, more = jax.jvp(lambda t: residual_at(x, t), (level,), (goal - level,))
        wanted = system.balanced(jax.tree.map(lambda a, b: -a - b, forces, more))
        krylov = self._with(x, jax.linearize(lambda x: residual_at(x, level), x)[1])

        # A law may hold stress at rest. Without any load, all is relative to a strain of 1.
        unit, size = self._norm(self.unit_strain, -1), self._norm(self.linear_load, 1)
        size = jnp.where(size > 0, size, unit)
        residual = self._norm(wanted, 1) / size
        floor = jnp.finfo(size.dtype).eps * (self._norm(x, -1) + unit) / size
        stalled = (level == goal) & (residual < 100 * floor) & (residual > path.residual / 2)
        last = goal == system.full_level
        enough = jnp.where(last, target, jnp.maximum(target, ON_THE_WAY))
        arrived = (level == goal) & (residual <= jnp.where(stalled, at_round_off, enough))
        operator: Any = krylov.operator
        stable = is_positive(
            krylov, operator.penalties(), operator.allowance(level), arrived * most
        )

        moving = ~arrived & ~stalled & jnp.isfinite(residual) & (path.tries < MOST_TRIES)
        rtol = jnp.clip(jnp.maximum(residual / 4, enough / residual / 2), max=FORCING)
        rtol = jnp.where(level == goal, rtol, FORCING)
        wanted = jax.tree.map(lambda force: jnp.where(moving, force, 0), wanted)
        step, solved = krylov.roughly(wanted, rtol)
        share = system.room(x, level, step, goal - level)

        cause = jnp.select(
            [~stable, arrived | stalled, ~moving, ~solved, ~(share > LEAST_ROOM)],
            [Cause.UNSTABLE, Cause.NONE, Cause.NO_EQUILIBRIUM, Cause.LINEAR_SOLVE, Cause.NO_ROOM],
        )
        failed, settled = cause > 0, arrived & stable
        rise = (goal - path.settled[1]) * jnp.where(failed, 0.5, 1 + (path.tries <= EASY))
        base = _either(settled, (x, level), path.settled)
        moved = jax.tree.map(lambda a, b: a + share * b, x, step)
        moved = moved, jnp.where(share == 1, goal, level + share * (goal - level))
        anew = failed | settled
        return _Path(
            *_either(anew, base, moved),
            base,
            jnp.where(anew, jnp.minimum(base[1] + rise, jnp.floor(base[1]) + 1), goal),
            jnp.where(anew, 0, path.tries + 1),
            path.steps + 1,
            jnp.where(level == goal, residual, jnp.inf),
            jnp.maximum(path.cause, cause),
            settled & last,
            stalled,
            (settled & last)
            | (stalled & ~arrived)
            | (failed & (rise < LEAST_RISE))
            | (path.steps >= MOST_STEPS)
            | (most == 0),
        )

    def _with(self, x: Any, product: Any) -> Krylov:
        operator: Any = self.krylov.operator
        return eqx.tree_at(lambda k: k.operator, self.krylov, operator.at(x, product))

    def _norm(self, fields: Any, power: int) -> Array:
        """Of forces for a power of 1, and of displacements for −1, as the solver scales them."""
        scale = self.krylov.scale if power > 0 else map(masked_inverse, self.krylov.scale)
        scaled = tuple(map(jnp.multiply, scale, boxed(fields, self.krylov.operator.grid.shape)))
        return jnp.sqrt(dot(scaled, scaled))


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
