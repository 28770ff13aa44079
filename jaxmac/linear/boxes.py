"""Fields, laid out for the compiler.

Every staggered field is filled up with zeros to a common box of n + 1 entries per axis, so that
components share their compiled loops. With a layer of ghosts around the box, each neighbour of a
point is a plain shifted window.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import neighbours, padded
from jaxmac.sharding import is_on_mesh

Boxes = tuple[Array, ...]
Offset = np.ndarray

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Windows(eqx.Module):
    """Shifted views of a box with ghosts.

    A shift across devices is a copy, not a view. There the three shifts along axis 0 are made
    once each, instead of once for every term.
    """

    source: Array | dict[int, Array]

    def __init__(self, ghosted: Array):
        # The barrier keeps XLA from computing the unshifted view anew.
        self.source = jax.lax.optimization_barrier(ghosted)
        if is_on_mesh(ghosted):
            rows = {shift: ghosted[1 + shift : len(ghosted) - 1 + shift] for shift in (-1, 0, 1)}
            self.source = jax.tree.map(jax.lax.optimization_barrier, rows)

    def at(self, offset: Offset) -> Array:
        field = self.source[offset[0]] if isinstance(self.source, dict) else self.source
        start, stop = 1 + offset, field.shape + offset - 1
        if isinstance(self.source, dict):
            start[0], stop[0] = 0, len(field)
        return jax.lax.slice(field, start.tolist(), stop.tolist())


def boxed(fields: Any, cells: Sequence[int]) -> Boxes:
    """The leaves of a tree, each in its box."""

    def box(field: Array) -> Array:
        widths = [(0, n + 1 - m, 0) for n, m in zip(cells, field.shape)]
        return jax.lax.pad(field, np.zeros((), field.dtype), widths)

    return tuple(map(box, jax.tree.leaves(fields)))


def unboxed(box: Array, like: Array) -> Array:
    return jax.lax.slice(box, (0,) * box.ndim, like.shape)


def with_ghosts(box: Array, seams: Sequence[int]) -> Array:
    """Along a seam, the last entry and the ghosts repeat the other end. Elsewhere ghosts are 0."""
    for axis in seams:
        widths = [(1, 2) if a == axis else (0, 0) for a in range(box.ndim)]
        box = jnp.pad(neighbours(box, axis)[0], widths, "wrap")
    return padded(box, *(a for a in range(box.ndim) if a not in seams))


def refilled(ghosted: Array, box: Array, seams: Sequence[int]) -> Array:
    """`with_ghosts`, as a plain copy into an earlier result where the ghosts stay as they are."""
    if seams or is_on_mesh(box):
        return with_ghosts(box, seams)
    return jax.lax.dynamic_update_slice(ghosted, box, (1,) * box.ndim)


def without_ghosts(box: Array) -> Array:
    return box[(slice(1, -1),) * box.ndim]


def pick(values: Array, index: Array | np.ndarray) -> Array:
    """Indexing without the checks, each of which XLA would compile."""
    return values.at[index].get(**UNCHECKED)
