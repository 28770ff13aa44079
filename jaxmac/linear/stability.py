"""Whether an equilibrium is stable.

Newton's method finds unstable ones just as well: a perfect column stays straight under any load.
Conjugate gradients cannot bring a random vector to zero without meeting any negative curvature.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.linear.boxes import Boxes
from jaxmac.linear.krylov import Krylov
from jaxmac.linear.multigrid import masked_inverse
from jaxmac.linear.operator import Stencil
from jaxmac.linear.vectors import combined, dot

REDUCTION = 1e-7  # the bending of a slender part has little weight in the random vector


def is_positive(krylov: Krylov, penalties: Boxes, extra: Stencil, steps: Array) -> Array:
    """Whether the operator is, with penalties for its constraints and an extra stencil on top.

    For no steps it is true.
    """
    count = krylov.operator.positive_fields

    reduction = max(REDUCTION, 100 * float(jnp.finfo(krylov.scale[0].dtype).eps))

    def apply(x: Boxes) -> Boxes:
        product = krylov.apply(x + tuple(map(jnp.zeros_like, penalties)))
        product = combined((1, product), (1, krylov.stencilled(extra, x))) + product[count:]
        if not penalties:
            return product
        parts = zip(penalties, product[count:], krylov.scale[count:])
        multipliers = tuple(k * breach * masked_inverse(s**2) for k, breach, s in parts)
        more = krylov.apply(tuple(map(jnp.zeros_like, x)) + multipliers)
        return combined((1, product[:count]), (1, more[:count]))

    def advance(carry: tuple) -> tuple:
        r, direction, before, first, step, _ = carry
        z = krylov.precondition(r)
        size = dot(r, z)
        direction = combined((1, z), (jnp.where(step > 1, size / before, 0), direction))
        product = apply(direction)
        curvature = dot(direction, product)
        # The first pass only makes a right-hand side, smooth and free of any null vector.
        r = combined((step > 0, r), (jnp.where(step > 0, -size / curvature, 1), product))
        return r, direction, size, jnp.where(step == 1, size, first), step + 1, curvature < 0

    def unfinished(carry: tuple) -> Array:
        *_, size, first, step, negative = carry
        return (step < steps) & ~negative & ((step < 2) | (size > reduction**2 * first))

    noise = tuple(_noise(s, k) * (s > 0) for k, s in enumerate(krylov.scale[:count]))
    one = jnp.ones((), noise[0].dtype)
    start = noise, noise, one, one, jnp.array(0), jnp.array(False)
    return ~jax.lax.while_loop(unfinished, advance, start)[-1]


def _noise(like: Array, seed: int) -> Array:
    """A hash of each entry's number, which compiles much sooner than `jax.random`."""
    bits = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape) * 16 + seed
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    return (bits >> 8).astype(like.dtype) / 2**24 - 0.5
