"""Cholesky's factorisation of a narrow 2D grid, one line of unknowns after another.

If a line couples only with the next, the operator is block tridiagonal: D on its diagonal, and a
banded B below. Eliminating the lines before leaves each with S = D − B S⁻¹ Bᵀ = L Lᵀ, and L⁻¹ is
kept. On a wide grid that is more work than nested dissection, but one loop compiles far sooner.
"""

from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import dynamic_index_in_dim, dynamic_slice_in_dim, dynamic_update_slice
from jax.lax.linalg import cholesky, triangular_solve

from jaxmac.grid import padded, total
from jaxmac.linear.dissection import Layout
from jaxmac.linear.factors import one_at_a_time, raised
from jaxmac.linear.vectors import Fields, Operator
from jaxmac.storing import apart

WIDEST = 50  # cells across
NEAR = 3  # an unknown's neighbours along an axis, with itself


def are_narrow(layout: Layout) -> bool:
    near = all(layout.period(field, axis) == NEAR for field in layout.fields for axis in (0, 1))
    return near and not layout.seams and not layout.constrained and min(layout.cells) <= WIDEST


class Lines(eqx.Module):
    """The inverse of a real operator, as `Factors` is."""

    bands: Array  # [line, neighbour line, neighbour along it, its field, own field, point]
    inverses: Array  # per line, L⁻ᵀ
    axis: int = eqx.field(static=True)  # from line to line

    def __init__(self, apply: Operator, layout: Layout, shift: float, dtype: np.dtype):
        self.axis = int(layout.cells[1] > layout.cells[0])
        self.bands = apart(_bands(apply, layout.box, self.axis, dtype))
        fields, points = self.bands.shape[-2:]
        eye = np.eye(fields * points, dtype=dtype)
        columns = lambda matrix: padded(matrix.reshape(fields, points, -1), 1)

        def eliminate(before: Array, bands: Array) -> tuple[Array, Array]:
            V, D = map(_banded, bands, (columns(before), columns(eye)))
            D = jnp.where((eye > 0) & (D == 0), 1, raised(D, shift))
            # LAPACK's columns are these arrays' rows, so it gets their transposes without a copy.
            L = cholesky((D - jnp.dot(V, V.T, precision="highest")).T, symmetrize_input=False)
            inverse = triangular_solve(L, eye, left_side=True, lower=True).T
            return inverse, inverse

        factorise = lambda bands: jax.lax.scan(eliminate, jnp.zeros_like(eye), bands)[1]
        self.inverses = one_at_a_time(factorise)(self.bands)

    @jax.jit
    def __call__(self, stacked: Fields) -> Fields:
        """Each line in turn is balanced against its neighbours, forwards and then backwards."""
        b = jnp.moveaxis(stacked[0], 1 + self.axis, 0)
        last = len(b) - 1

        def balance(step: Array, x: Array) -> Array:
            k = (last - abs(last - step)).astype(np.int32)
            load, bands, inverse = (
                dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)
                for array in (b, self.bands, self.inverses)
            )
            around = dynamic_slice_in_dim(x, k, NEAR, allow_negative_indices=False)[..., None]
            pull = _banded(bands[0], around[0]) + _banded(bands[2], around[2])
            half = jnp.dot(load.ravel() - pull.ravel(), inverse, precision="highest")
            line = jnp.dot(inverse, half, precision="highest").reshape(1, *load.shape)
            start = k + 1, np.int32(0), np.int32(1)
            return dynamic_update_slice(x, line, start, allow_negative_indices=False)

        x = jax.lax.fori_loop(0, 2 * last + 1, balance, padded(jnp.zeros_like(b), 0, 2))
        return (jnp.moveaxis(x[1:-1, :, 1:-1], 0, 1 + self.axis),)


def _bands(apply: Operator, box: tuple[int, ...], axis: int, dtype: np.dtype) -> Array:
    """Unknowns three apart share no equation, so one product gives the entries of them all."""
    field, *position = np.indices(box)
    line, point = position[axis], position[1 - axis]
    colours = ((line % NEAR * NEAR + point % NEAR) * box[0] + field).astype(np.int32)
    probes = jnp.arange(NEAR**2 * box[0], dtype=np.int32)
    probed = jax.vmap(lambda k: jnp.stack(apply(tuple((colours == k).astype(dtype)))))(probes)
    probed = apart(jnp.moveaxis(probed, 2 + axis, 0))
    probed = probed.reshape(len(probed), NEAR, NEAR, box[0], box[0], -1)
    index = lambda dimension: jax.lax.broadcasted_iota(np.int32, probed.shape, dimension)
    across, along = ((index(a) + index(b) + NEAR - 1) % NEAR for a, b in [(0, 1), (5, 2)])
    return total(
        jnp.where((across == i) & (along == j), probed[:, i, j][:, None, None], 0)
        for i, j in product(range(NEAR), repeat=2)
    )


def _banded(bands: Array, x: Array) -> Array:
    """The coupling with one line, times columns of its padded unknowns: [field, point, column]."""
    points = bands.shape[-1]
    return total(
        bands[offset, field][:, :, None] * x[None, field, offset : offset + points]
        for offset, field in product(range(NEAR), range(len(x)))
    ).reshape(-1, x.shape[-1])
