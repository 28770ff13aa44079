"""Tensor-product grids, and the places on them where fields live."""

import contextlib
import functools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

AXES = "xyz"

Vector = tuple[Array, ...]
"""One array per component. Component i lives on the faces normal to axis i."""

Place = Collection[int]
"""The axes along which a field sits on nodes; along the others it sits on cell centres."""

Pair = tuple[int, int]
"""The indices of a tensor's component."""

Staggered = dict[Pair, Array]
"""Per (i, j), an array on the place (i, j). For a gradient, both (i, j) and (j, i)."""

SideKey = tuple[int, int, int]
"""A side's axis, its end, and a component."""


class Grid(eqx.Module):
    """A box cut into cells by one increasing array of nodes per axis: two arrays, or three.

    Fields are indexed `[x, y, z]`. The nodes are pytree leaves, so they can be differentiated.
    """

    nodes: tuple[Array, ...]

    def __init__(self, *nodes: ArrayLike | Sequence[float]):
        if len(nodes) not in (2, 3):
            raise ValueError(
                f"A grid takes 2 or 3 arrays of nodes, one per axis, not {len(nodes)}."
            )
        self.nodes = tuple(_checked_nodes(x, name) for x, name in zip(nodes, AXES))

    @classmethod
    def uniform(
        cls,
        shape: Sequence[int],
        size: Sequence[ArrayLike] | None = None,
        origin: Sequence[ArrayLike] | None = None,
    ) -> "Grid":
        """`shape` equal cells in a box of `size` (default 1) from `origin` (default 0)."""
        if np.ndim(shape) != 1 or any(n < 1 or n != int(n) for n in shape):
            raise ValueError(f"shape must be one positive cell count per axis, not {shape}.")
        size = [1.0] * len(shape) if size is None else size
        origin = [0.0] * len(shape) if origin is None else origin
        if any(not hasattr(v, "__len__") or len(v) != len(shape) for v in (size, origin)):
            raise ValueError(f"size and origin need {len(shape)} entries each, one per axis.")
        fractions = (np.linspace(0, 1, int(n) + 1) for n in shape)
        return cls(*(start + length * t for start, length, t in zip(origin, size, fractions)))

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(self.nodes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(x.shape[-1] - 1 for x in self.nodes)

    @property
    def centres(self) -> tuple[Array, ...]:
        """Per axis, the coordinates of the n cell centres."""
        return tuple((x[1:] + x[:-1]) / 2 for x in self.nodes)

    @property
    def widths(self) -> tuple[Array, ...]:
        """Per axis, the widths of the n cells."""
        return tuple(x[1:] - x[:-1] for x in self.nodes)

    def cell_points(self) -> tuple[Array, ...]:
        """The coordinates of the cell centres: one array of the grid's shape per axis."""
        return self.points(())

    def face_points(self, component: int) -> tuple[Array, ...]:
        """The coordinates at which a component of displacement or force lives."""
        return self.points((component,))

    def points(self, on_nodes: Place) -> tuple[Array, ...]:
        """The coordinates of the points that are nodes along the axes `on_nodes`, else centres.

        `stress[i, j]` lives on `points((i, j))` for i ≠ j, and on `points(())` for i = j.
        """
        return tuple(jnp.meshgrid(*coordinates(self, on_nodes), indexing="ij"))

    def side_points(self, side: str, component: int) -> tuple[Array, ...]:
        """The coordinates at which a component's boundary values live on a side such as "x-".

        The side's own axis is dropped: on "x-" in 2D, component 0 has ny points and 1 has ny + 1.
        """
        return points_on_side(self, *parse_side(side, self.ndim), (component,))

    def __repr__(self) -> str:
        return f"Grid({' × '.join(map(str, self.shape))} cells)"


class PeriodicGrid(Grid):
    """A grid whose opposite sides are joined along some axes, its seams.

    Fields keep their shapes: the last node along a seam repeats the first, and each of the two
    stands for its own half of their volume.
    """

    seams: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, grid: Grid, seams: Iterable[int]):
        self.nodes, self.seams = grid.nodes, tuple(sorted(seams))


