"""The gradient of the displacement in each cell, where any law can act on it.

∂u_i/∂x_i lies at the cell's centre, and the slopes ∂u_i/∂x_j on the nodes at its corners. The cell
takes their mean, and their scatter about it. That alone would give a node the arithmetic mean of μ,
and shear a free surface. So a node may slip, against a spring that leaves it just the modulus that
`System` gives it. For an isotropic law the slips decouple, and MAC-E remains.
"""

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Pair,
    Staggered,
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
from jaxmac.scheme.turning import Turning
from jaxmac.storing import apart

CORNERS = list(product((0, 1), repeat=2))


class Gradient(NamedTuple):
    """Per cell, and zero in empty space. For a linear law it is symmetric."""

    mean: Matrix
    variance: Staggered  # of the shear strain ij among the cell's corners
    covariance: Staggered  # of the slopes ij and ji; only at finite strain


class Gradients(eqx.Module):
    grid: Grid
    weight: Array  # per cell
    shares: dict[Pair, list[Array]]  # of each corner in its cell's solid
    turnings: dict[Pair, Turning]  # only at finite strain
    carried: Staggered  # per node: the share of its shear strain that is no slip
    springs: Staggered  # per node: the spring's modulus, or 0 where it cannot slip
    slipping: Staggered  # per node: the stiffness of its own unknown, or 0 where there is none

    def __init__(
        self,
        grid: Grid,
        weight: Array,
        fraction: Array | None,
        turnings: dict[Pair, Turning],
        moduli: Staggered,
        carried: Staggered,
    ):
        """`moduli` are the cells' shear moduli, and `carried` those that the nodes should have."""
        self.grid, self.weight, self.turnings = grid, weight, turnings
        self.shares = {pair: _shares(grid, weight, fraction, pair) for pair in moduli}
        self.carried, self.springs, self.slipping = {}, {}, {}
        for pair, modulus in moduli.items():
            mean = apart(self.on_nodes(modulus, pair))
            slips = carried[pair] < mean * (1 - jnp.finfo(mean.dtype).eps ** 0.5)
            share = jnp.where(slips, carried[pair] / jnp.where(slips, mean, 1), mean > 0)
            whole = jnp.where(slips, mean / jnp.where(slips, 1 - share, 1), 0)
            for axis in set(pair) & set(seams_of(grid)):
                slips &= ~on_layer(slips.shape, axis, 1)
            if turnings:
                slips &= ~turnings[pair].prescribed
            self.carried[pair], self.springs[pair] = apart((share, share * whole))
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
        return apart(result)

    @partial(jax.jit, static_argnames="smooth")  # a solve traces it many times over
    def __call__(self, slopes: Staggered, shear: Staggered, smooth: bool = True) -> Gradient:
        axes, variance, covariance = range(self.grid.ndim), {}, {}
        H = {(i, i): jnp.where(self.weight > 0, slopes[i, i], 0) for i in axes}
        for pair, strain in shear.items():
            turn: Array | float = 0.0
            if self.turnings:
                turns, strain = self.turnings[pair](slopes, strain, smooth)
                known = None if smooth else self.turnings[pair].known
                turn, scatter = self._moments(turns, pair, known)
            mean, variance[pair] = self._moments(strain, pair)
            H[pair], H[pair[::-1]] = mean / 2 + turn, mean / 2 - turn
            if self.turnings:
                covariance[pair] = variance[pair] / 4 - scatter
        return apart(Gradient([[H[i, j] for j in axes] for i in axes], variance, covariance))

    def on_nodes(self, cells: Array, pair: Pair) -> Array:
        """The mean over the space around each point of a place, in which empty space counts 0."""
        grid, (i, j) = self.grid, pair
        if i == j:
            return self.weight * cells
        parts = [share * self.weight * volumes(grid) * cells for share in self.shares[pair]]
        around = [
            neighbours(neighbours(surrounded(grid, part, i, j), i)[1 - a], j)[1 - b]
            for (a, b), part in zip(CORNERS, parts)
        ]
        sizes = [gaps(grid, a) if a in pair else spacing(grid, a, False) for a in range(grid.ndim)]
        return total(around) / math.prod(sizes[1:], start=sizes[0])

    def _moments(self, nodes: Array, pair: Pair, known: Array | None = None) -> tuple[Array, Array]:
        """The mean and the variance over each cell's corners, or over those that are known."""

        def corners(field: Array) -> list[Array]:
            return [c for half in neighbours(field, pair[0]) for c in neighbours(half, pair[1])]

        shares = self.shares[pair]
        if known is not None:
            shares = list(map(jnp.multiply, shares, corners(known)))
            shares = [share / jnp.where(total(shares) > 0, total(shares), 1) for share in shares]
        mean = lambda field: total(map(jnp.multiply, shares, corners(field)))
        return (first := mean(nodes)), mean(nodes**2) - first**2


def _shares(grid: Grid, weight: Array, fraction: Array | None, pair: Pair) -> list[Array]:
    if fraction is None:
        return [jnp.where(weight > 0, jnp.asarray(0.25, weight.dtype), 0)] * 4
    first, second = (halves(grid, fraction, axis) for axis in pair)
    area = spacing(grid, pair[0], False) * spacing(grid, pair[1], False)
    return [jnp.where(weight > 0, first[a] * second[b] / area, 0) for a, b in CORNERS]
