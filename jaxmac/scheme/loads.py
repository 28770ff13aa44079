"""Applied loads, as forces on faces."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Pair,
    Vector,
    adjacent,
    beside,
    gaps,
    neighbours,
    on_layer,
    padded,
    shape_at,
    total,
    volumes,
)
from jaxmac.scheme.cells import shear_weight
from jaxmac.scheme.interpolation import Probe
from jaxmac.scheme.operators import diff_to_centres, mean_to_nodes
from jaxmac.scheme.supports import PerArea, Supports, free_on_sides

OUTWARD = (-1, 1)


class Loading(eqx.Module):
    """What acts on a body."""

    solid: Array  # the scalar true if there are no holes
    fraction: Array | None
    supports: Supports
    tractions: PerArea
    force: Vector | None
    others: list[Vector]  # forces that are on faces already

    def shear(self, grid: Grid) -> dict[Pair, Array]:
        """The shear stress that tractions prescribe; entry (i, j) is the one that acts on u[i].

        (i, j) and (j, i) differ only where two sides meet and ask for different values. There each
        side keeps its own, so that its total force is exact.
        """

        def prescribed(i: int, j: int) -> Array:
            shape = shape_at(grid, (i, j))
            stress = jnp.zeros(shape, grid.nodes[0].dtype)
            for end in (0, 1):
                if (traction := self.tractions.get((j, end, i))) is not None:
                    stress += jnp.where(on_layer(shape, j, end), OUTWARD[end] * traction, 0)
            return stress

        def acting(i: int, j: int) -> Array:
            other = jnp.where(free_on_sides(grid, self.supports, j, i), prescribed(j, i), 0)
            if self.solid.ndim:  # none acts on the surface of a hole
                filled = self._filled().astype(grid.nodes[0].dtype)
                share = mean_to_nodes(grid, filled, i, j)
                other *= shear_weight(grid, filled, i, j) / jnp.where(share > 0, share, 1)
            return jnp.where(free_on_sides(grid, self.supports, i, j), prescribed(i, j), other)

        loaded = {pair for j, _, i in self.tractions if i != j for pair in ((i, j), (j, i))}
        return {pair: acting(*pair) for pair in sorted(loaded)}

    def applied(self, grid: Grid) -> Vector:
        """The force on each face."""
        result, shear = [], self.shear(grid)
        for i, volume in enumerate(self.mass(grid)):
            force = volume * (0 if self.force is None else jnp.where(volume > 0, self.force[i], 0))
            for end in (0, 1):
                if (i, end, i) in self.tractions:
                    push = volumes(grid, without=i) * self.tractions[i, end, i]
                    force += jnp.where(on_layer(force.shape, i, end), push, 0)
            for j in range(grid.ndim):
                if (i, j) in shear:
                    force += volumes(grid, (i,)) * diff_to_centres(grid, shear[i, j], j)
            result.append(total([force, *(other[i] for other in self.others)]))
        return tuple(result)

    def mass(self, grid: Grid) -> Vector:
        """The volume of solid that each face stands for."""
        axes = range(grid.ndim)
        if not self.solid.ndim:
            return tuple(volumes(grid, (i,)) for i in axes)
        cells = self._filled() * volumes(grid)
        return tuple(total(neighbours(padded(cells, i), i)) / 2 for i in axes)

    def _filled(self) -> Array:
        return self.solid if self.fraction is None else self.fraction


def mean_shear(shear: dict[Pair, Array], i: int, j: int) -> Array | float:
    """What a solution reports as the prescribed part of the shear stress."""
    return (shear[i, j] + shear[j, i]) / 2 if (i, j) in shear else 0.0


def point_forces(probe: Probe, forces: Array) -> Vector:
    """The transpose of interpolation, which keeps each force and its moment."""

    def shared(i: int) -> Array:
        faces = jnp.zeros(shape_at(probe.grid, (i,)), forces.dtype)
        return jax.vjp(probe.read, faces)[1](forces[:, i])[0]

    return tuple(map(shared, range(probe.grid.ndim)))


def hole_forces(grid: Grid, pressure: Array, filled: Array, weight: Array) -> Vector:
    """A pressure pushes wherever the weight changes, so that it can balance a uniform stress."""
    void = 1 - filled
    if pressure.ndim:  # the weight also changes in the full cells beside cut ones
        given = jnp.where(void > 0, pressure, 0)
        near = [
            total(side for a in range(grid.ndim) for side in adjacent(grid, field, a))
            for field in (void * given, void)
        ]
        pressure = jnp.where(void > 0, given, _ratio(*near))

    def on_faces(i: int) -> Array:
        below, above = beside(grid, weight, i, repeat=True)
        value = pressure
        if pressure.ndim:
            shares = jnp.abs(1 - below), jnp.abs(1 - above)
            values = map(jnp.multiply, shares, beside(grid, pressure, i, repeat=True))
            value = _ratio(total(values), total(shares))
        return volumes(grid, (i,)) * value * (above - below) / gaps(grid, i)

    return tuple(map(on_faces, range(grid.ndim)))


def _ratio(above: Array, below: Array) -> Array:
    return above / jnp.where(below > 0, below, 1)
