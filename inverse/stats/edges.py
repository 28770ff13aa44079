"""The prior's terms on the steps between neighbouring cells."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from inverse import tuning
from inverse.physics.unknowns import Unknowns, namespace
from inverse.stats.terms import Term


def gradual(name: str) -> str:
    """The name of the unknown that is the gradual part of a field."""
    return f"gradual {name}"


def steps_of(values: Any, links: Any) -> Any:
    """Per axis, the change from each cell to the next, times their link, (d, *cells)."""
    xp = namespace(values)
    return links * xp.stack([xp.roll(values, -1, axis) - values for axis in range(values.ndim)])


class Edges(Term):
    """The total variation of a field less its gradual part or, if `smooth`, its squared steps."""

    name: str = eqx.field(static=True)
    weight: Any  # per cell
    links: Any  # (d, *cells): spacing / distance to the next cell, or 0
    smooth: bool = eqx.field(static=True)

    def value(self, unknowns: Unknowns) -> Array:
        return self._penalty(jnp.sum(self._steps(unknowns) ** 2, axis=0))

    def rows(self, unknowns: Unknowns) -> Array:
        """Those of the parabola which touches the value from above."""
        root = jnp.sqrt(self.stiffness(jax.lax.stop_gradient(unknowns)))
        return root[None] * self._steps(unknowns)

    def stiffness(self, unknowns: Unknowns) -> Array:
        """That parabola's, per cell."""
        return 2 * jax.grad(self._penalty)(jnp.sum(self._steps(unknowns) ** 2, axis=0))

    def _steps(self, unknowns: Unknowns) -> Array:
        return steps_of(unknowns[self.name] - unknowns[gradual(self.name)], self.links)

    def _penalty(self, squares: Array) -> Array:
        if self.smooth:
            return jnp.sum(self.weight * squares) / tuning.SMOOTH_STEP
        size = jnp.sqrt(squares + tuning.ROUNDING**2) - tuning.ROUNDING
        return tuning.EDGE * jnp.sum(self.weight * jnp.log1p(size / tuning.EDGE))


class Slopes(Term):
    """Gaussian in the steps between neighbours, whose links carry the weights."""

    name: str = eqx.field(static=True)
    links: Any

    def rows(self, unknowns: Unknowns) -> Array:
        return steps_of(unknowns[self.name], self.links)


class Overshoot(Term):
    """Gaussian in what a cell has beyond all its neighbours.

    Beside an edge, total variation charges next to nothing for that. A cell that lacks a
    neighbour cannot overshoot.
    """

    name: str = eqx.field(static=True)
    links: Any

    def rows(self, unknowns: Unknowns) -> Array:
        ahead = steps_of(unknowns[self.name], self.links > 0)
        steps = jnp.stack([*ahead, *(-jnp.roll(x, 1, axis) for axis, x in enumerate(ahead))])
        top, bottom = steps.max(axis=0), steps.min(axis=0)
        return jnp.where(top < 0, top, jnp.where(bottom > 0, bottom, 0)) / tuning.EDGE
