"""The staggered scheme's wave equation inside a box of nodes, in NumPy or in JAX.

Lengths are in cells, and forces in units of the inertia. An array's last axes are the lattice's,
and the one before them holds the real and the imaginary part, so that all arithmetic is real.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import equinox as eqx
import numpy as np

from inverse import tuning
from inverse.physics.unknowns import namespace

Array = Any


def parts(values: Any) -> Array:
    """Complex values as their two parts, along a new first axis."""
    return namespace(values).stack([values.real, values.imag])


def _times(a: Array, b: Array) -> Array:
    turn = np.array([-1, 1], b.dtype).reshape(2, *[1] * (b.ndim - 1))
    return a[:1] * b + turn * a[1:] * b[::-1]


def _cut(values: Array, axis: int, start: int, stop: int | None) -> Array:
    return values[..., start:stop, *[slice(None)] * (-axis - 1)]


def _inner(values: Array, axes: Iterable[int]) -> Array:
    for axis in axes:
        values = _cut(values, axis, 1, -1)
    return values


def _mean(values: Array, axes: Iterable[int]) -> Array:
    for axis in axes:
        values = (_cut(values, axis, 1, None) + _cut(values, axis, 0, -1)) / 2
    return values


def _padded(values: Array, axes: Sequence[int], ends: tuple[int, int]) -> Array:
    widths = [ends if axis in axes else (0, 0) for axis in range(-values.ndim, 0)]
    return namespace(values).pad(values, widths)


class Scheme(eqx.Module):
    """−div μ∇u − ρω²u for one component, at the inner nodes."""

    spacing: Array

    @property
    def axes(self) -> range:
        return range(-len(self.spacing), 0)

    def others(self, *axes: int) -> list[int]:
        return [axis for axis in self.axes if axis not in axes]

    def slope(self, values: Array, axis: int) -> Array:
        return (_cut(values, axis, 1, None) - _cut(values, axis, 0, -1)) / self.spacing[axis]

    def from_nodes(self, values: Array) -> list[Array]:
        """Each component where the scheme keeps it."""
        return list(values)

    def to_nodes(self, values: list[Array]) -> Array:
        """The transpose of that."""
        return np.stack(values)

    def variances(self, at_nodes: Array) -> list[Array]:
        """Those of the values there. NaN, where nothing was measured, is left to the caller."""
        return self.from_nodes(at_nodes)

    def at_tests(self, cells: Array) -> Array:
        return _mean(cells, self.axes)

    def gain(self, squared_k: list[Array]) -> Array:
        """The factor on the variance of a mode's force, from the noise to the equations."""
        return 1 + 0 * sum(squared_k)

    def moduli(self, mu: Array) -> list[Array]:
        """On the points of the strain, from the shear modulus per cell."""
        return [_mean(mu, self.others(i)) for i in self.axes]

    def __call__(self, moduli: list[Array], density: Array, u: list[Array], stray: Any) -> Array:
        """What the equations leave, (tests, 2, *places). A `stray` motion has only inertia."""
        strains = [self.slope(_inner(u[0], self.others(i)), i) for i in self.axes]
        elastic = sum(map(self.slope, map(_times, moduli, strains), self.axes))
        return (-elastic - _mean(density, self.axes) * _inner(u[0] + stray[0], self.axes))[None]


class Curl(Scheme):
    """The curl of −div 2με − ρω²u, in which no pressure is left, whatever λ is.

    A component that is `lacking` follows from the other and the divergence, which takes its place.
    """

    lacking: int | None = eqx.field(static=True)

    def from_nodes(self, values: Array) -> list[Array]:
        return [_mean(values[i], self.others(i)) for i in self.axes]

    def to_nodes(self, values: list[Array]) -> Array:
        padded = [_padded(values[i], self.others(i), (1, 1)) for i in self.axes]
        return np.stack(self.from_nodes(padded))

    def variances(self, at_nodes: Array) -> list[Array]:
        found = self.from_nodes(at_nodes)
        if (i := self.lacking) is not None:  # each row of the body starts at an unknown value
            within = np.isfinite(_padded(_mean(at_nodes[i], self.axes), [i], (1, 0)))
            _cut(within, i, 0, 1)[...] = False
            found[i] = np.where(within, *tuning.DIVERGENCE)
        return found

    def at_tests(self, cells: Array) -> Array:
        return _inner(cells, self.axes)

    def gain(self, squared_k: list[Array]) -> Array:
        if self.lacking is None:
            return sum(squared_k)
        whole, along = sum(squared_k), squared_k[self.lacking]
        return (whole**2 + tuning.DIVERGENCE[0] * (whole - along)) / along

    def moduli(self, mu: Array) -> list[Array]:
        """Cells around an edge are in series."""
        conjugate = np.array([1, -1]).reshape(2, *[1] * len(self.axes))
        inverse = lambda z: conjugate * z / (z[:1] ** 2 + z[1:] ** 2 + 1e-300)
        return [2 * mu, *(inverse(_mean(inverse(mu), pair)) for pair in combinations(self.axes, 2))]

    def __call__(self, moduli: list[Array], density: Array, u: list[Array], stray: Any) -> Array:
        slope, others, pairs, u = self.slope, self.others, [*combinations(self.axes, 2)], [*u]
        if (i := self.lacking) is not None:
            stretch = u[i] - _padded(sum(slope(u[j], j) for j in others(i)), [i], (1, 0))
            u[i] = self.spacing[i] * stretch.cumsum(stretch.ndim + i)
        forces = [
            slope(_inner(_times(moduli[0], slope(u[i], i)), others(i)), i)
            + _inner(_mean(density, [i]), others(i)) * _inner(u[i] + stray[i], self.axes)
            for i in self.axes
        ]
        for (i, j), modulus in zip(pairs, moduli[1:]):
            strain = slope(_inner(u[i], others(j)), j) + slope(_inner(u[j], others(i)), i)
            shear = _times(_inner(modulus, others(i, j)), strain)
            forces[i] += slope(shear, j)
            forces[j] += slope(shear, i)
        turn = lambda i, j: slope(_inner(forces[i], [i]), j)
        curls = [_padded(turn(i, j) - turn(j, i), (i, j), (0, 1)) for i, j in pairs]
        return namespace(*curls).stack(curls)
