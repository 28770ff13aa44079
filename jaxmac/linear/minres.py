"""The minimal residual method for a complex symmetric operator, which may be indefinite.

Lanczos's three-term recurrence holds for such an operator if each search direction is the conjugate
of a preconditioned residual. Unlike conjugate gradients without conjugation, it cannot break down,
as they do on any load that travels or rotates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.linear.vectors import Fields, Operator, combined, dot, norm


class _Step(NamedTuple):
    """What later steps need of one."""

    basis: Fields
    direction: Fields
    cos: Array  # of the rotation that makes the tridiagonal matrix triangular; it is complex
    sin: Array


class _Carry(NamedTuple):
    x: Fields
    residual: Fields
    size: Array  # of the residual in the preconditioner's norm, with a sign
    basis: Fields  # the next vector of the basis
    preconditioned: Fields  # the same after M
    beta: Array  # the length that it had
    last: _Step
    before: _Step
    step: Array


def minres(A: Operator, b: Fields, *, M: Operator, tol: Array, maxiter: Array) -> Fields:
    """x with |b − A x| ≤ tol |b|, if the steps allow. A = Aᵀ; M is real, symmetric and positive."""
    goal = tol * norm(b)

    def normalised(r: Fields) -> tuple[Fields, Fields, Array]:
        z = M(r)
        beta = jnp.sqrt(jnp.abs(dot(_conjugate(r), z)))
        factor = 1 / jnp.where(beta > 0, beta, 1)
        return combined((factor, r)), combined((factor, z)), beta

    def advance(c: _Carry) -> _Carry:
        v, last, before = _conjugate(c.preconditioned), c.last, c.before
        product = combined((1, A(v)), (-c.beta, last.basis))
        alpha = dot(v, product)
        basis, preconditioned, beta = normalised(combined((1, product), (-alpha, c.basis)))

        # The matrix's new column, (β, α, next β), goes through the last two rotations and its own.
        far, near = before.sin * c.beta, before.cos * c.beta
        near, diagonal = (
            last.cos.conj() * near + last.sin * alpha,
            last.cos * alpha - last.sin * near,
        )
        pivot = jnp.hypot(jnp.abs(diagonal), beta)
        cos, sin = diagonal / pivot, beta / pivot
        direction = combined(
            (1 / pivot, v), (-near / pivot, last.direction), (-far / pivot, before.direction)
        )
        x, size = combined((1, c.x), (cos.conj() * c.size, direction)), -sin * c.size
        residual = combined((sin**2, c.residual), (cos.conj() * size, basis))
        now = _Step(c.basis, direction, cos, sin)
        return _Carry(x, residual, size, basis, preconditioned, beta, now, last, c.step + 1)

    zeros, (basis, preconditioned, size) = tuple(map(jnp.zeros_like, b)), normalised(b)
    none = _Step(zeros, zeros, jnp.ones((), b[0].dtype), 0 * size)
    start = _Carry(zeros, b, size, basis, preconditioned, 0 * size, none, none, jnp.array(0))
    unfinished = lambda c: (norm(c.residual) > goal) & (c.step < maxiter)
    return jax.lax.while_loop(unfinished, advance, start).x


def _conjugate(x: Fields) -> Fields:
    return tuple(map(jnp.conj, x))
