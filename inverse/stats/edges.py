"""The prior's terms on the steps between neighbouring cells."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from inverse import tuning
from inverse.physics.unknowns import Unknowns, namespace
from inverse.stats.terms import Gaussian, Root

Steps = list[Any]
"""Per axis, the change of a field from each cell to the next; zero at the last."""


def gradual(name: str) -> str:
    """The name of the unknown that is the gradual part of a field."""
    return f"gradual {name}"


@register_dataclass
@dataclass(frozen=True)
class Edges:
    """The total variation of a field less its gradual part or, if `smooth`, its squared steps."""

    name: str = field(metadata={"static": True})
    smooth: bool = field(metadata={"static": True})
    weight: Any  # per cell
    links: list[Any]  # per axis: spacing / distance to the next cell, or 0

    def value(self, unknowns: Unknowns) -> Any:
        steps = self.steps(unknowns)
        squared, rounding = _dot(steps, steps), tuning.ROUNDING
        if self.smooth:
            return (self.weight * squared).sum() / tuning.SMOOTH_STEP
        size = (squared + rounding**2) ** 0.5 - rounding
        return tuning.EDGE * (self.weight * namespace(size).log1p(size / tuning.EDGE)).sum()

    def gradient(self, unknowns: Unknowns) -> Unknowns:
        steps = self.steps(unknowns)
        stiffness = self.stiffness(steps)
        return self.steps_transposed([stiffness * step for step in steps])

    def root(self, unknowns: Unknowns) -> Root:
        """That of the parabola which touches the value from above."""
        return _EdgeRoot(self, np.sqrt(self.stiffness(self.steps(unknowns))))

    def steps(self, unknowns: Unknowns) -> Steps:
        return steps_of(unknowns[self.name] - unknowns[gradual(self.name)], self.links)

    def steps_transposed(self, steps: Steps) -> Unknowns:
        total = _steps_transposed(steps, self.links)
        return {self.name: total, gradual(self.name): -total}

    def stiffness(self, steps: Steps) -> np.ndarray:
        """Twice the derivative of the value by the squared step in each cell."""
        if self.smooth:
            return 2 * self.weight / tuning.SMOOTH_STEP
        size = np.sqrt(_dot(steps, steps) + tuning.ROUNDING**2)
        return self.weight / (size * (1 + (size - tuning.ROUNDING) / tuning.EDGE))


class _EdgeRoot(NamedTuple):
    edges: Edges
    weight: np.ndarray

    def __call__(self, change: Unknowns) -> np.ndarray:
        return np.stack([self.weight * step for step in self.edges.steps(change)])

    def transposed(self, rows: np.ndarray) -> Unknowns:
        return self.edges.steps_transposed([self.weight * row for row in rows])


@register_dataclass
@dataclass(frozen=True)
class Slopes(Gaussian):
    """Of the steps between neighbours, with a weight per cell."""

    links: list[Any]

    def __call__(self, change: Unknowns) -> Any:
        steps = steps_of(change[self.name], self.links)
        return namespace(*steps).stack([self.weight * step for step in steps])

    def transposed(self, rows: Any) -> Unknowns:
        return {self.name: _steps_transposed([self.weight * row for row in rows], self.links)}


@register_dataclass
@dataclass(frozen=True)
class Overshoot:
    """Half the square of what a cell has beyond all its neighbours, over `tuning.OVERSHOOT`.

    Beside an edge, total variation charges next to nothing for that.
    """

    name: str = field(metadata={"static": True})
    neighbours: Any  # (2 d, *cells): their flat indices

    def value(self, unknowns: Unknowns) -> Any:
        x, around = unknowns[self.name], unknowns[self.name].ravel()[self.neighbours]
        beyond = x - namespace(x).clip(x, around.min(axis=0), around.max(axis=0))
        return (beyond**2).sum() / (2 * tuning.OVERSHOOT**2)

    def gradient(self, unknowns: Unknowns) -> Unknowns:
        root = self.root(unknowns)
        return root.transposed(root(unknowns))

    def root(self, unknowns: Unknowns) -> Root:
        x, neighbours = unknowns[self.name], self.neighbours.reshape(len(self.neighbours), -1)
        steps = x.ravel() - x.ravel()[neighbours]
        cells = np.flatnonzero((steps > 0).all(axis=0) | (steps < 0).all(axis=0))
        nearest = neighbours[np.abs(steps[:, cells]).argmin(axis=0), cells]
        return _Differences(self.name, x.shape, cells, nearest)


class _Differences(NamedTuple):
    name: str
    shape: tuple[int, ...]
    cells: np.ndarray
    others: np.ndarray

    def __call__(self, change: Unknowns) -> np.ndarray:
        x = change[self.name].ravel()
        return (x[self.cells] - x[self.others]) / tuning.OVERSHOOT

    def transposed(self, rows: np.ndarray) -> Unknowns:
        at, forces = np.r_[self.cells, self.others], np.r_[rows, -rows] / tuning.OVERSHOOT
        return {self.name: np.bincount(at, forces, np.prod(self.shape)).reshape(self.shape)}


def overshoot(name: str, links: list[np.ndarray]) -> Overshoot:
    """Where a cell lacks a neighbour, it stands in itself, and so cannot overshoot."""
    own = np.arange(links[0].size).reshape(links[0].shape)
    neighbours = [
        np.where(np.roll(link, max(shift, 0), axis) > 0, np.roll(own, shift, axis), own)
        for axis, link in enumerate(links)
        for shift in (-1, 1)
    ]
    return Overshoot(name, np.stack(neighbours))


def steps_of(values: Any, links: list[Any]) -> Steps:
    roll = namespace(values).roll
    return [link * (roll(values, -1, axis) - values) for axis, link in enumerate(links)]


def _steps_transposed(steps: Steps, links: list[Any]) -> np.ndarray:
    fluxes = map(np.multiply, links, steps)
    return np.asarray(sum(np.roll(flux, 1, axis) - flux for axis, flux in enumerate(fluxes)))


def _dot(a: Steps, b: Steps) -> Any:
    return sum(x * y for x, y in zip(a, b))
