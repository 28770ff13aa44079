"""The algebra of a Krylov method's vectors, each a tuple of fields."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmac.grid import total

Fields = tuple[Array, ...]
Operator = Callable[[Fields], Fields]


def dot(a: Fields, b: Fields) -> Array:
    """For a single array it is a product of matrices, which compiles sooner than a sum."""
    if len(a) == 1:
        return jnp.dot(a[0].ravel(), b[0].ravel(), precision="highest")
    return total(jnp.sum(x * y) for x, y in zip(a, b))


def norm(x: Fields) -> Array:
    if jnp.iscomplexobj(x[0]):
        return jnp.sqrt(total(jnp.sum(y.real**2 + y.imag**2) for y in x))
    return jnp.sqrt(dot(x, x))


def combined(*terms: tuple[Array | float, Fields]) -> Fields:
    """The sum of weight × fields."""
    weights, vectors = zip(*terms)
    return tuple(total(map(jnp.multiply, weights, parts)) for parts in zip(*vectors))
