"""The gradient of the displacement on quarter cells (in 3D, eighths), where any law can act on it.

A quarter takes ∂u_i/∂x_i from its cell's centre, and the slope ∂u_i/∂x_j from the node at its
corner. That alone would give a node the arithmetic mean of μ, and shear a free surface. So a node
may slip, against a spring that leaves it just the modulus that `System` gives it: the harmonic
mean, or zero on a surface. For an isotropic law the slips decouple, and MAC-E remains.

Arrays on quarters have one more axis in front, of length 2^d, or 1 if a cell's quarters agree.
"""

import math
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Pair,
    beside,
    gaps,
    layer,
    neighbours,
    on_layer,
    seams_of,
    spacing,
    surrounded,
    total,
    volumes,
)
from jaxmac.problem.laws.matrices import Matrix
from jaxmac.scheme.cells import SLIVER_RATIO, halves
from jaxmac.scheme.operators import mean_to_nodes
from jaxmac.scheme.supports import Supports, free_on_sides

Staggered = dict[Pair, Array]
"""Per (i, j), an array on the place (i, j). For a gradient, both (i, j) and (j, i)."""


class Quarters(eqx.Module):
    grid: Grid
    solid: Array  # per cell
    volumes: Array  # of the solid in each
    held: Staggered  # per slope, from 0 to 1: whether solid or a support stands at both its ends
    carried: Staggered  # per node: the share of its shear strain that is no slip
    springs: Staggered  # per node: the spring's modulus, or 0 where it cannot slip
    slipping: Staggered  # per node: the stiffness of its own unknown, or 0 where there is none

    def __init__(
        self,
        grid: Grid,
        weight: Array,
        fraction: Array | None,
        supports: Supports,
        moduli: Staggered,
        carried: Staggered,
    ):
        """`moduli` are the cells' shear moduli, and `carried` those that the nodes should have."""
        self.grid, self.solid, axes = grid, weight > 0, range(grid.ndim)
        widths = [
            (spacing(grid, a, False) / 2,) * 2 if fraction is None else halves(grid, fraction, a)
            for a in axes
        ]
        self.volumes = jnp.stack(
            [math.prod((widths[a][c[a]] for a in axes), start=weight) for c in self._corners()]
        )
        self.held = {
            (i, j): _held(grid, weight, supports, i, j) for i in axes for j in axes if i != j
        }
        self.carried, self.springs, self.slipping = {}, {}, {}
        for pair, modulus in moduli.items():
            mean = self.mean_at(jnp.where(weight > 0, modulus, 0)[None], pair)
            slips = carried[pair] < mean * (1 - jnp.finfo(mean.dtype).eps ** 0.5)
            share = jnp.where(slips, carried[pair] / jnp.where(slips, mean, 1), 1)
            whole = jnp.where(slips, mean / jnp.where(slips, 1 - share, 1), 0)
            for axis in set(pair) & set(seams_of(grid)):
                slips &= ~on_layer(slips.shape, axis, 1)
            self.carried[pair], self.springs[pair] = share, share * whole
            self.slipping[pair] = jnp.where(slips, whole * volumes(grid, pair), 0)

    def shear(self, slopes: Staggered, unknowns: Staggered) -> Staggered:
        """The engineering shear strain that the solid takes at each node."""
        result = {}
        for (i, j), unknown in unknowns.items():
            unknown = jnp.where(self.slipping[i, j] > 0, unknown, 0)
            for axis in {i, j} & set(seams_of(self.grid)):
                last = on_layer(unknown.shape, axis, 1)
                unknown = jnp.where(last, layer(unknown, axis, 0), unknown)
            result[i, j] = self.carried[i, j] * (slopes[i, j] + slopes[j, i]) + unknown
        return result

    def unslipped(self, slopes: Staggered, shear: Staggered) -> Staggered:
        """The same without the slip inside the solid, which must not change a cell's volume."""
        return {
            (i, j): s + self.held[i, j] * self.held[j, i] * (slopes[i, j] + slopes[j, i] - s)
            for (i, j), s in shear.items()
        }

    def gradient(self, slopes: Staggered, shear: Staggered, turning: bool) -> Matrix:
        """∇u on the quarters; unless `turning`, its symmetric part. It is zero in empty space."""
        nodes = dict(slopes)
        for (i, j), strain in shear.items():
            turn = self._turn(slopes, strain, i, j) if turning else 0
            nodes[i, j], nodes[j, i] = strain / 2 + turn, strain / 2 - turn

        def on_quarters(i: int, j: int) -> Array:
            if i == j:
                return jnp.where(self.solid, nodes[i, i], 0)[None]
            parts = [neighbours(neighbours(nodes[i, j], i)[c[i]], j)[c[j]] for c in self._corners()]
            return jnp.where(self.solid[None], jnp.stack(parts), 0)

        axes = range(self.grid.ndim)
        return [[on_quarters(i, j) for j in axes] for i in axes]

    def mean_at(self, values: Array, pair: Pair) -> Array:
        """Values on quarters, as a mean over the space around each point; empty space counts 0."""
        grid, (i, j), parts = self.grid, pair, jnp.unstack(self.volumes * values)
        if i == j:
            return total(parts) / volumes(grid)
        around = [
            neighbours(neighbours(surrounded(grid, part, i, j), i)[1 - c[i]], j)[1 - c[j]]
            for c, part in zip(self._corners(), parts)
        ]
        sizes = [gaps(grid, a) if a in pair else spacing(grid, a, False) for a in range(grid.ndim)]
        return total(around) / math.prod(sizes[1:], start=sizes[0])

    def _turn(self, slopes: Staggered, shear: Array, i: int, j: int) -> Array:
        """The rotation at each node, from the slopes that are held. A corner has its neighbours'.

        If it were free to turn, a corner would buckle under any pressure.
        """
        first, second = self.held[i, j], self.held[j, i]
        turn = first * (slopes[i, j] - shear / 2) + second * (shear / 2 - slopes[j, i])
        solid = total(jnp.unstack(self.volumes))

        def nearby(field: Array) -> Array:
            cells = total(neighbours(total(neighbours(field, i)), j))
            return mean_to_nodes(self.grid, solid * cells, i, j)

        loose, known = (1 - first) * (1 - second), nearby(first + second)
        borrowed = loose / jnp.where(known > 0, known, jnp.inf)
        own = 1 / (first + second + loose)
        return jax.lax.optimization_barrier((turn + borrowed * nearby(turn)) * own)

    def _corners(self) -> list[tuple[int, ...]]:
        return list(product((0, 1), repeat=self.grid.ndim))


def _held(grid: Grid, weight: Array, supports: Supports, i: int, j: int) -> Array:
    below, above = beside(grid, total(beside(grid, weight, i)), j, repeat=True)
    light, heavy = jnp.minimum(below, above), jnp.maximum(below, above)
    held = jnp.minimum(SLIVER_RATIO / 2 * light / jnp.where(heavy > 0, heavy, 1), 1)
    return jnp.where(free_on_sides(grid, supports, i, j), 0, held)
