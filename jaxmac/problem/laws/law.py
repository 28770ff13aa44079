"""What the scheme asks of a law."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, Pair
from jaxmac.problem.laws.matrices import Matrix
from jaxmac.problem.material import Material, needs_pressure


class AtRest(NamedTuple):
    """A law at small strain."""

    material: Material  # an isotropic one like it, which sets the units and preconditions
    shear: dict[Pair, Array]  # the shear moduli, where they are not that material's μ
    stable: Array | None  # per cell, unless that material tells


class Law(eqx.Module):
    finite: ClassVar[bool] = True  # whether it holds at finite strain

    @abc.abstractmethod
    def density(self, gradient: Matrix) -> Array:
        """The energy per volume, cell by cell.

        At finite strain `gradient` is F, and else the strain. In 2D it is 2 × 2.
        """

    @abc.abstractmethod
    def at_rest(self, grid: Grid) -> AtRest:
        """Raises ValueError if the law does not fit the grid."""

    @property
    def volumetric(self) -> bool:
        """Whether the scheme adds λ/2 `dilation`² to `density`, with the λ of `at_rest`."""
        return False

    def dilation(self, J: Array) -> Array:
        """The measure of the change of volume that the pressure goes with."""
        return jnp.log(J)

    def needs_pressure(self, at_rest: Material) -> bool | None:
        """Whether that λ is large, or None if only the running program can tell."""
        return self.volumetric and needs_pressure(at_rest)

    def thickness(self, F: Matrix) -> Array | float:
        """The stretch across a sheet in plane stress."""
        return 1.0

    def on(self, grid: Grid) -> Self:
        """The law, with whatever only its grid can settle."""
        return self

    def varying(self) -> list[bool]:
        """Per leaf, whether it has the cells' axes in front."""
        return [leaf.ndim > 0 for leaf in jax.tree.leaves(self)]

    def changed(self, change: Callable[[Array], Array]) -> Self:
        """The law with a change to each of those leaves."""
        leaves, structure = jax.tree.flatten(self)
        changed = [change(leaf) if varies else leaf for leaf, varies in zip(leaves, self.varying())]
        return jax.tree.unflatten(structure, changed)
