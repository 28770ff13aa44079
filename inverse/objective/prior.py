"""What is assumed where the data are silent.

A field is the sum of a gradual part, which is Gaussian and smooth, and of a part that is flat but
for few edges. Measured sides are smooth, and every unknown is of moderate size.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from inverse.model.arrays import Unknowns, added, namespace
from inverse.model.domain import Domain
from inverse.model.parameters import Moduli
from inverse.objective.waves import Waves, beam_modes

_ROUNDING = 3e-3  # total variation is quadratic below this step between neighbours
_EDGE = 0.1  # and logarithmic above this one, so that a true edge keeps its height
_SMOOTH_STEP = 0.4  # "smooth" charges for a step of this size what total variation does
_VAGUE = 10.0  # how far an unknown that nothing determines may stray from its start
_NEWTON = 0.6  # the share of the false curvature across a lasting edge that is taken away

Steps = list[Any]
"""Per axis, the change of a field from each cell to the next; zero at the last."""


def gradual(name: str) -> str:
    """The name of the unknown that is the gradual part of a field."""
    return f"gradual {name}"


@register_dataclass
@dataclass(frozen=True)
class Prior:
    """Minus the logarithm of the prior density, up to a constant."""

    kind: str = field(metadata={"static": True})
    weight: Any  # of the edges
    precisions: dict[str, Any]  # per field: 1 / standard deviation of each wave of its gradual part
    start: Unknowns
    previous: Unknowns  # the unknowns one step ago; only `root` looks at them
    waves: Waves
    links: dict[str, list[Any]]  # per field and axis: spacing / distance to the next cell, or 0
    volumes: Any  # per cell, relative to the mean
    bending: dict[str, list[Any]]  # per side unknown and axis: the weight of a second difference

    def value(self, unknowns: Unknowns) -> Any:
        rows = self.gaussian(added(unknowns, self.start, -1))
        edges = [self._cost(self.steps(name, unknowns)) for name in self.links]
        return sum((row**2).sum() for row in rows) / 2 + sum(edges)

    def gradient(self, unknowns: Unknowns) -> Unknowns:
        total = self.gaussian_transposed(self.gaussian(added(unknowns, self.start, -1)))
        for name in self.links:
            pull, _ = self.tension(name, unknowns)
            total = added(total, {name: pull, gradual(name): -pull})
        return total

    def tension(self, name: str, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the cost of a field's edges, and their stiffness in each cell."""
        steps = self.steps(name, unknowns)
        stiffness = self._stiffness(steps)
        return self.steps_transposed(name, [stiffness * step for step in steps]), stiffness

    def root(self, unknowns: Unknowns) -> "Root":
        # The parabola that touches the cost from above is safe, but slow to move an edge, across
        # which the cost has no curvature. That is trusted where the edge kept its direction.
        edges = {}
        for name in self.links:
            steps = self.steps(name, unknowns)
            normal, before = _direction(steps), _direction(self.steps(name, self.previous))
            lasting = _NEWTON * (self.kind == "tv") * np.maximum(_dot(normal, before), 0)
            relief = (1 - np.sqrt(1 - lasting)) / (_dot(normal, normal) + 1e-30)
            edges[name] = np.sqrt(self._stiffness(steps)), [np.sqrt(relief) * n for n in normal]
        return Root(self, edges)

    def steps(self, name: str, unknowns: Unknowns) -> Steps:
        values, links = unknowns[name] - unknowns[gradual(name)], self.links[name]
        return [
            link * (namespace(values).roll(values, -1, a) - values) for a, link in enumerate(links)
        ]

    def steps_transposed(self, name: str, steps: Steps) -> np.ndarray:
        pulls = [link * step for link, step in zip(self.links[name], steps)]
        return np.asarray(sum(np.roll(pull, 1, axis) - pull for axis, pull in enumerate(pulls)))

    def gaussian(self, change: Unknowns) -> list[Any]:
        """A linear map to values whose prior is white noise."""
        rows = [change[name] * weight for name, weight in self._vague().items()]
        for name, precision in self.precisions.items():
            rows.append(precision * self.waves.to_waves(change[gradual(name)]))
        for name, weights in self.bending.items():
            rows += [
                w * namespace(change[name]).diff(change[name], 2, a) for a, w in enumerate(weights)
            ]
        return rows

    def gaussian_transposed(self, rows: list[np.ndarray]) -> Unknowns:
        left = iter(rows)
        total = {name: weight * next(left) for name, weight in self._vague().items()}
        for name, precision in self.precisions.items():
            total[gradual(name)] = self.waves.to_cells(precision * next(left))
        for name, weights in self.bending.items():
            for axis, weight in enumerate(weights):
                bends, sides = weight * next(left), np.moveaxis(total[name], axis, 0)
                for shift, factor in enumerate((1, -2, 1)):
                    sides[shift : len(sides) - 2 + shift] += factor * np.moveaxis(bends, axis, 0)
        return total

    def _vague(self) -> dict[str, float]:
        return {
            name: 1
            / (_VAGUE * (x.size if name in self.links or name in self.bending else 1) ** 0.5)
            for name, x in self.start.items()
            if name not in map(gradual, self.links)
        }

    def _cost(self, steps: Steps) -> Any:
        squared = _dot(steps, steps)
        costs = squared / _SMOOTH_STEP
        if self.kind == "tv":
            costs = _EDGE * namespace(squared).log1p(
                ((squared + _ROUNDING**2) ** 0.5 - _ROUNDING) / _EDGE
            )
        return self.weight * (self.volumes * costs).sum()

    def _stiffness(self, steps: Steps) -> np.ndarray:
        """Twice the derivative of `_cost` by the squared step in each cell."""
        if self.kind == "smooth":
            return 2 * self.weight * self.volumes / _SMOOTH_STEP
        size = np.sqrt(_dot(steps, steps) + _ROUNDING**2)
        return self.weight * self.volumes / (size * (1 + (size - _ROUNDING) / _EDGE))


