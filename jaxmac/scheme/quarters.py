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
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Pair,
    Staggered,
    apart,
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
from jaxmac.scheme.cells import halves
from jaxmac.scheme.supports import Supports
from jaxmac.scheme.turning import Turning


class Quarters(eqx.Module):
    grid: Grid
    solid: Array  # per cell
    volumes: Array  # of the solid in each
    turnings: dict[Pair, Turning]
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
        self.turnings = {pair: Turning(grid, weight, supports, pair) for pair in moduli}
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
            turn, unslipped = self.turnings[i, j](slopes, shear)
            turn = turn if turning else 0
            for nodes, strain in (slipped, shear), (whole, unslipped):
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

    def _corners(self) -> list[tuple[int, ...]]:
        return list(product((0, 1), repeat=self.grid.ndim))
