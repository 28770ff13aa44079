"""Rotations on the nodes, which matter at finite strain."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, Pair, Staggered, beside, neighbours, total, touching
from jaxmac.scheme.cells import SLIVER_RATIO, adjacent_nodes
from jaxmac.scheme.operators import mean_to_nodes
from jaxmac.scheme.supports import Supports, free_on_sides, held_on_sides
from jaxmac.storing import apart

INNER = 1e-3  # the weight of an inner node, beside one on the surface, in a surface's rotation


class Turning(eqx.Module):
    """The rotation of the nodes ij, from those of their two slopes that can be trusted.

    Along a free surface it is smoothed twice, and a corner takes its neighbours'. Otherwise 20 % of
    compression would wrinkle the surface from cell to cell, and any would buckle a corner.
    """

    grid: Grid
    pair: Pair = eqx.field(static=True)
    weight: Array  # per cell
    held: list[Array]  # per slope, from 0 to 1: whether solid or a support stands at both its ends
    beyond: list[Array]  # per slope: 1 at the end of a held side, where it is the next one along
    prescribed: Array  # the nodes both of whose slopes run along held sides
    surface: Array
    own: Array
    borrowed: Array

    def __init__(self, grid: Grid, weight: Array, supports: Supports, pair: Pair):
        self.grid, self.pair, self.weight, self.held, self.beyond = grid, pair, weight, [], []
        guided = []
        for i, j in (pair, pair[::-1]):
            held, guide = (
                _held(grid, weight, supports, i, j),
                _guided(grid, weight > 0, supports, i, j),
            )
            self.beyond.append(
                guide & (held < 1) & (total(adjacent_nodes(grid, guide & (held == 1), j)))
            )
            self.held.append(jnp.where(self.beyond[-1], 1, held))
            guided.append(guide * self.held[-1])
        self.prescribed = guided[0] * guided[1] == 1
        firm = jnp.maximum(jnp.multiply(*self.held), jnp.maximum(*guided))
        self.surface, count = 1 - firm + total(self.beyond) + INNER, total(self.held)
        self.own, self.borrowed = (
            share / jnp.where(known > 0, known, jnp.inf)
            for share, known in ((firm, count), (1 - firm, self._nearby(count)))
        )

    @property
    def known(self) -> Array:
        """The weight of a node's rotation without smoothing. On the surface it is a last resort."""
        return total(self.held) * (self.own + INNER)

    def __call__(self, slopes: Staggered, shear: Array, smooth: bool) -> tuple[Array, Array]:
        """The rotation, and the shear strain with its `prescribed` values."""
        (first, second), (i, j) = self.held, self.pair
        a, b = map(self._slope, (slopes[i, j], slopes[j, i]), (j, i), self.held, self.beyond)
        shear = jnp.where(self.prescribed, a + b, shear)
        turns = apart(first * (a - shear / 2) + second * (shear / 2 - b))
        if not smooth:
            return turns / jnp.where(first + second > 0, first + second, 1), shear
        smoothed = lambda turns: apart(self.own * turns + self.borrowed * self._nearby(turns))
        return smoothed((first + second) * smoothed(turns)), shear

    def _slope(self, slope: Array, axis: int, held: Array, beyond: Array) -> Array:
        inner = jnp.where(beyond | (held < 1), 0, slope)
        return jnp.where(beyond, total(adjacent_nodes(self.grid, inner, axis)), slope)

    def _nearby(self, field: Array) -> Array:
        i, j = self.pair
        cells = total(neighbours(total(neighbours(self.surface * field, i)), j))
        return mean_to_nodes(self.grid, self.weight * cells, i, j)


def _held(grid: Grid, weight: Array, supports: Supports, i: int, j: int) -> Array:
    below, above = beside(grid, total(beside(grid, weight, i)), j, repeat=True)
    light, heavy = jnp.minimum(below, above), jnp.maximum(below, above)
    held = jnp.minimum(SLIVER_RATIO / 2 * light / jnp.where(heavy > 0, heavy, 1), 1)
    return jnp.where(free_on_sides(grid, supports, i, j), 0, held)


def _guided(grid: Grid, solid: Array, supports: Supports, i: int, j: int) -> Array:
    """The nodes at which ∂u_i/∂x_j runs along a side that prescribes u_i."""
    held = held_on_sides(grid, supports, i, i)
    return touching(grid, held, j) & ~touching(grid, touching(grid, solid, i) & ~held, j)
