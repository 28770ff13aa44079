"""Cholesky's factorisation of an operator, in the order of its nested dissection.

On each level a block's matrix is [[A, Bᵀ], [B, C]], with the inner unknowns first, and A = L Lᵀ.
Eliminating them leaves C − B A⁻¹ Bᵀ to the next level. The factor that is kept, [L⁻¹; −B A⁻¹], does
all of a level's work on a vector in one product, and on many vectors in one product of matrices.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky, triangular_solve
from jax.typing import ArrayLike

from jaxmac.linear.boxes import Boxes, pick
from jaxmac.linear.dissection import BITS, Layout, dissection
from jaxmac.linear.vectors import Operator

ROUNDING = 16  # this many eps on the diagonal keep the pivot of a free motion positive
FIRST_SHIFT = 1e-6  # of an indefinite operator; each further one is 100 times the last
UNCHECKED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_product = partial(jnp.einsum, precision="highest")


class Factors(eqx.Module):
    """The inverse of a symmetric operator whose diagonal is about one, or zero for no unknown."""

    layout: Layout = eqx.field(static=True)
    levels: list[Array]

    def __init__(
        self, apply: Operator, layout: Layout, softness: Array, shift: float, definite: bool
    ):
        """The multipliers' constraints get this `softness`, so that they can be eliminated first.

        `shift` is added to the diagonal, and raised as needed unless the operator is `definite`.
        """
        self.layout = layout
        factorise = partial(_factorise, layout, _smallest_matrices(apply, layout, softness.dtype))
        if definite:
            self.levels = factorise(softness, shift)
            return

        def failed(carry: tuple) -> Array:
            levels, shift = carry
            return jnp.isnan(levels[-1][0, -1, -1]) & (shift < 10)

        def again(carry: tuple) -> tuple:
            shift = carry[1]
            return factorise(softness, shift), jnp.maximum(100 * shift, FIRST_SHIFT)

        shapes = jax.eval_shape(factorise, softness, shift)
        unknown = [jnp.full(level.shape, jnp.nan, level.dtype) for level in shapes]
        self.levels, _ = jax.lax.while_loop(
            failed, again, (unknown, jnp.full_like(softness, shift))
        )

    @jax.jit
    def __call__(self, b: Boxes) -> Boxes:
        """Multipliers that `b` leaves out are zero."""
        steps, box = list(zip(dissection(self.layout).levels, self.levels)), self.layout.box
        missing = jnp.zeros((box[0] - len(b)) * b[0].size + 1, b[0].dtype)
        x, halfway = jnp.concatenate([*map(jnp.ravel, b), missing]), []
        for (inner, outer, _), factor in steps:
            y = _product("bfi,bi->bf", factor, pick(x, inner))
            halfway.append(y[:, : inner.shape[1]])
            x = x.at[outer].add(y[:, inner.shape[1] :], **UNCHECKED)
        if box[0] > self.layout.positive:
            halfway[0] = -halfway[0]
        for ((inner, outer, _), factor), y in zip(steps[::-1], halfway[::-1]):
            known = jnp.concatenate([y, pick(x, outer)], axis=1)
            x = x.at[inner].set(_product("bfi,bf->bi", factor, known), **UNCHECKED)
        return tuple(x[:-1].reshape(box)[: len(b)])


def _smallest_matrices(apply: Operator, layout: Layout, dtype: np.dtype) -> Array:
    """One product per colour gives every entry. Each goes to the first block that has it."""
    (first, *_), colours, elements = dissection(layout)
    probes = jnp.arange(colours.max() + 1, dtype=np.int32)
    columns = jax.vmap(lambda k: jnp.stack(apply(tuple((colours == k).astype(dtype)))))(probes)

    unknowns = np.hstack([first.inner, first.outer]) % colours.size
    starts = np.maximum(colours.ravel()[unknowns], 0) * colours.size
    # XLA would fold these into constants as large as the matrices.
    unknowns, starts, elements = jax.lax.optimization_barrier((unknowns, starts, elements))
    common, owned = elements[:, :, None] & elements[:, None, :], True
    for axis in range(len(layout.cells)):
        bits = common >> BITS * axis & 2**BITS - 1
        owned &= (bits > 0) & (bits & 1 == 0)
    return jnp.where(owned, pick(columns.ravel(), starts[:, :, None] + unknowns[:, None, :]), 0)


def _factorise(layout: Layout, matrices: Array, softness: Array, shift: ArrayLike) -> list[Array]:
    levels, factors = dissection(layout).levels, []
    if len(layout.fields) > layout.positive:
        first, *levels = levels
        count = first.inner.shape[1]
        soft = lambda d: jnp.where((np.arange(d.shape[-1]) < count)[None, None], d + softness, d)
        factor, matrices = _eliminate(_with_diagonal(-matrices, soft), count)
        factors, matrices = [factor], -matrices
    rounded = 1 + ROUNDING * jnp.finfo(matrices.dtype).eps
    matrices = _with_diagonal(matrices, lambda d: d * rounded + shift * (d != 0))
    for inner, outer, places in levels:
        if places is not None:
            matrices = _joined(matrices, places, inner.shape[1] + outer.shape[1])
        factor, matrices = _eliminate(matrices, inner.shape[1])
        factors.append(factor)
    return factors


def _eliminate(matrices: Array, count: int) -> tuple[Array, Array]:
    """The factor of the first unknowns, and the matrix of the others."""
    A, Bt, C = matrices[:, :count, :count], matrices[:, :count, count:], matrices[:, count:, count:]
    L = cholesky(_with_diagonal(A, lambda d: jnp.where(d == 0, 1, d)).mT, symmetrize_input=False)
    eye = jnp.broadcast_to(jnp.eye(count, dtype=A.dtype), A.shape)
    both = triangular_solve(
        L, jnp.concatenate([eye, Bt], axis=2).mT, left_side=False, lower=True, transpose_a=True
    ).mT
    inverse, V = both[:, :, :count], both[:, :, count:]
    factor = jnp.concatenate([inverse, -_product("bio,bij->boj", V, inverse)], axis=1)
    return factor, C - _product("bio,bip->bop", V, V)


def _joined(parts: Array, places: np.ndarray, size: int) -> Array:
    count = len(places)
    starts = (size * np.arange(count, dtype=np.int32)[:, None, None] + places) * size
    rows, columns = jax.lax.optimization_barrier((starts, places))
    index = (rows[..., :, None] + columns[..., None, :]).reshape(parts.shape)
    whole = jnp.zeros(count * size * size, parts.dtype).at[index].add(parts, **UNCHECKED)
    return whole.reshape(count, size, size)


def _with_diagonal(matrices: Array, change: Callable[[Array], Array]) -> Array:
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool)[None], change(matrices), matrices)
