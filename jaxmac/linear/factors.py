"""A factorisation of a symmetric operator, in the order of its nested dissection.

On each level a block's matrix is [[A, Bᵀ], [B, C]], with the inner unknowns first. Eliminating them
leaves C − B A⁻¹ Bᵀ to the next level. With Cholesky's A = L Lᵀ, the factor that is kept is
[L⁻¹; −B A⁻¹]. It does a level's work on a vector in one product, and on many vectors in one product
of matrices. A complex A has no such L, so there the factor is [A⁻¹; −B A⁻¹].
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky, triangular_solve
from jax.typing import ArrayLike

from jaxmac.linear.boxes import UNCHECKED, pick
from jaxmac.linear.dissection import Layout, Level, dissection
from jaxmac.linear.vectors import Fields, Operator
from jaxmac.storing import apart

ROUNDING = 16  # this many eps on the diagonal keep the pivot of a free motion positive
FIRST_SHIFT = 1e-6  # of an indefinite operator; each further one is 100 times the last
BATCH = 2**18  # entries of the matrices that are eliminated at once

_product = partial(jnp.einsum, precision="highest")


class Factors(eqx.Module):
    """The inverse of an operator whose diagonal is about one, or zero where there is no unknown."""

    layout: Layout = eqx.field(static=True)
    levels: list[Array]

    def __init__(self, apply: Operator, layout: Layout, softness: Array, shift: float, retry: bool):
        """The multipliers' constraints get this `softness`, so that they can be eliminated first.

        `shift` is added to the diagonal, and with `retry` is raised until the operator is positive.
        """
        self.layout = layout
        factorise = partial(_factorise, layout, _probed(apply, layout, softness.dtype), softness)
        if not retry:
            self.levels = factorise(shift)
            return

        def failed(carry: tuple) -> Array:
            levels, shift = carry
            return jnp.isnan(levels[-1][0, -1, -1]) & (shift < 10)

        def again(carry: tuple) -> tuple:
            return factorise(carry[1]), jnp.maximum(100 * carry[1], FIRST_SHIFT)

        first = jnp.full_like(softness, shift)
        unknown = [jnp.full_like(level, jnp.nan) for level in jax.eval_shape(factorise, first)]
        self.levels, _ = jax.lax.while_loop(failed, again, (unknown, first))

    @jax.jit
    def __call__(self, stacked: Fields) -> Fields:
        """For one array, whose first axis counts the fields."""
        x, halfway = stacked[0].ravel(), []
        unknowns = lambda numbers: np.where(numbers < x.size, numbers, self.layout.spare)
        steps = [
            (unknowns(inner), unknowns(outer), factor)
            for (inner, outer, _), factor in zip(dissection(self.layout).levels, self.levels)
        ]
        for k, (inner, outer, factor) in enumerate(steps):
            loads = pick(x, inner)
            y, passed = jnp.split(_product("bfi,bi->bf", factor, loads), [inner.shape[1]], axis=1)
            inverted = jnp.iscomplexobj(factor) or k == 0 and self.layout.constrained
            halfway.append(loads if inverted else y)
            x = x.at[outer].add(passed, **UNCHECKED)
        for (inner, outer, factor), y in zip(steps[::-1], halfway[::-1]):
            known = jnp.concatenate([y, pick(x, outer)], axis=1)
            x = x.at[inner].set(_product("bfi,bf->bi", factor, known), **UNCHECKED)
        return (x.reshape(self.layout.box),)


def raised(matrices: Array, shift: ArrayLike) -> Array:
    """With a diagonal that is larger by round-off and a shift, except where it is zero."""
    larger = matrices * (1 + ROUNDING * jnp.finfo(matrices.dtype).eps) + shift
    return jnp.where(_eye(matrices) & (matrices != 0), larger, matrices)


def _probed(apply: Operator, layout: Layout, dtype: np.dtype) -> Array:
    """One product per colour holds every entry of the operator."""
    colours = dissection(layout).colours
    probes = jnp.arange(colours.max() + 1, dtype=np.int32)
    return jax.vmap(lambda k: jnp.stack(apply(tuple((colours == k).astype(dtype)))))(probes)


@partial(jax.jit, static_argnums=0)
def _factorise(layout: Layout, probed: Array, softness: Array, shift: ArrayLike) -> list[Array]:
    levels, _, sources, targets = dissection(layout)
    first, bottom = levels[0], levels[layout.constrained]

    def smallest(sources: Array, targets: Array) -> tuple[list[Array], Array]:
        matrices, factors = _summed(pick(probed.ravel(), sources), targets, first.size), []
        if layout.constrained:
            *factors, matrices = _without_multipliers(matrices, first.inner.shape[1], softness)
        factor, left = _eliminate(raised(matrices, shift), bottom.inner.shape[1])
        return [*factors, factor], left

    factors, left = _in_batches(smallest, first, sources, targets)
    for level in levels[len(factors) :]:
        parts = left.reshape(len(level.inner), -1, *left.shape[1:])
        factor, left = _in_batches(partial(_join, level), level, parts, level.places)
        factors.append(factor)
    return factors


def _in_batches(function: Callable, level: Level, *blocks: Any) -> Any:
    """A few blocks at a time stay in the cache, and need no fresh memory, which is slow to get."""
    # XLA would fold the indices into constants as large as the matrices.
    count, blocks = len(level.inner), jax.lax.optimization_barrier(blocks)
    batches = min(count, 2 ** math.ceil(math.log2(max(count * level.size**2 / BATCH, 1))))
    if batches == 1:
        return function(*blocks)
    split = [x.reshape(batches, count // batches, *x.shape[1:]) for x in blocks]
    results = jax.lax.map(lambda batch: function(*batch), split)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def _join(level: Level, parts: Array, places: Array) -> tuple[Array, Array]:
    targets = level.size * places[..., :, None] + places[..., None, :]
    return _eliminate(_summed(parts, targets, level.size), level.inner.shape[1])


def _summed(entries: Array, targets: Array, size: int) -> Array:
    """Per block, the matrix that has its entries at these flat indices."""
    starts = size**2 * jax.lax.broadcasted_iota(targets.dtype, targets.shape, 0)
    flat = jnp.zeros(len(entries) * size**2, entries.dtype)
    return flat.at[apart(starts + targets)].add(entries, **UNCHECKED).reshape(-1, size, size)


def _without_multipliers(matrices: Array, count: int, softness: Array) -> tuple[Array, Array]:
    """`_eliminate` for a diagonal A."""
    A, Bt, C = _quarters(matrices, count)
    inverse = 1 / (jnp.diagonal(A, axis1=1, axis2=2)[:, :, None] - softness)
    factor = jnp.concatenate([inverse * _eye(A), -(inverse * Bt).mT], axis=1)
    return factor, C - _product("bio,bip->bop", Bt, inverse * Bt)


def _eliminate(matrices: Array, count: int) -> tuple[Array, Array]:
    """The factor of the first unknowns, and the matrix of the others."""
    A, Bt, C = _quarters(matrices, count)
    A = jnp.where(_eye(A) & (A == 0), 1, A)
    eye = jnp.broadcast_to(_eye(A).astype(A.dtype), A.shape)
    if jnp.iscomplexobj(A):
        factor = jnp.linalg.solve(A, jnp.concatenate([eye, -Bt], axis=2)).mT
        return factor, C + _product("boi,bip->bop", factor[:, count:], Bt)
    # LAPACK's columns are these arrays' rows, so it gets their transposes without a copy.
    L = cholesky(A.mT, symmetrize_input=False)
    solved = partial(triangular_solve, L, left_side=False, lower=True, transpose_a=True)
    both = solved(jnp.concatenate([eye, Bt], axis=2).mT).mT
    inverse, V = both[:, :, :count], both[:, :, count:]
    factor = jnp.concatenate([inverse, -_product("bio,bij->boj", V, inverse)], axis=1)
    return factor, C - _product("bio,bip->bop", V, V)


def _quarters(matrices: Array, count: int) -> tuple[Array, Array, Array]:
    return matrices[:, :count, :count], matrices[:, :count, count:], matrices[:, count:, count:]


def _eye(matrices: Array) -> Array:
    return jax.lax.broadcast_to_rank(jnp.eye(matrices.shape[-1], dtype=bool), matrices.ndim)
