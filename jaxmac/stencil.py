"""The stiffness operator, laid out for the compiler. The iterations run on this form.

It equals −volume · divergence(stress(strain(u))) of `operators`. Every staggered field is filled
up with zeros to a common box of n + 1 entries per axis, so that components share their compiled
loops. Inputs also carry a ghost layer of zeros: each term is then a plain shifted window, and no
stress is stored.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Place, along, padded
from jaxmac.operators import shear_pairs

WIDTH, GAP, OVER_WIDTH, OVER_GAP = range(4)

Boxes = tuple[Array, ...]
Offset = np.ndarray


class Stencil(eqx.Module):
    moduli: Boxes  # with ghosts: λ, 2μ, then μ on each kind of shear point
    lengths: tuple[Array, ...]  # per axis: cell widths, gaps between centres, and their inverses

    def __init__(self, nodes: Sequence[Array], moduli: Sequence[Array]):
        self.moduli = tuple(moduli)
        self.lengths = tuple(_lengths(x).astype(moduli[0].dtype) for x in nodes)

    def forces(self, u: Boxes, p: Array | None = None) -> Boxes:
        """The force on each face that holds a displacement, and a pressure, in place."""
        lam, two_mu = self.moduli[:2]

        def slope(i: int, j: int, node: Offset) -> Array:
            rise = _window(u[i], node) - _window(u[i], node - self._step(j))
            return rise * self._length(OVER_GAP, j, node)

        def normal(i: int, cell: Offset) -> Array:
            stretches = self._stretches(u, cell)
            stress = _window(two_mu, cell) * stretches[i] + _window(lam, cell) * _sum(stretches)
            return stress if p is None else stress - _window(p, cell)

        def shear(i: int, j: int, node: Offset) -> Array:
            return self._shear_mu(i, j, node) * (slope(i, j, node) + slope(j, i, node))

        return self._around_faces(normal, shear, jnp.subtract)

    def swelling(self, u: Boxes) -> Array:
        """The change of each cell's volume."""
        here = 0 * self._step(0)
        total = _sum(self._stretches(u, here))
        for axis in range(len(u)):
            total *= self._length(WIDTH, axis, here)
        return total

    def bound(self) -> Boxes:
        """A diagonal matrix that is no smaller than the operator, and meets it at the top."""
        lam, two_mu = self.moduli[:2]

        def normal(i: int, cell: Offset) -> Array:
            over = [self._length(OVER_WIDTH, axis, cell) for axis in range(len(cell))]
            return _window(two_mu, cell) * over[i] + jnp.maximum(_window(lam, cell), 0) * _sum(over)

        def shear(i: int, j: int, node: Offset) -> Array:
            over = self._length(OVER_GAP, i, node) + self._length(OVER_GAP, j, node)
            return self._shear_mu(i, j, node) * over

        return tuple(2 * total for total in self._around_faces(normal, shear, jnp.add))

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
            total = combine(normal(i, -self._step(i)), normal(i, here))
            total += _sum(sheared) * self._length(GAP, i, here)
            for j in others:
                total *= self._length(WIDTH, j, here)
            components.append(total)
        return tuple(components)

    def _stretches(self, u: Boxes, cell: Offset) -> list[Array]:
        return [
            (_window(u[i], cell + self._step(i)) - _window(u[i], cell))
            * self._length(OVER_WIDTH, i, cell)
            for i in range(len(u))
        ]

    def _shear_mu(self, i: int, j: int, node: Offset) -> Array:
        return _window(self.moduli[modulus_places(len(node)).index((min(i, j), max(i, j)))], node)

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


def without_ghosts(box: Array) -> Array:
    return _window(box, np.zeros(box.ndim, int))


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


def _window(field: Array, offset: Offset) -> Array:
    return jax.lax.slice(field, (1 + offset).tolist(), (field.shape + offset - 1).tolist())


def _sum(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
