"""What is assumed where the data are silent.

A field is the sum of a gradual part, which is Gaussian and smooth, and of a part that is flat but
for few edges. Measured sides are smooth, and every unknown is of moderate size.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.model.domain import Domain
from inverse.model.parameters import Moduli
from inverse.model.prediction import Unknowns
from inverse.objective.waves import Waves, beam_modes

_ROUNDING = 3e-3  # total variation is quadratic below this step between neighbours
_EDGE = 0.1  # and logarithmic above this one, so that a true edge keeps its height
_SMOOTH_STEP = 0.4  # "smooth" charges for a step of this size what total variation does
_VAGUE = 10.0  # how far an unknown that nothing determines may stray from its start
_NEWTON = 0.6  # the share of the false curvature across a lasting edge that is taken away

Steps = list[Array]
"""Per axis, the change of a field from each cell to the next; zero at the last."""


def gradual(name: str) -> str:
    """The name of the unknown that is the gradual part of a field."""
    return f"gradual {name}"


class Prior(eqx.Module):
    """Minus the logarithm of the prior density, up to a constant."""

    kind: str = eqx.field(static=True)
    weight: Any  # of the edges
    precisions: dict[str, Any]  # per field: 1 / standard deviation of each wave of its gradual part
    start: Unknowns
    previous: Unknowns  # the unknowns one step ago; only `root` looks at them
    waves: Waves | None
    links: dict[str, list[Any]]  # per field and axis: spacing / distance to the next cell, or 0
    volumes: Any  # per cell, relative to the mean
    bending: dict[str, list[Any]]  # per side unknown and axis: the weight of a second difference

    def value(self, unknowns: Unknowns) -> Array:
        shift = jax.tree.map(jnp.subtract, unknowns, self.start)
        gaussian = sum(jnp.sum(part**2) for part in self._gaussian(shift)) / 2
        return jnp.asarray(gaussian + sum(self._edges(name, unknowns) for name in self.links))

    def root(self, unknowns: Unknowns, change: Unknowns) -> list[Array]:
        """A linear map L of the change, such that LᵀL approximates the Hessian at the unknowns."""
        roots = [self._root(name, unknowns, change) for name in self.links]
        return sum(roots, self._gaussian(change))

    def tension(self, name: str, unknowns: Unknowns) -> tuple[Array, Array]:
        """The gradient of the cost of a field's edges, and their stiffness in each cell."""
        steps = self._steps(name, unknowns)
        pull = jax.grad(lambda x: self._edges(name, x))(unknowns)[name]
        return pull, 2 * jax.grad(self._cost)(_dot(steps, steps))

    def _edges(self, name: str, unknowns: Unknowns) -> Array:
        steps = self._steps(name, unknowns)
        return self._cost(_dot(steps, steps))

    def _root(self, name: str, unknowns: Unknowns, change: Unknowns) -> Steps:
        steps, moves = self._steps(name, unknowns), self._steps(name, change)
        # The parabola that touches the cost from above is safe, but slow to move an edge, across
        # which the cost has no curvature. That is trusted where the edge kept its direction.
        stiffness = 2 * jax.grad(self._cost)(_dot(steps, steps))
        if self.kind == "tv":
            normal, before = _direction(steps), _direction(self._steps(name, self.previous))
            lasting = _NEWTON * jnp.maximum(_dot(normal, before), 0)
            relief = (1 - jnp.sqrt(1 - lasting)) / (_dot(normal, normal) + 1e-30)
            across = relief * _dot(normal, moves)
            moves = [move - across * n for move, n in zip(moves, normal)]
        return [jnp.sqrt(stiffness) * move for move in moves]

    def _cost(self, squared_steps: Array) -> Array:
        if self.kind == "smooth":
            costs = squared_steps / _SMOOTH_STEP
        else:
            costs = _EDGE * jnp.log1p((jnp.sqrt(squared_steps + _ROUNDING**2) - _ROUNDING) / _EDGE)
        return self.weight * jnp.sum(self.volumes * costs)

    def _steps(self, name: str, unknowns: Unknowns) -> Steps:
        field, links = unknowns[name] - unknowns[gradual(name)], self.links[name]
        padding = lambda axis: [(0, int(a == axis)) for a in range(field.ndim)]
        return [link * jnp.pad(jnp.diff(field, axis=a), padding(a)) for a, link in enumerate(links)]

    def _gaussian(self, change: Unknowns) -> list[Array]:
        vague = [
            x / (_VAGUE * np.sqrt(x.size if name in self.links or name in self.bending else 1))
            for name, x in change.items()
            if name not in map(gradual, self.links)
        ]
        waves = self.waves
        smooth = [
            p * waves.to_waves(change[gradual(n)]) for n, p in self.precisions.items() if waves
        ]
        return (
            vague
            + smooth
            + [
                weight * jnp.diff(change[name], 2, axis)
                for name, weights in self.bending.items()
                for axis, weight in enumerate(weights)
            ]
        )


def _dot(a: Steps, b: Steps) -> Array:
    return jnp.asarray(sum(map(jnp.multiply, a, b)))


def _direction(steps: Steps) -> Steps:
    size = jnp.sqrt(_dot(steps, steps) + _ROUNDING**2)
    return [step / size for step in steps]


def make_prior(
    kind: str, domain: Domain, moduli: Moduli, start: Unknowns, sides: Unknowns
) -> Prior:
    """The prior, whose levels are still to be set."""
    widths = np.meshgrid(*map(np.diff, domain.nodes), indexing="ij")
    volumes = np.prod(widths, axis=0) / domain.spacing ** len(widths)

    def links(labels: np.ndarray) -> list[np.ndarray]:
        # A known or empty cell says nothing about its fitted neighbour.
        return [
            domain.spacing * (labels == np.roll(labels, -1, axis)) * 2 / (w + np.roll(w, -1, axis))
            for axis, w in enumerate(widths)
        ]

    # Along a side, the strain is expected to change by about its own size from end to end.
    bending = {name: [np.sqrt(n**4 / x.size) for n in x.shape] for name, x in sides.items()}
    fields = {name: links(modulus.labels) for name, modulus in moduli.fields.items()}
    waves = beam_modes(domain.solid.shape) if fields else None
    return Prior(kind, None, {}, start, start, waves, fields, volumes, bending)
