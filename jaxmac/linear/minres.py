"""Preconditioned MINRES (Paige and Saunders, 1975), which `jax.scipy.sparse.linalg` lacks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import total

Fields = tuple[Array, ...]
Operator = Callable[[Fields], Fields]


class _Carry(NamedTuple):
    x: Fields
    residual: Fields
    lanczos: tuple[Fields, Fields]  # the last two vectors, not normalised
    directions: tuple[Fields, Fields]  # the last two; the later one awaits its divisor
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
        beta0, pivot, cos0, sin0, remaining = c.scalars

        z = M(v1)
        beta = jnp.sqrt(jnp.maximum(dot(v1, z), 0))
        product = A(z)
        alpha = dot(z, product) / beta**2
        v2 = combined((1 / beta, product), (-alpha / beta, v1), (-beta / beta0, v0))

        # A Givens rotation completes a column of the QR factors of the tridiagonal matrix.
        diagonal = jnp.sqrt(pivot**2 + beta**2)
        cos, sin = pivot / diagonal, beta / diagonal
        w1 = combined((1 / diagonal, w1))
        x = combined((1, c.x), (cos * remaining, w1))
        residual = combined((sin**2, c.residual), (-cos * remaining / diagonal, v1))

        first = c.step == 0
        cos, sin, remaining = jnp.where(
            first, jnp.array([1, 0, beta]), jnp.array([cos, sin, -sin * remaining])
        )
        above, pivot = sin * alpha + cos0 * cos * beta, cos * alpha - cos0 * sin * beta
        w2 = combined((1 / beta, z), (-above, w1), (-sin0 * beta, w0))
        scalars = jnp.stack([beta, pivot, cos, sin, remaining])
        return _Carry(x, residual, (v1, v2), (w1, w2), scalars, c.step + 1)

    zeros, scalars = tuple(map(jnp.zeros_like, b)), jnp.array([1, 0, 1, 0, 0], limit.dtype)
    start = _Carry(zeros, b, (zeros, b), (zeros, zeros), scalars, jnp.array(0))
    return jax.lax.while_loop(unfinished, advance, start).x


def dot(a: Fields, b: Fields) -> Array:
    return total(jnp.sum(x * y) for x, y in zip(a, b))


def combined(*terms: tuple[Array | float, Fields]) -> Fields:
    """The sum of weight × fields."""
    weights, vectors = zip(*terms)
    return tuple(total(map(jnp.multiply, weights, parts)) for parts in zip(*vectors))
