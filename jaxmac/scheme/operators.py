"""The MAC-E scheme of Rui and Wang, sections 2, 3 and 5 of their paper.

Displacement component i lives on the faces normal to axis i, the normal stresses at cell centres,
and the shear stress ij where the node planes of i and j meet. The scheme is

    divergence(grid, stress(grid, strain(grid, u), lam, mu)) + force = 0.
"""

from collections.abc import Mapping
from itertools import combinations, product

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import (
    Grid,
    Pair,
    SymmetricTensor,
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
from jaxmac.storing import pointwise

Ends = tuple[ArrayLike | None, ArrayLike | None]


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


def mean_modulus(grid: Grid, mu: Array, i: int, j: int, weight: Array | None = None) -> Array:
    """μ on the shear points ij, from the four cells around each; 1 where none has any `weight`.

    Layers need the harmonic mean, but by that one soft cell would cut three stiff ones apart. So
    the cells of each diagonal act in series, and the two diagonals side by side. What that adds to
    the harmonic mean is zero for layers, and fades as any of the four cells shrinks or empties.
    """

    def around(cells: Array) -> list[Array]:
        rows = neighbours(surrounded(grid, cells, i, j), i)
        return [cell for row in rows for cell in neighbours(row, j)]

    size = jnp.broadcast_to(volumes(grid) * (1 if weight is None else weight), grid.shape)
    return _mean_of_four(around(size), around(1 / jnp.where(size > 0, mu, 1)))


@pointwise
def _mean_of_four(sizes: list[Array], compliances: list[Array]) -> Array:
    some = total(sizes) > 0
    shares = [part / jnp.where(some, total(sizes), 1) for part in sizes]
    harmonic = 1 / jnp.where(some, total(map(jnp.multiply, shares, compliances)), 1)
    a, b, c, d = (jnp.where(share > 0, part, 1) for share, part in zip(shares, compliances))
    first, second = 2 / (a + d), 2 / (b + c)
    least = jnp.minimum(jnp.minimum(*shares[:2]), jnp.minimum(*shares[2:]))
    return harmonic + 2 * least * (first - second) ** 2 / (first + second)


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

    `shear_mu[i, j]` is μ on the points of the shear stress ij. By default it is a mean of the
    cells around each point that is exact for layers.
    """
    pairs = shear_pairs(grid.ndim)
    if shear_mu is None:
        cells = jnp.broadcast_to(jnp.asarray(mu), grid.shape)
        shear_mu = {pair: mean_modulus(grid, cells, *pair) for pair in pairs}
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
