"""The gradient of the displacement on quarter cells (in 3D, eighths), where any law can act on it.

A quarter takes ∂u_i/∂x_i from its cell's centre, and the slope ∂u_i/∂x_j from the node at its
corner. That alone would give a node the arithmetic mean of μ, and shear a free surface. So a node
may slip, against a spring that leaves it just the modulus that `System` gives it: the harmonic
mean, or zero on a surface. For an isotropic law the slips decouple, and MAC-E remains.

Arrays on quarters have one more axis in front, of length 2^d, or 1 if a cell's quarters agree.
"""

import math
from itertools import permutations, product
from typing import Any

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
    touching,
    volumes,
)
from jaxmac.problem.laws.matrices import Matrix
from jaxmac.scheme.cells import SLIVER_RATIO, adjacent_nodes, halves
from jaxmac.scheme.operators import mean_to_nodes
from jaxmac.scheme.supports import Supports, free_on_sides, held_on_sides

INNER = 1e-3  # the weight of an inner node, beside one on the surface, in a surface's rotation

Staggered = dict[Pair, Array]
"""Per (i, j), an array on the place (i, j). For a gradient, both (i, j) and (j, i)."""


def apart(tree: Any) -> Any:
    """Keeps XLA from fusing the work before into each use after, which can take it minutes."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


class Quarters(eqx.Module):
    grid: Grid
    solid: Array  # per cell
    volumes: Array  # of the solid in each
    held: Staggered  # per slope, from 0 to 1: whether solid or a support stands at both its ends
    guided: Staggered  # per slope: whether it runs along a side whose normal motion is prescribed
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
        pairs = list(permutations(axes, 2))
        self.held = {pair: _held(grid, weight, supports, *pair) for pair in pairs}
        self.guided = {pair: _guided(grid, self.solid, supports, *pair) for pair in pairs}
        self.carried, self.springs, self.slipping = {}, {}, {}
        for pair, modulus in moduli.items():
            mean = self.mean_at(jnp.where(weight > 0, modulus, 0)[None], pair)
            slips = carried[pair] < mean * (1 - jnp.finfo(mean.dtype).eps ** 0.5)
            share = jnp.where(slips, carried[pair] / jnp.where(slips, mean, 1), mean > 0)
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

    def gradients(self, slopes: Staggered, unknowns: Staggered, turning: bool) -> list[Matrix]:
        """∇u, and the same without the slip inside the solid, which must not change its volume.

        Unless `turning`, they are the symmetric parts. In empty space they are zero.
        """
        slipped, whole = dict(slopes), dict(slopes)
        for (i, j), shear in self.shear(slopes, unknowns).items():
            (a, first), (b, second) = self._known(slopes, i, j), self._known(slopes, j, i)
            turn = (
                self._turn(
                    first * (a - shear / 2) + second * (shear / 2 - b), first, second, (i, j)
                )
                if turning
                else 0
            )
            for nodes, strain in (
                (slipped, shear),
                (whole, shear + first * second * (a + b - shear)),
            ):
                nodes[i, j], nodes[j, i] = strain / 2 + turn, strain / 2 - turn
        return [self._on_quarters(apart(nodes)) for nodes in (slipped, whole)]

    def _on_quarters(self, nodes: Staggered) -> Matrix:
        def entry(i: int, j: int) -> Array:
            if i == j:
                return jnp.where(self.solid, nodes[i, i], 0)[None]
            parts = [neighbours(neighbours(nodes[i, j], i)[c[i]], j)[c[j]] for c in self._corners()]
            return jnp.where(self.solid[None], jnp.stack(parts), 0)

        axes = range(self.grid.ndim)
        return apart([[entry(i, j) for j in axes] for i in axes])

    def mean_at(self, values: Array, pair: Pair) -> Array:
        """Values on quarters, as a mean over the space around each point; empty space counts 0."""
        grid, (i, j), parts = self.grid, pair, jnp.unstack(apart(self.volumes * values))
        if i == j:
            return total(parts) / volumes(grid)
        around = [
            neighbours(neighbours(surrounded(grid, part, i, j), i)[1 - c[i]], j)[1 - c[j]]
            for c, part in zip(self._corners(), parts)
        ]
        sizes = [gaps(grid, a) if a in pair else spacing(grid, a, False) for a in range(grid.ndim)]
        return total(around) / math.prod(sizes[1:], start=sizes[0])

    def _known(self, slopes: Staggered, i: int, j: int) -> tuple[Array, Array]:
        """A slope, and how firmly it is held. At the end of a guide it is the next one along."""
        slope, held = slopes[i, j], self.held[i, j]
        along = lambda field: total(adjacent_nodes(self.grid, field, j))
        beyond = self.guided[i, j] & (held < 1) & (along(held) > 0)
        share = beyond / jnp.where(beyond, along(held), 1)
        return ~beyond * slope + share * along(held * slope), jnp.where(beyond, 1, held)

    def _turn(self, turns: Array, first: Array, second: Array, pair: Pair) -> Array:
        """The rotation of each node, from the sum of those that its two slopes give it.

        Along a free surface it is smoothed, and a corner takes its neighbours'. Otherwise a
        compression of 20 % would wrinkle the surface from cell to cell, and any buckle a corner.
        """
        (i, j), solid, count = pair, total(jnp.unstack(self.volumes)), first + second
        firm = first * second
        firm = jnp.maximum(firm, jnp.maximum(first * self.guided[i, j], second * self.guided[j, i]))

        def nearby(field: Array) -> Array:
            cells = total(neighbours(total(neighbours(apart((1 - firm + INNER) * field), i)), j))
            return mean_to_nodes(self.grid, solid * cells, i, j)

        own, borrowed = (
            share / jnp.where(known > 0, known, jnp.inf)
            for share, known in ((firm, count), (1 - firm, nearby(count)))
        )
        own, borrowed = apart((own, borrowed))
        return own * turns + borrowed * nearby(turns)

    def _corners(self) -> list[tuple[int, ...]]:
        return list(product((0, 1), repeat=self.grid.ndim))


def _held(grid: Grid, weight: Array, supports: Supports, i: int, j: int) -> Array:
    below, above = beside(grid, total(beside(grid, weight, i)), j, repeat=True)
    light, heavy = jnp.minimum(below, above), jnp.maximum(below, above)
    held = jnp.minimum(SLIVER_RATIO / 2 * light / jnp.where(heavy > 0, heavy, 1), 1)
    return jnp.where(free_on_sides(grid, supports, i, j), 0, held)


def _guided(grid: Grid, solid: Array, supports: Supports, i: int, j: int) -> Array:
    held = held_on_sides(grid, supports, i, i)
    return touching(grid, held, j) & ~touching(grid, touching(grid, solid, i) & ~held, j)
