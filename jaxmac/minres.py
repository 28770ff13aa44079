"""Preconditioned MINRES (Paige and Saunders, 1975), which `jax.scipy.sparse.linalg` lacks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Fields = tuple[Array, ...]
Operator = Callable[[Fields], Fields]


class _Carry(NamedTuple):
    x: Fields
    residual: Fields
    lanczos: tuple[Fields, Fields]  # the last two vectors, not normalised
    preconditioned: Fields  # M of the earlier one
    directions: tuple[Fields, Fields]
    scalars: Array
    step: Array


def minres(A: Operator, b: Fields, *, M: Operator, tol: Array, maxiter: Array) -> Fields:
    """Solves A x = b for symmetric A and positive M, until |b − A x| ≤ tol |b|, as `cg` does.

    The first pass of the loop only starts the recurrences, so that A and M are compiled once.
    """
    limit = tol**2 * dot(b, b)

    def unfinished(c: _Carry) -> Array:
        return (dot(c.residual, c.residual) > limit) & (c.step <= maxiter)

    def advance(c: _Carry) -> _Carry:
        (v0, v1), (w0, w1) = c.lanczos, c.directions
        alpha0, beta0, cos0, cos1, sin0, sin1, remaining = c.scalars

        z = M(v1)
        beta = jnp.sqrt(jnp.maximum(dot(v1, z), 0))
        product = A(z)
        alpha = dot(z, product) / beta**2
        v2 = combined((1 / beta, product), (-alpha / beta, v1), (-beta / beta0, v0))

        # A Givens rotation extends the QR factors of the tridiagonal Lanczos matrix.
        pivot = cos1 * alpha0 - cos0 * sin1 * beta0
        diagonal = jnp.sqrt(pivot**2 + beta**2)
        above, far_above = sin1 * alpha0 + cos0 * cos1 * beta0, sin0 * beta0
        cos2, sin2 = pivot / diagonal, beta / diagonal
        w2 = combined(
            (1 / (beta0 * diagonal), c.preconditioned),
            (-above / diagonal, w1),
            (-far_above / diagonal, w0),
        )
        x = combined((1, c.x), (cos2 * remaining, w2))
        residual = combined((sin2**2, c.residual), (-cos2 * remaining / diagonal, v1))

        started = jnp.stack([alpha, beta, cos1, cos2, sin1, sin2, -sin2 * remaining])
        scalars = jnp.where(c.step > 0, started, jnp.array([alpha, beta, 1, 1, 0, 0, beta]))
        return _Carry(x, residual, (v1, v2), z, (w1, w2), scalars, c.step + 1)

    zeros, scalars = tuple(map(jnp.zeros_like, b)), jnp.array([0, 1, 1, 1, 0, 0, 0], limit.dtype)
    start = _Carry(zeros, b, (zeros, b), zeros, (zeros, zeros), scalars, jnp.array(0))
    return jax.lax.while_loop(unfinished, advance, start).x


def dot(a: Fields, b: Fields) -> Array:
    first, *others = (jnp.sum(x * y) for x, y in zip(a, b))
    return sum(others, first)


def combined(*terms: tuple[Array | float, Fields]) -> Fields:
    """The sum of weight × fields."""
    weights, vectors = zip(*terms)
    return tuple(sum(w * x for w, x in zip(weights, parts)) for parts in zip(*vectors))
