"""Nested dissection: the order in which a factorisation eliminates the unknowns of a grid.

The grid is halved again and again, down to blocks a few cells wide. The unknowns inside the blocks
go first. Then four blocks at a time are joined, and the unknowns between them go, and so on. The
blocks of one level are filled up to one size, so that they are eliminated together.

All this depends only on shapes, so it runs on NumPy, once.
"""

import functools
import math
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxmac.grid import Grid, Place, shape_at

BLOCK = 5  # the most cells across the smallest blocks
SHORTEST_SEAM = 5  # cells; with fewer, two unknowns could couple both ways round
JOINED = 4  # blocks that make one of the next level
BITS = 10  # per axis: one for each element across a smallest block, and one for the block before


class Field(NamedTuple):
    """The operator is a sum over elements, one per node. Each couples the unknowns near it."""

    shape: tuple[int, ...]
    reach: tuple[tuple[int, int], ...]  # per axis, an element's first and last unknown, from itself


def field_at(grid: Grid, place: Place, nodes: tuple[int, int], centres: tuple[int, int]) -> Field:
    """With one reach along the axes on which the place is on nodes, and one along the others."""
    reach = tuple(nodes if axis in place else centres for axis in range(grid.ndim))
    return Field(shape_at(grid, place), reach)


class Layout(NamedTuple):
    cells: tuple[int, ...]
    seams: tuple[int, ...]
    fields: tuple[Field, ...]
    positive: int  # how many fields come before the multipliers, each of which has one element

    @property
    def box(self) -> tuple[int, ...]:
        """Unknowns are numbered as the entries of an array of this shape."""
        return len(self.fields), *(n + 1 for n in self.cells)

    @property
    def spare(self) -> int:
        """A number that no unknown has: the first field does not reach its box's last corner."""
        return math.prod(self.box[1:]) - 1

    @property
    def constrained(self) -> bool:
        return len(self.fields) > self.positive

    def period(self, field: Field, axis: int) -> int:
        """Unknowns of a field that are this far apart share no equation."""
        spans = [high - low for low, high in (f.reach[axis] for f in (field, *self.fields))]
        return spans[0] + max(spans) + 1


class Level(NamedTuple):
    """Each array has a row per block. Rows are filled up with the number after the last unknown."""

    inner: np.ndarray  # the unknowns that are eliminated
    outer: np.ndarray  # those that are left
    places: np.ndarray | None  # per joined block, where its outer unknowns are among these two

    @property
    def size(self) -> int:
        return self.inner.shape[1] + self.outer.shape[1]


class Dissection(NamedTuple):
    levels: list[Level]
    colours: np.ndarray  # per unknown; two of one colour share no equation
    sources: np.ndarray  # per smallest block, where its entries are among the colours' products
    targets: np.ndarray  # and where in its matrix


