"""Preconditioned MINRES (Paige and Saunders, 1975), which `jax.scipy.sparse.linalg` lacks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Tree = Any


class _Carry(NamedTuple):
    x: Tree
    residual: Tree
    lanczos: tuple[Tree, Tree]  # the last two vectors, not normalised
    preconditioned: Tree
    directions: tuple[Tree, Tree]
    norms: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    remaining: Array  # the residual's norm under the preconditioner, with a sign
    step: Array


def minres(
    A: Callable[[Tree], Tree], b: Tree, *, M: Callable[[Tree], Tree], tol: Array, maxiter: Array
) -> Tree:
    """Solves A x = b for symmetric A and positive M, until |b − A x| ≤ tol |b|, as `cg` does."""
    limit = tol**2 * dot(b, b)

    def unfinished(c: _Carry) -> Array:
        return (dot(c.residual, c.residual) > limit) & (c.step < maxiter)

    def advance(c: _Carry) -> _Carry:
        (v0, v1), (w0, w1), z = c.lanczos, c.directions, c.preconditioned
        (beta0, beta1), (cos0, cos1), (sin0, sin1) = c.norms, c.cosines, c.sines

        product = A(z)
        alpha = dot(z, product) / beta1**2
        v2 = _combine((1 / beta1, product), (-alpha / beta1, v1), (-beta1 / beta0, v0))
        z2 = M(v2)
        beta2 = jnp.sqrt(jnp.maximum(dot(v2, z2), 0))

        # A Givens rotation extends the QR factors of the tridiagonal Lanczos matrix.
        pivot = cos1 * alpha - cos0 * sin1 * beta1
        diagonal = jnp.hypot(pivot, beta2)
        above, far_above = sin1 * alpha + cos0 * cos1 * beta1, sin0 * beta1
        cos2, sin2 = pivot / diagonal, beta2 / diagonal

        w2 = _combine(
            (1 / (beta1 * diagonal), z), (-above / diagonal, w1), (-far_above / diagonal, w0)
        )
        return _Carry(
            _combine((1, c.x), (cos2 * c.remaining, w2)),
            _combine((sin2**2, c.residual), (-cos2 * c.remaining / diagonal, v2)),
            (v1, v2),
            z2,
            (w1, w2),
            (beta1, beta2),
            (cos1, cos2),
            (sin1, sin2),
            -sin2 * c.remaining,
            c.step + 1,
        )

    zeros, z = jax.tree.map(jnp.zeros_like, b), M(b)
    beta = jnp.sqrt(dot(b, z))
    one, zero = jnp.ones_like(beta), jnp.zeros_like(beta)
    start = _Carry(
        zeros, b, (zeros, b), z, (zeros, zeros), (one, beta), (one, one), (zero, zero), beta, zero
    )
    return jax.lax.while_loop(unfinished, advance, start).x


def dot(a: Tree, b: Tree) -> Array:
    first, *others = jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y), a, b))
    return sum(others, first)


def _combine(*terms: tuple[Any, Tree]) -> Tree:
    weights, trees = zip(*terms)
    return jax.tree.map(lambda *leaves: sum(w * x for w, x in zip(weights, leaves)), *trees)
