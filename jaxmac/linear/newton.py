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
from jaxmac.linear.krylov import Inverse, Krylov, Outcome
from jaxmac.linear.multigrid import masked_inverse
from jaxmac.linear.stability import is_positive
from jaxmac.linear.vectors import dot
from jaxmac.storing import apart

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


class _State(NamedTuple):
    x: Any
    level: Array  # of the load


class _Path(NamedTuple):
    now: _State
    settled: _State  # the last stable equilibrium
    goal: Array  # the level that is aimed at
    tries: Array  # steps towards that goal
    steps: Array
    outcome: Outcome
    cause: Array
    ended: Array


class Newton(eqx.Module):
    """`system` is like `scheme.energy.Energy`, and the operator like `scheme.tangent.Tangent`."""

    system: Any
    krylov: Krylov
    linear_load: Any  # residuals are relative to its size
    unit_strain: Any  # a displacement of one cell's width, which sets their round-off

    @property
    def inverse(self) -> Inverse | None:
        return self.krylov.inverse

    def around(self, x: Any) -> Krylov:
        level = self.system.full_level
        operator = self._tangent(x, level, self.system.expanded(x, level))
        return self.krylov.of(operator).around(x)

    def solve(self, load: Any, guess: Any = None) -> tuple[Any, Progress]:
        """The system holds the loads: `load` gives only the shapes."""
        full, no, none = self.system.full_level, jnp.array(False), jnp.array(0)
        rest = _State(jax.tree.map(jnp.zeros_like, load), 0 * full)
        now, goal = (rest, jnp.ones_like(full)) if guess is None else (_State(guess, full), full)
        path = _Path(now, rest, goal, none, none, Outcome(full + jnp.inf, no, no), none, no)
        path = jax.lax.while_loop(lambda path: ~path.ended, lambda path: self._advance(path), path)
        cause = jnp.where(path.outcome.converged | path.outcome.stalled, Cause.NONE, path.cause)
        return path.now.x, Progress(path.outcome, cause, path.settled.level)

    def _advance(self, path: _Path) -> _Path:
        """Either one step or the test of stability. The one that is not needed does not iterate."""
        (x, level), goal, system = path.now, path.goal, self.system
        target, _, most, _ = self.krylov.tolerance
        stored = system.expanded(x, level)
        forces, more = jax.jvp(lambda t: system.residual(x, t, stored), (level,), (goal - level,))
        wanted = system.balanced(apart(jax.tree.map(lambda a, b: -a - b, forces, more)))

        residual, floor, at_round_off = self._relative(wanted, x)
        there, last = level == goal, goal == system.full_level
        stalled = there & (residual < 100 * floor) & (residual > path.outcome.residual / 2)
        enough = jnp.where(last, target, jnp.maximum(target, ON_THE_WAY))
        arrived = there & (residual <= jnp.where(stalled, at_round_off, enough))
        krylov: Any = self.krylov.of(self._tangent(x, level, stored), penalised=arrived)
        extras = krylov.operator.penalties(), krylov.operator.allowance(level)
        stable = is_positive(krylov, *extras, arrived * most)

        moving = ~arrived & ~stalled & jnp.isfinite(residual) & (path.tries < MOST_TRIES)
        rtol = jnp.maximum(residual / 4, enough / residual / 2)
        rtol = jnp.where(there & (rtol < FORCING), rtol, FORCING)
        step, solved = krylov.roughly(jax.tree.map(lambda f: jnp.where(moving, f, 0), wanted), rtol)
        share = system.room(x, level, step, goal - level)
        moved = _State(
            jax.tree.map(lambda a, b: a + share * b, x, step),
            jnp.where(share == 1, goal, level + share * (goal - level)),
        )
        cause = jnp.select(
            [~stable, arrived | stalled, ~moving, ~solved, ~(share > LEAST_ROOM)],
            [Cause.UNSTABLE, Cause.NONE, Cause.NO_EQUILIBRIUM, Cause.LINEAR_SOLVE, Cause.NO_ROOM],
        )
        outcome = Outcome(jnp.where(there, residual, jnp.inf), arrived & stable & last, stalled)
        path = _stepped(path, moved, arrived & stable, cause)._replace(outcome=outcome)
        return path._replace(
            ended=path.ended | outcome.converged | stalled & ~arrived | (most == 0)
        )

    def _relative(self, forces: Any, x: Any) -> tuple[Array, Array, Array]:
        """Their size, that of round-off, and the most that is accepted for round-off.

        All are relative to the load's size or, without one, to that of a strain of 1.
        """
        unit, size = self._norm(self.unit_strain, -1), self._norm(self.linear_load, 1)
        size = jnp.where(size > 0, size, unit)
        floor = jnp.finfo(size.dtype).eps * (self._norm(x, -1) + unit)
        accepted = self.krylov.tolerance.accepted(jnp.abs(dot(x.u, self.linear_load.u)) / size**2)
        return self._norm(forces, 1) / size, floor / size, accepted

    def _tangent(self, x: Any, level: Array, stored: Any) -> Any:
        operator: Any = self.krylov.operator
        return operator.at(x, level, stored)

    def _norm(self, fields: Any, power: int) -> Array:
        """Of forces for a power of 1, and of displacements for −1, as the solver scales them."""
        scale = self.krylov.scale if power > 0 else map(masked_inverse, self.krylov.scale)
        scaled = tuple(map(jnp.multiply, scale, boxed(fields, self.krylov.operator.grid.shape)))
        return jnp.sqrt(dot(scaled, scaled))


def _stepped(path: _Path, moved: _State, succeeded: Array, cause: Array) -> _Path:
    """After a success or a failure, the path starts anew from its last equilibrium."""
    failed = cause > Cause.NONE
    anew, settled = failed | succeeded, _either(succeeded, path.now, path.settled)
    rise = (path.goal - path.settled.level) * jnp.where(failed, 0.5, 1 + (path.tries <= EASY))
    goal = jnp.minimum(settled.level + rise, jnp.floor(settled.level) + 1)
    return path._replace(
        now=_either(anew, settled, moved),
        settled=settled,
        goal=jnp.where(anew, goal, path.goal),
        tries=jnp.where(anew, 0, path.tries + 1),
        steps=path.steps + 1,
        cause=jnp.maximum(path.cause, cause),
        ended=failed & (rise < LEAST_RISE) | (path.steps >= MOST_STEPS),
    )


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
