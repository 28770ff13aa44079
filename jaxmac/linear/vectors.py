"""The algebra of a Krylov method's vectors, each a tuple of fields."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmac.grid import total

Fields = tuple[Array, ...]
Operator = Callable[[Fields], Fields]


def dot(a: Fields, b: Fields) -> Array:
    return total(jnp.sum(x * y) for x, y in zip(a, b))


def norm(x: Fields) -> Array:
    squares = (y.real**2 + y.imag**2 if jnp.iscomplexobj(y) else y * y for y in x)
    return jnp.sqrt(total(map(jnp.sum, squares)))


def combined(*terms: tuple[Array | float, Fields]) -> Fields:
    """The sum of weight × fields."""
    weights, vectors = zip(*terms)
    return tuple(total(map(jnp.multiply, weights, parts)) for parts in zip(*vectors))
