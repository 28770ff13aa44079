"""From a shape to the share of each cell that it fills."""

from collections.abc import Callable
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import Grid, standard_promotion, total, volumes

PARTS = 4  # per cell and axis; in each, a surface is taken to be flat
SAMPLES = {2: 16, 3: 8}  # per cell and axis, of a shape that is only true or false


@standard_promotion()
def fraction_inside(grid: Grid, shape: Callable[..., ArrayLike]) -> Array:
    """The share of each cell that lies inside a shape, for `solve(fraction=...)`.

    `shape` is a function of the coordinates, written with `jax.numpy`. It returns true inside, or
    a number that is positive inside and passes smoothly through zero on the surface, such as
    `jnp.hypot(x, y) - radius` around a hole. Only the latter can be differentiated.
    """
    if not callable(shape):
        raise TypeError("shape must be a function of the coordinates that is positive inside.")
    dtype = volumes(grid).dtype

    def at(offset: Array) -> Array:
        lines = [x[:-1] + offset[a] * h for a, (x, h) in enumerate(zip(grid.nodes, grid.widths))]
        return jnp.broadcast_to(shape(*jnp.meshgrid(*lines, indexing="ij")), grid.shape)

    smooth = jnp.issubdtype(jax.eval_shape(at, jnp.zeros(grid.ndim, dtype)).dtype, jnp.floating)
    count = PARTS if smooth else SAMPLES[grid.ndim]

    def share(offset: Array) -> Array:
        level = at(offset)
        if not smooth:
            return level > 0
        steps = np.eye(grid.ndim, dtype=dtype) / (2 * count)
        rise = total((at(offset + step) - at(offset - step)) ** 2 for step in steps)
        ramp = jnp.clip(0.5 + level / jnp.sqrt(jnp.where(rise > 0, rise, 1)), 0, 1)
        return jnp.where(rise == 0, level > 0, ramp)

    @jax.checkpoint
    def add(filled: Array, offset: Array) -> tuple[Array, None]:
        return filled + share(offset).astype(dtype), None

    offsets = np.array(list(product((np.arange(count) + 0.5) / count, repeat=grid.ndim)), dtype)
    return jax.lax.scan(add, jnp.zeros(grid.shape, dtype), offsets)[0] / len(offsets)
