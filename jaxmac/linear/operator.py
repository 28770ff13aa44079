"""What the solver asks of an operator."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Grid, Place, SideKey, along, seams_of
from jaxmac.linear.boxes import Boxes, Offset, Windows, pick, with_ghosts
from jaxmac.linear.dissection import Field, Layout

WIDTH, GAP, OVER_WIDTH, OVER_GAP = range(4)
PENALTY = 100  # the λ/μ at which stability is tested in place of a larger one


class Stencil(eqx.Module):
    """A positive operator on a vector field, defined on any grid by its coefficients.

    The multigrid makes coarser copies of it from means of the coefficients.
    """

    coefficients: tuple[Windows, ...]
    lengths: tuple[Array, ...]  # per axis: cell widths, gaps between centres, and their inverses
    seams: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def on(cls, grid: Grid, coefficients: Sequence[Array]) -> Self:
        """The coefficients are boxes with ghosts."""
        dtype = jnp.finfo(coefficients[0].dtype).dtype
        lengths = tuple(_lengths(grid, a).astype(dtype) for a in range(grid.ndim))
        return cls(tuple(map(Windows, coefficients)), lengths, seams_of(grid))

    @abc.abstractmethod
    def places(self) -> list[Place]:
        """Where each coefficient lives."""

    @abc.abstractmethod
    def forces(self, u: Sequence[Windows]) -> Boxes:
        """The product with a vector field."""

    @abc.abstractmethod
    def bound(self) -> Boxes:
        """A diagonal matrix that is no smaller than the operator, and meets it at the top."""

    def windows(self, box: Array) -> Windows:
        return Windows(with_ghosts(box, self.seams))

    def length(self, kind: int, axis: int, offset: Offset) -> Array:
        table, start = self.lengths[axis], 1 + int(offset[axis])
        line = jax.lax.slice(table, (kind, start), (kind + 1, start + table.shape[1] - 2))
        return along(line, axis, len(offset))

    def step(self, axis: int) -> Offset:
        return np.eye(len(self.lengths), dtype=int)[axis]


class Operator(eqx.Module):
    """A symmetric map of a vector field, any local unknowns, and the multipliers of constraints.

    It need only resemble its stencil, which preconditions the vector field.
    """

    grid: Grid
    stencil: Stencil
    coefficients: Boxes  # those of the stencil
    free: Boxes  # the faces that are unknowns
    grips: frozenset[SideKey] = eqx.field(static=True)  # the sides that are held whole
    hinged: bool = eqx.field(static=True)  # whether it may have null vectors that are not known
    floating: Callable[[Boxes], Boxes] | None  # balances forces, if a rigid motion may be free
    local: Boxes  # per field of unknowns that hardly couple, its diagonal; zero where there is none
    schur: Boxes  # per multiplier, a diagonal like its Schur complement; zero where there is none
    constrained: Array | None  # whether any multiplier is in use, unless that was known beforehand

    @property
    def positive_fields(self) -> int:
        """How many fields come before the multipliers."""
        return self.grid.ndim + len(self.local)

    @property
    def layout(self) -> Layout:
        return Layout(self.grid.shape, seams_of(self.grid), self.fields(), self.positive_fields)

    @property
    def fixed(self) -> bool:
        """If not, it changes with the solution, and may lose its stability."""
        return True

    def multigrid_coefficients(self) -> Boxes:
        return self.coefficients

    @abc.abstractmethod
    def apply(self, x: Boxes) -> Boxes:
        """The product with the positive fields, alone or with the multipliers."""

    @abc.abstractmethod
    def nearby(self, x: Boxes) -> Boxes:
        """A product like `apply`, which couples no more than `fields` says. It is factorised."""

    @abc.abstractmethod
    def fields(self) -> tuple[Field, ...]: ...

    @abc.abstractmethod
    def balanced(self, load: Any) -> Any:
        """The part of a right-hand side, not in boxes, that the operator can meet."""


def _lengths(grid: Grid, axis: int) -> Array:
    """Each is the distance between two nodes. Beyond a side it is zero."""
    nodes, n = grid.nodes[axis], grid.shape[axis]
    k = np.arange(-1, n + 2)
    lower, upper = ends = np.array([[k, k - 1, k, k - 1], [k + 1] * 4])
    if axis in seams_of(grid):
        turns = (upper // n - lower // n).astype(nodes.dtype)
        lengths = pick(nodes, upper % n) - pick(nodes, lower % n) + turns * (nodes[-1] - nodes[0])
    else:
        lower, upper = np.clip(ends, 0, n)
        lengths = pick(nodes, upper) - pick(nodes, lower)
    lengths *= np.array([[1], [0.5]] * 2, nodes.dtype)
    inverse = (np.arange(4)[:, None] >= OVER_WIDTH) & (upper > lower)
    return jnp.where(inverse, 1 / lengths, lengths)
