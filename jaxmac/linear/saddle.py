"""Conjugate gradients for a saddle point, which `jax.scipy.sparse.linalg.cg` cannot safeguard.

With a positive preconditioner the eigenvalues lie on both sides of zero. With its sign turned for
the multipliers, all lie on the right, and about half as many iterations do. But some are complex,
so nothing guarantees progress; if it stops, the iteration goes on with the positive one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import total
from jaxmac.linear.vectors import Fields, Operator, combined, dot, norm

TURNED = -0.65  # the factor on the multipliers' preconditioner that converges soonest
PATIENCE = 100  # iterations in which the residual must halve
CANCELLED = 3e-4  # the share of its parts below which a size has too few digits of a float32 left
FIRST_STEP = 30  # the factor by which the first step's length may differ from 1


class _Carry(NamedTuple):
    x: Fields
    residual: Fields
    direction: Fields
    size: Array  # of the preconditioned residual; inf drops the direction
    square: Array  # of the residual
    record: tuple[Array, Array]  # the square when it last halved, and the step
    factor: Array
    step: Array


def saddle_cg(
    A: Operator,
    b: Fields,
    *,
    M: Operator,
    count: int,
    tol: Array,
    maxiter: Array,
    pace: int = 0,
) -> tuple[Fields, Array]:
    """x with |b − A x| ≤ tol |b|, and whether it was met. Fields after `count` are turned.

    With a `pace`, it gives up after so many steps in which the residual has not halved.
    """
    square = norm(b) ** 2

    def unfinished(c: _Carry) -> Array:
        last = jnp.minimum(maxiter, c.record[1] + pace) if pace else maxiter
        return (c.square > tol**2 * square) & (c.step < last)

    def advance(c: _Carry) -> _Carry:
        z = M(c.residual)
        z = z[:count] + tuple(c.factor * part for part in z[count:])
        if len(b) == 1:  # stacked fields, whose work may cancel, as does that of a travelling load
            size, gross = dot(c.residual, z), dot((abs(c.residual[0]),), (abs(z[0]),))
        else:
            parts = [jnp.sum(r * part) for r, part in zip(c.residual, z)]
            size, gross = total(parts), total(map(jnp.abs, parts)) * (len(b) > count)
        cancelled = jnp.abs(size) <= CANCELLED * gross
        direction = combined(
            (1, z), (jnp.where(cancelled | jnp.isinf(c.size), 0, size / c.size), c.direction)
        )
        product = A(direction)
        length = size / dot(direction, product)

        # A load on the constraints alone meets no curvature, and a size that is lost in round-off
        # would spoil all later directions. A plain step gets past both.
        odd = ~(jnp.abs(jnp.log(jnp.abs(length))) < jnp.log(FIRST_STEP))
        broken = (odd & (c.step == 0)) | ~jnp.isfinite(length) | cancelled
        length = jnp.where(broken, 1, length)
        x = combined((1, c.x), (length, direction))
        residual = combined((1, c.residual), (-length, product))

        now, (best, when) = norm(residual) ** 2, c.record
        halved = now < best / 4
        record = jnp.where(halved, now, best), jnp.where(halved, c.step, when)
        stuck = (c.step > record[1] + PATIENCE) & (c.factor < 0) & (len(b) > count)
        size, factor = jnp.where(broken | stuck, jnp.inf, size), jnp.where(stuck, 1, c.factor)
        return _Carry(x, residual, direction, size, now, record, factor, c.step + 1)

    zeros, first = tuple(map(jnp.zeros_like, b)), jnp.array(0)
    inf, factor = jnp.full_like(square, jnp.inf), jnp.full_like(square, TURNED)
    start = _Carry(zeros, b, zeros, inf.astype(b[0].dtype), square, (inf, first), factor, first)
    last = jax.lax.while_loop(unfinished, advance, start)
    return last.x, last.square <= tol**2 * square