class SymmetricTensor(eqx.Module):
    """A strain or a stress. `tensor[i, j]` and `tensor[j, i]` are the same array."""

    components: dict[Pair, Array]
    """The arrays, keyed by (i, j) with i ≤ j."""

    def __getitem__(self, index: Pair) -> Array:
        return self.components[min(index), max(index)]

    def trace(self) -> Array:
        """The sum of the normal components, per cell."""
        return total(value for (i, j), value in self.components.items() if i == j)


def seams_of(grid: Grid) -> tuple[int, ...]:
    return grid.seams if isinstance(grid, PeriodicGrid) else ()


def _checked_nodes(nodes: ArrayLike | Sequence[float], name: str) -> Array:
    x = as_float(nodes)
    if x.ndim != 1 or x.size < 2:
        raise ValueError(f"The {name} nodes have shape {x.shape}; give 2 or more in a 1D array.")
    if not is_traced(x):  # traced nodes are checked by the solve
        if not np.isfinite(x).all():
            raise ValueError(f"The {name} nodes contain NaN or inf; give finite coordinates.")
        if not (np.diff(np.asarray(x)) > 0).all():
            raise ValueError(
                f"The {name} nodes are not strictly increasing in {x.dtype}; "
                "sort them and remove repeats."
            )
    return x


def as_float(value: ArrayLike | Sequence[float]) -> Array:
    """`as_number`, for what must be real."""
    array = as_number(value)
    if jnp.iscomplexobj(array):
        raise TypeError(
            "Expected real numbers, not complex ones. Only a Material, loads and boundary values "
            "may be complex, in a solve with frequency=."
        )
    return array


def as_number(value: ArrayLike | Sequence[complex]) -> Array:
    """A real or complex array that keeps the precision it came with. Constants stay untraced."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    host = np.asarray(value)
    if host.dtype.kind not in "biufc":
        remedy = " Call it first, such as on *grid.cell_points()." if callable(value) else ""
        raise TypeError(f"Expected real numbers, not {value!r}.{remedy}")
    with jax.ensure_compile_time_eval():
        if isinstance(value, int | float | complex):
            return jax.device_put(complex(value) if host.dtype.kind == "c" else float(value.real))
        return jax.device_put(host if host.dtype.kind in "fc" else host.astype(float))


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """The solver multiplies masks and mixes precisions, whatever the caller's code may do."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def side_names(ndim: int) -> list[str]:
    return [name + sign for name in AXES[:ndim] for sign in "-+"]


def parse_side(side: str, ndim: int) -> tuple[int, int]:
    """The side's axis, and its end: 0 for the lower and 1 for the upper."""
    names = side_names(ndim)
    if side not in names:
        raise ValueError(f"Unknown side {side!r}; a {ndim}D grid has {', '.join(names)}.")
    return divmod(names.index(side), 2)


def coordinates(grid: Grid, place: Place) -> list[Array]:
    return [x if a in place else (x[1:] + x[:-1]) / 2 for a, x in enumerate(grid.nodes)]


def side_coordinates(grid: Grid, axis: int, end: int, place: Place) -> list[Array]:
    lines = coordinates(grid, place)
    lines[axis] = layer(grid.nodes[axis], 0, end)
    return lines


def points_on_side(grid: Grid, axis: int, end: int, place: Place) -> tuple[Array, ...]:
    mesh = jnp.meshgrid(*side_coordinates(grid, axis, end, place), indexing="ij")
    return tuple(x.squeeze(axis) for x in mesh)


def shape_at(grid: Grid, place: Place) -> tuple[int, ...]:
    return tuple(n + (axis in place) for axis, n in enumerate(grid.shape))


def side_shape(grid: Grid, axis: int, place: Place) -> tuple[int, ...]:
    return tuple(1 if a == axis else n for a, n in enumerate(shape_at(grid, place)))


def place_of(grid: Grid, field: Array) -> tuple[int, ...]:
    """Where a field lives, told from its shape."""
    place = tuple(a for a, (m, n) in enumerate(zip(field.shape, grid.shape)) if m == n + 1)
    if field.shape != shape_at(grid, place):
        raise ValueError(
            f"A field of shape {field.shape} does not fit a grid of {grid.shape} cells; "
            "each axis needs n or n + 1 entries."
        )
    return place


