"""The stiffness operator, written so that it compiles to one loop per component.

It equals −volume · divergence(stress(strain(u))) of `operators`. Every array carries one layer of
zeros all round, so each term is a plain shifted window, and no stress is ever stored.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Grid, Vector, padded, spacing
from jaxmac.operators import Pair

Window = Callable[[Array, np.ndarray], Array]


class Stencil(eqx.Module):
    lam: Array
    two_mu: Array
    shear_mu: dict[Pair, Array]
    width: Vector  # per axis, of the cells
    gap: Vector  # per axis, between centres
    over_width: Vector
    over_gap: Vector

    def __init__(self, grid: Grid, lam: Array, mu: Array, shear_mu: dict[Pair, Array]):
        axes = range(grid.ndim)
        self.lam, self.two_mu = with_ghosts(lam), with_ghosts(2 * mu)
        self.shear_mu = jax.tree.map(with_ghosts, shear_mu)
        width, gap = ([spacing(grid, a, on_nodes) for a in axes] for on_nodes in (False, True))
        self.width, self.gap, self.over_width, self.over_gap = (
            tuple(padded(line, a) for a, line in enumerate(lines))
            for lines in (width, gap, [1 / h for h in width], [1 / h for h in gap])
        )

    def forces(self, u: Vector, pressure: Array | None = None) -> Vector:
        """The force on each face that holds a displacement, given with its ghosts, in place."""
        axes = range(len(u))
        step = np.eye(len(u), dtype=int)

        def stretch(at: Window, i: int, cell: np.ndarray) -> Array:
            return (at(u[i], cell + step[i]) - at(u[i], cell)) * at(self.over_width[i], cell)

        def slope(at: Window, i: int, j: int, node: np.ndarray) -> Array:
            return (at(u[i], node) - at(u[i], node - step[j])) * at(self.over_gap[j], node)

        def normal(at: Window, i: int, cell: np.ndarray) -> Array:
            stretches = [stretch(at, a, cell) for a in axes]
            value = at(self.two_mu, cell) * stretches[i] + at(self.lam, cell) * _sum(stretches)
            return value if pressure is None else value - at(pressure, cell)

        def shear(at: Window, i: int, j: int, node: np.ndarray) -> Array:
            return at(self._shear(i, j), node) * (slope(at, i, j, node) + slope(at, j, i, node))

        return self._over_faces(normal, shear, jnp.subtract)

    def bound(self) -> Vector:
        """A diagonal matrix that is no smaller than the operator, and equal to it at the top."""
        axes = range(self.lam.ndim)

        def normal(at: Window, i: int, cell: np.ndarray) -> Array:
            over = [at(self.over_width[a], cell) for a in axes]
            lam = jnp.maximum(at(self.lam, cell), 0)
            return 2 * (at(self.two_mu, cell) * over[i] + lam * _sum(over))

        def shear(at: Window, i: int, j: int, node: np.ndarray) -> Array:
            over = at(self.over_gap[i], node) + at(self.over_gap[j], node)
            return 2 * at(self._shear(i, j), node) * over

        return self._over_faces(normal, shear, jnp.add)

    def _over_faces(self, normal: Callable, shear: Callable, combine: Callable) -> Vector:
        """Combines the stresses on opposite sides of the box around each face."""
        axes = range(self.lam.ndim)
        step = np.eye(len(axes), dtype=int)
        here = 0 * step[0]
        result = []
        for i in axes:
            at = partial(_window, np.array(self.lam.shape) - 2 + step[i])
            total = combine(normal(at, i, -step[i]), normal(at, i, here))
            others = [j for j in axes if j != i]
            sheared = [
                combine(shear(at, i, j, here), shear(at, i, j, step[j]))
                * at(self.over_width[j], here)
                for j in others
            ]
            total += _sum(sheared) * at(self.gap[i], here)
            for j in others:
                total *= at(self.width[j], here)
            result.append(total)
        return tuple(result)

    def _shear(self, i: int, j: int) -> Array:
        return self.shear_mu[min(i, j), max(i, j)]


def with_ghosts(field: Array) -> Array:
    return padded(field, *range(field.ndim))


def without_ghosts(field: Array) -> Array:
    return jax.lax.slice(field, [1] * field.ndim, [n - 1 for n in field.shape])


def _window(shape: np.ndarray, field: Array, offset: np.ndarray) -> Array:
    varies = np.array(field.shape) > 1
    start = np.where(varies, 1 + offset, 0)
    return jax.lax.slice(field, start.tolist(), np.where(varies, start + shape, 1).tolist())


def _sum(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
