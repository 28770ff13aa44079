"""The MAC-E scheme of Rui and Wang, sections 2, 3 and 5 of their paper.

Displacement component i lives on the faces normal to axis i, the normal stresses at cell centres,
and the shear stress ij where the node planes of i and j meet. The scheme is

    divergence(grid, stress(grid, strain(grid, u), lam, mu)) + force = 0.
"""

from collections.abc import Mapping
from itertools import combinations, product

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import (
    Grid,
    Pair,
    Vector,
    gaps,
    neighbours,
    on_layer,
    place_of,
    spacing,
    surrounded,
    total,
    volumes,
)

Ends = tuple[ArrayLike | None, ArrayLike | None]


class SymmetricTensor(eqx.Module):
    """A strain or a stress. `tensor[i, j]` and `tensor[j, i]` are the same array."""

    components: dict[Pair, Array]
    """The arrays, keyed by (i, j) with i ≤ j."""

    def __getitem__(self, index: Pair) -> Array:
        return self.components[min(index), max(index)]

    def trace(self) -> Array:
        """The sum of the normal components, per cell."""
        return total(value for (i, j), value in self.components.items() if i == j)


def diff_to_centres(grid: Grid, field: Array, axis: int) -> Array:
    """The paper's d: the derivative along `axis`, from its n + 1 nodes to its n centres."""
    _expect_length(field, axis, grid.shape[axis] + 1)
    lower, upper = neighbours(field, axis)
    return (upper - lower) * (1 / spacing(grid, axis, on_nodes=False))


def diff_to_nodes(grid: Grid, field: Array, axis: int, ends: Ends = (None, None)) -> Array:
    """The paper's D: the derivative along `axis`, from its n centres to its n + 1 nodes.

    `ends` are the field's values on the lower and the upper side, each a number or an array one
    entry thick along `axis`. None stands for zero.
    """
    _expect_length(field, axis, grid.shape[axis])
    field = surrounded(grid, field, axis)
    for end, value in enumerate(ends):
        if value is not None:
            field = jnp.where(on_layer(field.shape, axis, end), value, field)
    lower, upper = neighbours(field, axis)
    return (upper - lower) * (1 / gaps(grid, axis))


def mean_to_nodes(grid: Grid, field: Array, *axes: int) -> Array:
    """The mean of the cells that meet at each node of the given axes, weighted by volume."""
    field = surrounded(grid, field, *axes)
    for axis in axes:
        lower, upper = neighbours(field * surrounded(grid, spacing(grid, axis, False), axis), axis)
        field = (lower + upper) * (0.5 / gaps(grid, axis))
    return field


def gradient(grid: Grid, u: Vector, ends: Mapping[Pair, Ends] | None = None) -> dict[Pair, Array]:
    """Entry (i, j) is ∂u_i/∂x_j. The arguments are those of `strain`."""
    return {
        (i, j): diff_to_centres(grid, u[i], i)
        if i == j
        else diff_to_nodes(grid, u[i], j, (ends or {}).get((i, j), (None, None)))
        for i, j in product(range(grid.ndim), repeat=2)
    }


def strain(grid: Grid, u: Vector, ends: Mapping[Pair, Ends] | None = None) -> SymmetricTensor:
    """The strain of a displacement. `ends[i, j]` holds u[i] on the two sides normal to axis j.

    Ends that are not given are zero, as in the paper.
    """
    slopes = gradient(grid, u, ends)
    normal = {(i, i): slopes[i, i] for i in range(grid.ndim)}
    shear = {(i, j): (slopes[i, j] + slopes[j, i]) / 2 for i, j in shear_pairs(grid.ndim)}
    return SymmetricTensor(normal | shear)


def stress(
    grid: Grid,
    strain: SymmetricTensor,
    lam: ArrayLike,
    mu: ArrayLike,
    shear_mu: Mapping[Pair, Array] | None = None,
) -> SymmetricTensor:
    """Hooke's law, σ = 2μ ε + λ tr(ε) I, with λ and μ as numbers or per cell.

    `shear_mu[i, j]` is μ on the points of the shear stress ij. By default it is the harmonic mean
    of the cells around each point, which is exact for layers.
    """
    pairs = shear_pairs(grid.ndim)
    if shear_mu is None:
        compliance = jnp.broadcast_to(1 / jnp.asarray(mu), grid.shape)
        shear_mu = {pair: 1 / mean_to_nodes(grid, compliance, *pair) for pair in pairs}
    normal = {(i, i): 2 * mu * strain[i, i] + lam * strain.trace() for i in range(grid.ndim)}
    return SymmetricTensor(normal | {pair: 2 * shear_mu[pair] * strain[pair] for pair in pairs})


def divergence(grid: Grid, stress: SymmetricTensor) -> Vector:
    """The divergence of a stress, on the faces.

    A face on the boundary closes half a cell, with no normal stress on its outer side.
    """
    axes = range(grid.ndim)
    return tuple(
        diff_to_nodes(grid, stress[i, i], i)
        + sum(diff_to_centres(grid, stress[i, j], j) for j in axes if j != i)
        for i in axes
    )


def inner(grid: Grid, a: Array, b: Array) -> Array:
    """The paper's inner product of two fields. Their shape tells which: M, T, TM, MT and so on."""
    if a.shape != b.shape:
        raise ValueError(f"Fields of shapes {a.shape} and {b.shape} live on different points.")
    return jnp.sum(volumes(grid, place_of(grid, a)) * a * b)


def norm(grid: Grid, field: Array) -> Array:
    """The discrete L2 norm that belongs to `inner`; of a complex field, that of its modulus."""
    return jnp.sqrt(inner(grid, jnp.conj(field), field).real)


def shear_pairs(ndim: int) -> list[Pair]:
    return list(combinations(range(ndim), 2))


def _expect_length(field: Array, axis: int, length: int) -> None:
    if field.shape[axis] != length:
        raise ValueError(f"Expected {length} entries along axis {axis}, not shape {field.shape}.")
