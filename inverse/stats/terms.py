"""The terms whose sum is minus the logarithm of a prior density. They take NumPy or JAX arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import register_dataclass

from inverse import tuning
from inverse.physics.parametrisation import Parametrisation
from inverse.physics.unknowns import Unknowns, namespace
from inverse.stats.modes import Modes

_STATIC = {"static": True}

Steps = list[Any]
"""Per axis, the change of a field from each cell to the next; zero at the last."""


def gradual(name: str) -> str:
    """The name of the unknown that is the gradual part of a field."""
    return f"gradual {name}"


class Root(Protocol):
    """A linear map L of a change of the unknowns, such that LᵀL is about a term's Hessian."""

    def __call__(self, change: Unknowns) -> Any: ...

    def transposed(self, rows: Any) -> Unknowns: ...


class Term(Protocol):
    def value(self, unknowns: Unknowns) -> Any: ...

    def gradient(self, unknowns: Unknowns) -> Unknowns: ...

    def root(self, unknowns: Unknowns) -> Root: ...


@dataclass(frozen=True)
class Gaussian:
    """Half the sum of squares of a linear map of one unknown. It is its own `Root`."""

    name: str = field(metadata=_STATIC)
    mean: Any
    weight: Any

    def value(self, unknowns: Unknowns) -> Any:
        return (self({self.name: unknowns[self.name] - self.mean}) ** 2).sum() / 2

    def gradient(self, unknowns: Unknowns) -> Unknowns:
        return self.transposed(self({self.name: unknowns[self.name] - self.mean}))

    def root(self, unknowns: Unknowns) -> Root:
        return self

    def __call__(self, change: Unknowns) -> Any:
        return self.weight * change[self.name]

    def transposed(self, rows: Any) -> Unknowns:
        return {self.name: self.weight * rows}


register_dataclass(Gaussian)


@register_dataclass
@dataclass(frozen=True)
class Spectral(Gaussian):
    """Its weight is 1 / the standard deviation of each mode."""

    modes: Modes

    def __call__(self, change: Unknowns) -> Any:
        return self.weight * self.modes.to_modes(change[self.name])

    def transposed(self, rows: Any) -> Unknowns:
        return {self.name: self.modes.to_cells(self.weight * rows)}


@register_dataclass
@dataclass(frozen=True)
class Bending(Gaussian):
    """Of the second differences along an axis."""

    axis: int = field(metadata=_STATIC)

    def __call__(self, change: Unknowns) -> Any:
        return self.weight * namespace(change[self.name]).diff(change[self.name], 2, self.axis)

    def transposed(self, rows: Any) -> Unknowns:
        ends = np.zeros([2 if a == self.axis else n for a, n in enumerate(rows.shape)])
        return {self.name: self.weight * np.diff(rows, 2, self.axis, ends, ends)}


@register_dataclass
@dataclass(frozen=True)
class Edges:
    """The total variation of a field less its gradual part or, if `smooth`, its squared steps."""

    name: str = field(metadata=_STATIC)
    smooth: bool = field(metadata=_STATIC)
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
        values = unknowns[self.name] - unknowns[gradual(self.name)]
        roll = namespace(values).roll
        return [link * (roll(values, -1, axis) - values) for axis, link in enumerate(self.links)]

    def steps_transposed(self, steps: Steps) -> Unknowns:
        fluxes = map(np.multiply, self.links, steps)
        total = sum(np.roll(flux, 1, axis) - flux for axis, flux in enumerate(fluxes))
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


def _dot(a: Steps, b: Steps) -> Any:
    return sum(x * y for x, y in zip(a, b))


@register_dataclass
@dataclass(frozen=True)
class Residuals:
    """Half the sum of squares of the user's function of the fields, which JAX differentiates."""

    function: Callable = field(metadata=_STATIC)
    parametrisation: Parametrisation

    def value(self, unknowns: Unknowns) -> Any:
        return (_rows(self, self.inputs(unknowns)) ** 2).sum() / 2

    def gradient(self, unknowns: Unknowns) -> Unknowns:
        return self.root(unknowns).transposed(_rows(self, self.inputs(unknowns)))

    def root(self, unknowns: Unknowns) -> Root:
        return _Linearised(self, self.inputs(unknowns))

    def inputs(self, unknowns: Unknowns) -> Unknowns:
        return {name: unknowns[name] for name in self.parametrisation.fitted}


class _Linearised(NamedTuple):
    term: Residuals
    at: Unknowns

    def __call__(self, change: Unknowns) -> np.ndarray:
        return np.asarray(_jvp(self.term, self.at, self.term.inputs(change)))

    def transposed(self, rows: np.ndarray) -> Unknowns:
        return jax.device_get(_vjp(self.term, self.at, rows))


@jax.jit
def _rows(term: Residuals, unknowns: Unknowns) -> Any:
    return ravel_pytree(term.function(term.parametrisation.values(unknowns)))[0]


@jax.jit
def _jvp(term: Residuals, at: Unknowns, change: Unknowns) -> Any:
    return jax.jvp(partial(_rows, term), (at,), (change,))[1]


@jax.jit
def _vjp(term: Residuals, at: Unknowns, rows: Any) -> Unknowns:
    return jax.vjp(partial(_rows, term), at)[1](rows)[0]