class Root(NamedTuple):
    """A linear map L of a change of the unknowns, such that LᵀL is about the prior's Hessian."""

    prior: Prior
    edges: dict[str, tuple[np.ndarray, Steps]]  # per field: a weight, and the direction it spares

    def __call__(self, change: Unknowns) -> list[np.ndarray]:
        moves = [self._weighed(name, self.prior.steps(name, change)) for name in self.edges]
        return moves + self.prior.gaussian(change)

    def transposed(self, rows: list[np.ndarray]) -> Unknowns:
        total = self.prior.gaussian_transposed(rows[len(self.edges) :])
        for name, moves in zip(self.edges, rows):
            pull = self.prior.steps_transposed(name, list(self._weighed(name, list(moves))))
            total[name] += pull
            total[gradual(name)] -= pull
        return total

    def _weighed(self, name: str, moves: Steps) -> np.ndarray:
        weight, spared = self.edges[name]
        across = _dot(spared, moves)
        return np.stack([weight * (move - across * n) for move, n in zip(moves, spared)])


def _dot(a: Steps, b: Steps) -> Any:
    return sum(x * y for x, y in zip(a, b))


def _direction(steps: Steps) -> Steps:
    size = np.sqrt(_dot(steps, steps) + _ROUNDING**2)
    return [step / size for step in steps]


def make_prior(
    kind: str, domain: Domain, moduli: Moduli, start: Unknowns, sides: Unknowns
) -> Prior:
    """The prior, whose levels are still to be set."""
    widths = np.meshgrid(*map(np.diff, domain.nodes), indexing="ij")
    volumes = np.prod(widths, axis=0) / domain.spacing ** len(widths)

    def links(labels: np.ndarray) -> list[np.ndarray]:
        # A known or empty cell says nothing about its fitted neighbour.
        inner = [index < n - 1 for index, n in zip(np.indices(labels.shape), labels.shape)]
        joined = [mask & (labels == np.roll(labels, -1, axis)) for axis, mask in enumerate(inner)]
        return [
            2 * domain.spacing * joined[a] / (w + np.roll(w, -1, a)) for a, w in enumerate(widths)
        ]

    # Along a side, the strain is expected to change by about its own size from end to end.
    bending = {name: [np.sqrt(n**4 / x.size) for n in x.shape] for name, x in sides.items()}
    fields = {name: links(modulus.labels) for name, modulus in moduli.fields.items()}
    waves = beam_modes(domain.solid.shape if fields else ())
    return Prior(kind, None, {}, start, start, waves, fields, volumes, bending)
