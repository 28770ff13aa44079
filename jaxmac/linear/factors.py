"""A factorisation of a symmetric operator, in the order of its nested dissection.

On each level a block's matrix is [[A, Bᵀ], [B, C]], with the inner unknowns first. Eliminating them
leaves C − B A⁻¹ Bᵀ to the next level. With Cholesky's A = L Lᵀ, the factor that is kept is
[L⁻¹; −B A⁻¹]. It does a level's work on a vector in one product, and on many vectors in one product
of matrices. A complex A has no such L, so there the factor is [A⁻¹; −B A⁻¹].
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.lax.linalg import cholesky, triangular_solve
from jax.typing import ArrayLike

from jaxmac.linear.boxes import UNCHECKED, pick
from jaxmac.linear.dissection import Layout, Level, dissection
from jaxmac.linear.vectors import Fields, Operator
from jaxmac.storing import apart

ROUNDING = 16  # this many eps on the diagonal keep the pivot of a free motion positive
FIRST_SHIFT = 1e-6  # of an indefinite operator; each further one is 100 times the last
FIRST_SHARE = 0.1  # likewise, but each is 10 times the last
BRANCH = 3  # levels of joins

_product = partial(jnp.einsum, precision="highest")


class Factors(eqx.Module):
    """The inverse of an operator whose diagonal is about one, or zero where there is no unknown."""

    layout: Layout = eqx.field(static=True)
    levels: list[Array]

    def __init__(
        self, apply: Operator, layout: Layout, softness: Array, shift: float, firm: Operator | None
    ):
        """The multipliers' constraints get this `softness`, so that they can be eliminated first.

        `shift` is added to the diagonal. An operator that may be indefinite comes with a `firm`
        one, and gets more of both until it is positive. A shift alone would swamp long modes.
        """
        self.layout, probed = layout, _probed(apply, layout, softness.dtype)
        if firm is None:
            self.levels = _factorise(layout, probed, softness, shift)
            return
        support = _probed(firm, layout, softness.dtype)

        def factorise(shift: Array) -> list[Array]:
            share = FIRST_SHARE * jnp.sqrt(shift / FIRST_SHIFT) * (shift >= FIRST_SHIFT)
            return _factorise(layout, probed + share * support, softness, shift)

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


def raised(matrix: Array, shift: ArrayLike) -> Array:
    """With a diagonal that is larger by round-off and a shift, except where it is zero."""
    larger = matrix * (1 + ROUNDING * jnp.finfo(matrix.dtype).eps) + shift
    return jnp.where(_eye(matrix) & (matrix != 0), larger, matrix)


def _probed(apply: Operator, layout: Layout, dtype: np.dtype) -> Array:
    """One product per colour holds every entry of the operator."""
    colours = dissection(layout).colours
    probes = jnp.arange(colours.max() + 1, dtype=np.int32)
    return jax.vmap(lambda k: jnp.stack(apply(tuple((colours == k).astype(dtype)))))(probes)


def one_at_a_time(function: Callable) -> Callable:
    """Under `vmap` on a CPU, the function is looped over. Traced arrays must be its arguments.

    JAX spreads a batch of LAPACK calls over its threads and waits for them, so two such batches at
    once can wait for each other for ever. A single matrix also stays in the cache.
    """
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


@partial(jax.jit, static_argnums=0)
def _factorise(layout: Layout, probed: Array, softness: Array, shift: ArrayLike) -> list[Array]:
    levels, _, sources, targets = dissection(layout)
    first, bottom = levels[0], levels[layout.constrained]
    joins = levels[layout.constrained + 1 :]
    low, high = joins[:BRANCH], joins[BRANCH:]

    @one_at_a_time
    def smallest(entries: Array, targets: Array, softness: Array, shift: Array) -> tuple:
        matrix = _summed(entries, targets, first.size)
        factors: list[Array] = []
        if layout.constrained:
            *factors, matrix = _without_multipliers(matrix, first.inner.shape[1], softness)
        factor, left = _eliminate(raised(matrix, shift), bottom.inner.shape[1])
        return [*factors, factor], left

    @one_at_a_time
    def branch(probed: Array, softness: Array, shift: Array, indices: tuple) -> tuple:
        sources, targets, places = indices
        entries = pick(probed.ravel(), sources)
        factors, left = jax.vmap(smallest, (0, 0, None, None))(entries, targets, softness, shift)
        return _joined(low, places, factors, left)

    # One branch of the tree after another, so that what its blocks pass on stays in the cache.
    branches = len([bottom, *low][-1].inner)
    indices = sources, targets, [level.places for level in low]
    indices = jax.tree.map(lambda x: np.stack(np.split(x, branches)), indices)
    found = jax.vmap(branch, (None, None, None, 0))(probed, softness, shift, indices)
    factors, left = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)
    return _joined(high, [level.places for level in high], factors, left)[0]


def _joined(levels: list[Level], places: list, factors: list[Array], left: Array) -> tuple:
    """The factors with those of further levels, and what the last of them leaves."""
    # XLA would fold the places into constants as large as the matrices.
    for level, own in zip(levels, jax.lax.optimization_barrier(places)):
        parts = left.reshape(len(own), -1, *left.shape[1:])
        factor, left = jax.vmap(one_at_a_time(partial(_join, level)))(parts, own)
        factors = [*factors, factor]
    return factors, left


def _join(level: Level, parts: Array, places: Array) -> tuple[Array, Array]:
    targets = apart(level.size * places[:, :, None] + places[:, None, :])
    return _eliminate(_summed(parts, targets, level.size), level.inner.shape[1])


def _summed(entries: Array, targets: Array, size: int) -> Array:
    """The matrix that has its entries at these flat indices."""
    flat = jnp.zeros(size**2, entries.dtype).at[targets].add(entries, **UNCHECKED)
    return flat.reshape(size, size)


def _without_multipliers(matrix: Array, count: int, softness: Array) -> tuple[Array, Array]:
    """`_eliminate` for a diagonal A."""
    A, B, C = _quarters(matrix, count)
    inverse = 1 / (jnp.sum(A, axis=0, keepdims=True) - softness)
    return jnp.concatenate([inverse * _eye(A), -B * inverse]), C - _by_rows(B * inverse, B)


def _eliminate(matrix: Array, count: int) -> tuple[Array, Array]:
    """The factor of the first unknowns, and the matrix of the others."""
    A, B, C = _quarters(matrix, count)
    A = jnp.where(_eye(A) & (A == 0), 1, A)
    rows = jnp.concatenate([_eye(A).astype(A.dtype), -B])
    # LAPACK's columns are these arrays' rows, so it gets their transposes without a copy.
    if jnp.iscomplexobj(A):
        factor = jnp.linalg.solve(A.T, rows.T).T
        return factor, C + _by_rows(factor[count:], B)
    L = cholesky(A.T, symmetrize_input=False)
    solved = triangular_solve(L, rows.T, left_side=True, lower=True).T
    coupling, taken = jnp.split(_by_rows(solved[count:], solved), [count], axis=1)
    return jnp.concatenate([solved[:count].T, coupling]), C - taken


def _by_rows(a: Array, b: Array) -> Array:
    """a bᵀ. XLA has its fastest product for this order."""
    return _product("oi,pi->op", a, b)


def _quarters(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    return matrix[:count, :count], matrix[count:, :count], matrix[count:, count:]


def _eye(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=bool)