def spacing(grid: Grid, axis: int, on_nodes: bool) -> Array:
    """The length that each centre or node stands for, shaped to broadcast along its axis."""
    x = grid.nodes[axis]
    if on_nodes:
        x = jnp.concatenate([x[:1], x, x[-1:]])
        return along((x[2:] - x[:-2]) / 2, axis, grid.ndim)
    return along(x[1:] - x[:-1], axis, grid.ndim)


def gaps(grid: Grid, axis: int) -> Array:
    """The distance across each node, between the centres or the side beside it."""
    if axis not in seams_of(grid):
        return spacing(grid, axis, on_nodes=True)
    return total(beside(grid, spacing(grid, axis, on_nodes=False), axis)) / 2


def volumes(grid: Grid, place: Place = (), without: int | None = None) -> Array:
    """The volume that each point stands for; without one axis, its area normal to that axis."""
    lengths = [spacing(grid, a, a in place) for a in range(grid.ndim) if a != without]
    return math.prod(lengths[1:], start=lengths[0])


def along(line: Array, axis: int, ndim: int) -> Array:
    return line.reshape([-1 if a == axis else 1 for a in range(ndim)])


def layer(field: Array, axis: int, end: int) -> Array:
    """The first (end 0) or last (end 1) layer along an axis, one entry thick."""
    return jax.lax.index_in_dim(field, -end, axis)


def on_layer(shape: Sequence[int], axis: int, end: int) -> Array:
    """A mask of the first or last layer, shaped to broadcast."""
    return along(jnp.arange(shape[axis]) == end * (shape[axis] - 1), axis, len(shape))


def neighbours(field: Array, axis: int) -> tuple[Array, Array]:
    """The field without its last layer, and without its first."""
    return (
        jax.lax.slice_in_dim(field, 0, -1, axis=axis),
        jax.lax.slice_in_dim(field, 1, None, axis=axis),
    )


def padded(field: Array, *axes: int) -> Array:
    """The field with a layer of zeros at both ends of the given axes."""
    widths = [(int(a in axes), int(a in axes), 0) for a in range(field.ndim)]
    return jax.lax.pad(field, np.zeros((), field.dtype), widths)


def surrounded(grid: Grid, cells: Array, *axes: int, repeat: bool = False) -> Array:
    """The cells and a layer beyond each end: from across a seam, or else zeros or a repeat."""

    def ends(chosen: Collection[int]) -> list[tuple[int, int]]:
        return [(int(a in chosen),) * 2 for a in range(cells.ndim)]

    if joined := set(axes) & set(seams_of(grid)):
        cells = jnp.pad(cells, ends(joined), "wrap")
    sides = set(axes) - joined
    return jnp.pad(cells, ends(sides), "edge") if repeat else padded(cells, *sides)


def beside(grid: Grid, cells: Array, axis: int, repeat: bool = False) -> tuple[Array, Array]:
    """The cells below and above each node of an axis."""
    return neighbours(surrounded(grid, cells, axis, repeat=repeat), axis)


def adjacent(grid: Grid, cells: Array, axis: int, repeat: bool = False) -> tuple[Array, Array]:
    """The cells below and above each cell."""
    below, above = beside(grid, cells, axis, repeat)
    return neighbours(below, axis)[0], neighbours(above, axis)[1]


def touching(grid: Grid, cells: Array, *axes: int) -> Array:
    """The nodes of the given axes that touch any of the marked cells. A scalar marks all."""
    for axis in axes if cells.ndim else ():
        cells = jnp.logical_or(*beside(grid, cells, axis))
    return cells


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def anywhere(mask: Array) -> Array:
    """`any`, as a sum of floats, which XLA hands to a library instead of compiling."""
    return jnp.sum(mask.astype(jnp.float32)) > 0


def contract(matrices: Sequence[Array], field: Array) -> Array:
    """Multiplies a field by one matrix along each axis.

    The first and last products, one of which is the largest, need no transposition. Axis 0 has
    its turn last, so a field sharded along it has shrunk before it is summed across devices.
    """
    field = jnp.tensordot(field, matrices[-1], (-1, 1), precision="highest")
    for axis in reversed(range(field.ndim - 1)):
        product = jnp.tensordot(matrices[axis], field, (1, axis), precision="highest")
        field = jnp.moveaxis(product, 0, axis)
    return field
