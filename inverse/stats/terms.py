"""The terms whose sum is minus the logarithm of a prior density. They take NumPy or JAX arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import register_dataclass

from inverse.physics.parametrisation import Parametrisation
from inverse.physics.unknowns import Unknowns, namespace
from inverse.stats.modes import Modes

_STATIC = {"static": True}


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
