"""Which cells take part, and with what weight: the share of its energy that each one stores.

A cell's weight is its solid fraction, corrected for where in the cell the solid lies. Both
corrections move weight between neighbours, and so keep the volume.
"""

from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Pair,
    adjacent,
    beside,
    gaps,
    neighbours,
    on_layer,
    seams_of,
    spacing,
    surrounded,
    total,
    touching,
)
from jaxmac.scheme.operators import mean_to_nodes

SLIVER_RATIO = 16  # the most by which a shear point outweighs the lighter of its cells
STUB = 2  # cells
BLEND = 0.05  # the share of its neighbours in the shear stress reported at a cut cell


class Weights(NamedTuple):
    cells: Array
    shear: dict[Pair, Array]


def sharpened(grid: Grid, fraction: Array, without: int | None = None) -> Array:
    """Moves weight from cut cells towards the solid, except along one axis.

    The solid in a cut cell has a first moment of f (1 − f) / 2 about its centre. Half of that is
    restored; the other half makes up, on average, for the bending that whole cells miss.
    """
    weight = fraction
    for axis in (a for a in range(grid.ndim) if a != without):
        below, above = adjacent(grid, fraction, axis, repeat=True)
        shift = fraction * (1 - fraction) / 4 * (above - below)
        weight += _moved(grid, jnp.maximum(-shift, 0), jnp.maximum(shift, 0), axis)
    return weight


def skin(grid: Grid, fraction: Array) -> Array:
    """The change of weight that lets members one cell thick bend.

    A twenty-fourth of such a member, moved to each side, has its moment of inertia. The axes take
    turns, so a whisker's skin has corners, without which it would not resist a twist.
    """
    weight = fraction
    for axis in range(grid.ndim):
        share = jnp.maximum(weight / 24 - total(adjacent(grid, weight, axis)) / 2, 0)
        down, up = (share * room for room in _room(grid, weight > 0, fraction > 0, share > 0, axis))
        weight = jax.lax.optimization_barrier(weight + _moved(grid, down, up, axis))
    return weight - fraction


def shear_weight(grid: Grid, weight: Array, i: int, j: int, fraction: Array | None = None) -> Array:
    """The weight of the shear points ij: that of the four quarter cells around each.

    Beside slivers it is less, down to zero if two of the cells are empty. So a flat surface carries
    no shear, and an inner corner does.
    """
    rows = neighbours(surrounded(grid, weight, i, j, repeat=True), i)
    pairs = combinations([cell for row in rows for cell in neighbours(row, j)], 2)
    limit = SLIVER_RATIO * reduce(jnp.minimum, [a + b for a, b in pairs]) / 2
    if fraction is None:
        return jnp.minimum(mean_to_nodes(grid, weight, i, j), limit)
    (halves_i, halves_j), quarters = (halves(grid, fraction, axis) for axis in (i, j)), []
    for a, b in product((0, 1), repeat=2):
        quarter = surrounded(grid, weight * halves_i[a] * halves_j[b], i, j)
        quarters.append(neighbours(neighbours(quarter, i)[1 - a], j)[1 - b])
    carried = jnp.minimum(total(quarters) / (gaps(grid, i) * gaps(grid, j)), limit)
    # A tie at zero would give a derivative to a point whose strain reaches into empty space.
    return jnp.where(carried > 0, carried, 0)


def unweighted_shear(grid: Grid, stress: Array, weight: Array, cut: Array, pair: Pair) -> Array:
    """The shear stress in the solid. Light points at cut cells take it from their neighbours."""

    def blended(field: Array) -> Array:
        around = total(side for axis in pair for side in adjacent_nodes(grid, field, axis))
        return field + jnp.where(touching(grid, cut, *pair), BLEND * around, 0)

    weight = blended(weight)
    return blended(stress) / jnp.where(weight > 0, weight, 1)


def extended(grid: Grid, field: Array, known: Array) -> Array:
    """A field whose cells beside the known ones take the value of one of those."""
    result = field
    for axis in range(field.ndim):
        for value, usable in zip(adjacent(grid, field, axis), adjacent(grid, known, axis)):
            result = jnp.where(usable & ~known, value, result)
    return result


def attached(grid: Grid, solid: Array, anchors: Array) -> Array:
    """The solid cells that are joined, face to face, to any of the anchor cells."""

    def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        grown = _grown(grid, state[0]) & solid
        return grown, jnp.any(grown & ~state[0])

    return jax.lax.while_loop(lambda state: state[1], grow, (anchors & solid, jnp.array(True)))[0]


def _grown(grid: Grid, cells: Array) -> Array:
    axes = range(grid.ndim)
    return total(jnp.logical_or(*neighbours(touching(grid, cells, a), a)) for a in axes)


def _room(grid: Grid, weighted: Array, solid: Array, thin: Array, axis: int) -> list[Array]:
    """Whether each cell may have a skin below and above: not where that would close a slit.

    A stub with no room on either side does close it, since nothing else would hold it.
    """
    taken, room = weighted | jnp.logical_or(*adjacent(grid, thin, axis)), []
    for end in (0, 1):
        beyond = adjacent(grid, adjacent(grid, taken, axis)[end], axis)[end]
        inside = axis in seams_of(grid) or ~on_layer(grid.shape, axis, end)
        room.append(inside & (adjacent(grid, weighted, axis)[end] | ~beyond))
    cramped = solid & thin & ~room[0] & ~room[1]
    held = solid & ~cramped
    for _ in range(STUB):
        held = jax.lax.optimization_barrier(solid & _grown(grid, held))
    return [side | (cramped & held) for side in room]


def halves(grid: Grid, fraction: Array, axis: int) -> tuple[Array, Array]:
    """A cell's width, shared between its lower and upper half as its solid is."""
    below, above = adjacent(grid, fraction, axis, repeat=True)
    tilt = jnp.clip(2 * (1 - fraction) * (above - below), -1, 1)
    half = spacing(grid, axis, on_nodes=False) / 2
    return half * (1 - tilt), half * (1 + tilt)


def adjacent_nodes(grid: Grid, field: Array, axis: int) -> tuple[Array, Array]:
    if axis not in seams_of(grid):
        return adjacent(grid, field, axis)
    without_last, without_first = neighbours(field, axis)
    return beside(grid, without_last, axis)[0], beside(grid, without_first, axis)[1]


def _moved(grid: Grid, down: Array, up: Array, axis: int) -> Array:
    """The change when each cell hands these amounts to its neighbours. None leaves the box."""
    width = spacing(grid, axis, on_nodes=False)
    flux = beside(grid, up, axis)[0] - beside(grid, down, axis)[1]
    inflow, outflow = neighbours(flux * jnp.minimum(*beside(grid, width, axis)), axis)
    return (inflow - outflow) / width