@functools.lru_cache(maxsize=16)
def dissection(layout: Layout) -> Dissection:
    none = math.prod(layout.box)
    unknowns, elements = _smallest_blocks(layout)
    multipliers = (unknowns >= layout.positive * none // len(layout.fields)) & (unknowns < none)
    inner = _unshared(unknowns, none) & ~multipliers
    kinds = [multipliers, inner, ~multipliers & ~inner & (unknowns < none)]
    first, inner, outer = (_packed(unknowns, kind, none) for kind in kinds)
    levels = [Level(inner, outer, None)]
    if first.size:
        levels.insert(0, Level(first, np.hstack([inner, outer]), None))
    while len(outer) > 1:
        parts = outer.reshape(-1, min(JOINED, len(outer)), outer.shape[1])
        unknowns = np.sort(parts.reshape(len(parts), -1))
        unknowns[np.diff(unknowns, prepend=-1) == 0] = none
        alone = _unshared(unknowns, none)
        inner, outer = (_packed(unknowns, k, none) for k in (alone, ~alone & (unknowns < none)))
        levels.append(Level(inner, outer, _places(parts, np.hstack([inner, outer]), none)))
    elements = np.hstack([_packed(elements, kind, 0) for kind in kinds])
    return Dissection(levels, *_entries(layout, levels[0], elements))


def _entries(layout: Layout, level: Level, elements: np.ndarray) -> tuple[np.ndarray, ...]:
    """An entry belongs to the first block in which one element touches both its unknowns."""
    colours = _colours(layout)
    patterns, kinds = np.unique(elements, axis=0, return_inverse=True)
    common = (patterns[:, :, None] & patterns[:, None, :]).reshape(len(patterns), -1)
    along = [common >> BITS * axis & 2**BITS - 1 for axis in range(colours.ndim - 1)]
    owned = np.all([(bits > 0) & (bits & 1 == 0) for bits in along], axis=0)
    targets = _packed(np.arange(level.size**2), owned, -1)[kinds.ravel()]
    unknowns = np.hstack([level.inner, level.outer]) % colours.size
    row, column = (np.take_along_axis(unknowns, k, 1) for k in np.divmod(targets, level.size))
    sources = np.where(targets < 0, layout.spare, colours.ravel()[column] * colours.size + row)
    return colours, sources, np.maximum(targets, 0)


def _smallest_blocks(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Their unknowns and the bits of these, in an order in which joined blocks are neighbours."""
    cells, axes = np.array(layout.cells), range(len(layout.cells))
    least = [int(axis in layout.seams) for axis in axes]
    halvings = np.maximum(np.ceil(np.log2(cells / BLOCK)), least).astype(int)
    counts, blocks = np.ones_like(cells), np.zeros((1, len(cells)), int)
    while np.any(counts < 2**halvings):
        axis = np.argmax(cells / counts * (counts < 2**halvings))
        counts[axis] *= 2
        blocks = np.repeat(blocks, 2, axis=0)
        blocks[:, axis] = 2 * blocks[:, axis] + np.arange(len(blocks)) % 2

    numbers, none = np.arange(math.prod(layout.box)).reshape(layout.box), math.prod(layout.box)
    unknowns, elements = [], []
    for field, numbered in zip(layout.fields, numbers):
        lines = [_along(layout, field, a, counts[a])[:, blocks[:, a]] for a in axes]
        for picks in product(*(range(line.shape[-1]) for line in lines)):
            index, bits = np.stack([line[..., k] for line, k in zip(lines, picks)], axis=1)
            unknowns.append(np.where(bits.all(0), numbered[tuple(index)], none))
            elements.append(sum(bits[a] << BITS * a for a in axes))
    return np.transpose(unknowns), np.transpose(elements)


def _along(layout: Layout, field: Field, axis: int, count: int) -> np.ndarray:
    """Per block along an axis, the indices of its unknowns, and their bits: 0 for no unknown."""
    n, (low, high), joined = layout.cells[axis], field.reach[axis], axis in layout.seams
    # A block at a side has no neighbour there to share unknowns with, so it is better narrow.
    spare = int(-n % count >= 2 and not joined and count > 2)
    ends = np.clip(np.arange(count + 1) * (n + 2 * spare) // count - spare, 0, n)
    ends[-1] += not joined
    start, stop = ends[:-1, None, None], ends[1:, None, None]
    index = start + np.arange(low, np.diff(ends).max() + high)[:, None]
    element = start + np.arange(-1, BITS - 1)
    touches = (element + low <= index) & (index <= element + high) & (element < stop)
    bits = (touches & (joined | (element >= 0))) @ 2 ** np.arange(BITS)
    index = index[..., 0] % n if joined else index[..., 0]
    exists = (bits > 1) & (index >= 0) & (index < field.shape[axis])
    return np.stack([index * exists, bits * exists])


def _colours(layout: Layout) -> np.ndarray:
    colours, used = np.full(layout.box, -1, np.int32), 0
    for coloured, field in zip(colours, layout.fields):
        lines = []
        for axis, n in enumerate(field.shape):
            period = layout.period(field, axis)
            if axis in layout.seams:  # whole runs go round, and the last node repeats the first
                runs = np.array_split(np.arange(n := layout.cells[axis]), n // period)
                lines.append(np.concatenate([run - run[0] for run in runs]))
            else:
                lines.append(np.arange(n) % period)
        counts = [line.max() + 1 for line in lines]
        mixed = np.ravel_multi_index(np.ix_(*lines), counts)
        coloured[tuple(map(slice, mixed.shape))] = used + mixed
        used += math.prod(counts)
    return colours


def _unshared(unknowns: np.ndarray, none: int) -> np.ndarray:
    return (np.bincount(unknowns.ravel())[unknowns] == 1) & (unknowns < none)


def _packed(values: np.ndarray, chosen: np.ndarray, filler: int) -> np.ndarray:
    """The chosen values of each row, moved to its front."""
    order = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max()]
    return np.take_along_axis(np.where(chosen, values, filler), order, 1).astype(np.int32)


def _places(parts: np.ndarray, wholes: np.ndarray, none: int) -> np.ndarray:
    """Fillers carry only zeros, so any place will do for them."""
    place, places = np.zeros(none + 1, np.int32), []
    for part, whole in zip(parts, wholes):
        place[whole], place[none] = np.arange(whole.size), 0
        places.append(place[part])
    return np.array(places)
