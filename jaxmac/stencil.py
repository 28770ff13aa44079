"""The stiffness operator, laid out for the compiler. The iterations run on this form.

It equals −volume · divergence(stress(strain(u))) of `operators`. Every staggered field is filled
up with zeros to a common box of n + 1 entries per axis, so that components share their compiled
loops. Inputs also carry a ghost layer of zeros: each term is then a plain shifted window, and no
stress is stored.
"""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Place, along, padded, total
from jaxmac.operators import shear_pairs
from jaxmac.sharding import is_on_mesh

WIDTH, GAP, OVER_WIDTH, OVER_GAP = range(4)

Boxes = tuple[Array, ...]
Offset = np.ndarray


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


class Stencil(eqx.Module):
    moduli: tuple[Windows, ...]  # λ, 2μ, then μ on each kind of shear point
    lengths: tuple[Array, ...]  # per axis: cell widths, gaps between centres, and their inverses

    def __init__(self, nodes: Sequence[Array], moduli: Sequence[Array]):
        self.moduli = tuple(map(Windows, moduli))
        self.lengths = tuple(_lengths(x).astype(moduli[0].dtype) for x in nodes)

    def forces(self, u: Sequence[Windows], p: Windows | None = None) -> Boxes:
        """The force on each face that holds a displacement, and a pressure, in place."""
        lam, two_mu = self.moduli[:2]

        def slope(i: int, j: int, node: Offset) -> Array:
            rise = u[i].at(node) - u[i].at(node - self._step(j))
            return rise * self._length(OVER_GAP, j, node)

        def normal(i: int, cell: Offset) -> Array:
            stretches = self._stretches(u, cell)
            stress = two_mu.at(cell) * stretches[i] + lam.at(cell) * total(stretches)
            return stress if p is None else stress - p.at(cell)

        def shear(i: int, j: int, node: Offset) -> Array:
            return self._shear_mu(i, j, node) * (slope(i, j, node) + slope(j, i, node))

        return self._around_faces(normal, shear, jnp.subtract)

    def swelling(self, u: Sequence[Windows]) -> Array:
        """The change of each cell's volume."""
        here = 0 * self._step(0)
        widths = (self._length(WIDTH, axis, here) for axis in range(len(u)))
        return math.prod(widths, start=total(self._stretches(u, here)))

    def bound(self) -> Boxes:
        """A diagonal matrix that is no smaller than the operator, and meets it at the top."""
        lam, two_mu = self.moduli[:2]

        def normal(i: int, cell: Offset) -> Array:
            over = [self._length(OVER_WIDTH, axis, cell) for axis in range(len(cell))]
            return two_mu.at(cell) * over[i] + jnp.maximum(lam.at(cell), 0) * total(over)

        def shear(i: int, j: int, node: Offset) -> Array:
            over = self._length(OVER_GAP, i, node) + self._length(OVER_GAP, j, node)
            return self._shear_mu(i, j, node) * over

        return tuple(2 * half for half in self._around_faces(normal, shear, jnp.add))

    def _around_faces(self, normal: Callable, shear: Callable, combine: Callable) -> Boxes:
        """Combines the stresses on the lower and upper sides of the volume around each face."""
        axes, here = range(len(self.lengths)), 0 * self._step(0)
        components = []
        for i in axes:
            others = [j for j in axes if j != i]
            sheared = [
                combine(shear(i, j, here), shear(i, j, self._step(j)))
                * self._length(OVER_WIDTH, j, here)
                for j in others
            ]
            per_area = combine(normal(i, -self._step(i)), normal(i, here))
            per_area += total(sheared) * self._length(GAP, i, here)
            widths = (self._length(WIDTH, j, here) for j in others)
            components.append(math.prod(widths, start=per_area))
        return tuple(components)

    def _stretches(self, u: Sequence[Windows], cell: Offset) -> list[Array]:
        return [
            (u[i].at(cell + self._step(i)) - u[i].at(cell)) * self._length(OVER_WIDTH, i, cell)
            for i in range(len(u))
        ]

    def _shear_mu(self, i: int, j: int, node: Offset) -> Array:
        return self.moduli[modulus_places(len(node)).index((min(i, j), max(i, j)))].at(node)

    def _length(self, kind: int, axis: int, offset: Offset) -> Array:
        table, start = self.lengths[axis], 1 + int(offset[axis])
        line = jax.lax.slice(table, (kind, start), (kind + 1, start + table.shape[1] - 2))
        return along(line, axis, len(offset))

    def _step(self, axis: int) -> Offset:
        return np.eye(len(self.lengths), dtype=int)[axis]


def modulus_places(ndim: int) -> list[Place]:
    return [(), (), *shear_pairs(ndim)]


def boxed(field: Array, cells: Sequence[int]) -> Array:
    widths = [(0, n + 1 - m, 0) for n, m in zip(cells, field.shape)]
    return jax.lax.pad(field, np.zeros((), field.dtype), widths)


def unboxed(box: Array, like: Array) -> Array:
    return jax.lax.slice(box, (0,) * box.ndim, like.shape)


def with_ghosts(box: Array) -> Array:
    return padded(box, *range(box.ndim))


def windows(box: Array) -> Windows:
    return Windows(with_ghosts(box))


def without_ghosts(box: Array) -> Array:
    return box[(slice(1, -1),) * box.ndim]


def _lengths(nodes: Array) -> Array:
    """Each is the distance between two nodes, and zero outside the grid."""
    n = nodes.size - 1
    k = np.arange(-1, n + 2)
    lower, upper = np.clip([[k, k - 1, k, k - 1], [k + 1] * 4], 0, n)
    lengths = (pick(nodes, upper) - pick(nodes, lower)) * np.array([[1], [0.5]] * 2, nodes.dtype)
    inverse = (np.arange(4)[:, None] >= OVER_WIDTH) & (upper > lower)
    return jnp.where(inverse, 1 / lengths, lengths)


def pick(values: Array, index: np.ndarray) -> Array:
    """Indexing without the checks, each of which XLA would compile."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
