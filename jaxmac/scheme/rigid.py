"""The rigid motions that a boundary leaves free."""

from functools import partial, reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import (
    Grid,
    SideKey,
    Vector,
    contract,
    coordinates,
    seams_of,
    side_coordinates,
    total,
)
from jaxmac.scheme.operators import shear_pairs


class RigidMotions(eqx.Module):
    """A rigid motion is a short vector: the translations, then the rotations."""

    grid: Grid
    mass: Vector
    free: Array  # its columns span the free motions
    inverse_inertia: Array  # on the free motions, and zero on the others

    def __init__(self, grid: Grid, mass: Vector, held: dict[SideKey, Array]):
        self.grid, self.mass = grid, mass
        inertia = total(_gram(grid, coordinates(grid, (i,)), i, m) for i, m in enumerate(mass))
        # A seam stops every rotation that turns it.
        turned = [not set(pair).isdisjoint(seams_of(grid)) for pair in shear_pairs(grid.ndim)]
        grip = jnp.asarray(np.diag([False] * grid.ndim + turned), inertia.dtype)
        for (axis, end, i), mask in held.items():
            grip += _gram(grid, side_coordinates(grid, axis, end, (i,)), i, mask)
        self.free, unused = _null_space(grip)
        reduced = _product(self.free.T, inertia, self.free) + jnp.diag(unused)
        self.inverse_inertia = _product(self.free, jnp.linalg.solve(reduced, self.free.T))

    def balanced(self, load: Vector) -> Vector:
        """The load less the inertia of the motion that it would cause."""
        return tuple(f - m * a for f, m, a in zip(load, self.mass, self._response(load)))

    def removed_from(self, u: Vector) -> Vector:
        """The displacement less its least-squares free rigid motion."""
        momentum = tuple(map(jnp.multiply, self.mass, u))
        return tuple(map(jnp.subtract, u, self._response(momentum)))

    def imbalance(self, load: Vector) -> Array:
        """From 0 for loads that cancel to 1 for loads that all push the same way."""
        motion = self._response(load)
        work = [f * a for f, a in zip(load, motion)]
        # Loads at right angles to the free motions do work by round-off alone.
        size = sum(jnp.sum(jnp.abs(f)) for f in load) * sum(jnp.abs(a).max() for a in motion)
        gross = sum(jnp.sum(jnp.abs(w)) for w in work) + 1e-3 * size
        return jnp.abs(sum(map(jnp.sum, work))) / jnp.where(gross > 0, gross, 1)

    def _response(self, load: Vector) -> Vector:
        patterns = _patterns(self.grid.ndim).astype(self.free.dtype)
        powers = [_powers(self.grid, coordinates(self.grid, (i,))) for i in range(len(load))]
        moments = jnp.stack([contract([p.T for p in ps], f) for ps, f in zip(powers, load)])
        motion = _product(self.inverse_inertia, _product(patterns, moments, axes=moments.ndim))
        return tuple(map(contract, powers, _product(motion, patterns)))


def _patterns(ndim: int) -> np.ndarray:
    """Per motion and component, the coefficient of each product of 1 or x, 1 or y, 1 or z."""
    pairs = shear_pairs(ndim)
    patterns = np.zeros((ndim + len(pairs), ndim) + (2,) * ndim)
    step = np.eye(ndim, dtype=int)
    for i in range(ndim):
        patterns[i, i].flat[0] = 1
    for k, (i, j) in enumerate(pairs, start=ndim):
        patterns[k, i, *step[j]], patterns[k, j, *step[i]] = -1, 1
    return patterns


def _powers(grid: Grid, lines: list[Array], count: int = 2) -> list[Array]:
    """Per axis, the columns 1, x, ..., with x measured from the middle of the grid."""
    centred = [x - (nodes[0] + nodes[-1]) / 2 for x, nodes in zip(lines, grid.nodes)]
    return [jnp.stack([x**k for k in range(count)], axis=1) for x in centred]


def _gram(grid: Grid, lines: list[Array], i: int, weights: Array) -> Array:
    """The weighted sums of the products of component i of every two motions."""
    ndim, dtype = grid.ndim, grid.nodes[0].dtype
    moments = contract([p.T for p in _powers(grid, lines, 3)], weights.astype(dtype))
    patterns = _patterns(ndim)[:, i]
    products = np.zeros((len(patterns),) * 2 + (3,) * ndim, dtype)
    for a, *first in np.argwhere(patterns):
        for b, *second in np.argwhere(patterns):
            products[a, b, *np.add(first, second)] += patterns[a, *first] * patterns[b, *second]
    return _product(products, moments, axes=ndim)


def _null_space(matrix: Array) -> tuple[Array, Array]:
    """Columns that span the null space, filled up with zero columns, and a mask of the latter.

    `eigh` has no derivative at repeated eigenvalues, so a linear solve makes the columns follow
    the matrix.
    """
    diagonal = jnp.diag(jax.lax.stop_gradient(matrix))
    size = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    matrix /= jnp.outer(size, size)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    unused = values > 50 * jnp.finfo(values.dtype).eps
    null, rest = vectors * ~unused[None], vectors * unused[None]
    rows = _product(rest.T, matrix)
    drift = jnp.linalg.solve(_product(rows, rest) + jnp.diag(~unused), _product(rows, null))
    return (null - _product(rest, drift)) / size[:, None], unused


def _product(*factors: Array | np.ndarray, axes: int = 1) -> Array:
    """An accelerator would round the factors to half their digits, and lose the null space."""
    return jnp.asarray(reduce(partial(jnp.tensordot, axes=axes, precision="highest"), factors))
