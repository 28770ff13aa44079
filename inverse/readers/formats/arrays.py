"""Named arrays, and NumPy's files of them."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_arrays
from inverse.readers.complexes import joined
from inverse.readers.names import MOTIONS, parse
from inverse.readers.options import Options
from inverse.readers.scans import named_frames
from inverse.readers.table import Table

_VECTOR_NAMES = {"x": "points", "xy": "points", "xyz": "points", "uv": "u", "uvw": "u"}


def read_npz(path: Path, options: Options) -> list[Table]:
    """An archive written by `numpy.savez`. Pickled members are never loaded."""
    arrays = {}
    with np.load(path, allow_pickle=False) as file:
        for name in file.files:
            with suppress(ValueError):  # NumPy's refusal of a pickle; damage fails the checksum
                arrays[name] = np.asarray(file[name])
    return tabulate("NPZ", arrays, options)


def read_npy(path: Path, options: Options) -> list[Table]:
    """One array written by `numpy.save`."""
    values = np.load(path, allow_pickle=False)
    arrays = {name: values[name] for name in values.dtype.names or ()} or {"": values}
    return tabulate("NPY", arrays, options)


def tabulate(
    format: str,
    arrays: Mapping[str, np.ndarray],
    options: Options,
    units: dict[str, str] | None = None,
) -> list[Table]:
    """Flatten arrays into columns, frame by frame, spreading axis vectors over their lattice."""
    check_arrays(arrays.values())
    tables, units = _frames(format, arrays, options), units or {}
    units = {_VECTOR_NAMES.get(name.lower(), name): unit for name, unit in units.items()} | units
    for table in tables:
        for index, name in enumerate(table.names):
            if (unit := units.get(re.sub(":[012]$", "", name))) and not parse(name).unit:
                table.names[index] += f" [{unit}]"
    return tables


def _frames(format: str, arrays: Mapping[str, np.ndarray], options: Options) -> list[Table]:
    arrays = {
        name: np.squeeze(values)
        for name, values in arrays.items()
        if values.dtype.kind in "biufc" and values.size > 1
    }
    arrays |= dict(joined(arrays))
    if not arrays:
        raise InputError(
            "It holds no arrays of numbers. Expected some such as x, y, ux, uy. Objects, such as "
            "MATLAB's tables, and cells under other names are not read."
        )
    if scan := named_frames(arrays, options):
        return [_table(format, frame, [*frame.values()][-1].shape, options) for frame in scan]
    if len(arrays) == 1:
        ((name, only),) = arrays.items()
        if only.ndim == 2 and only.dtype.kind != "c" and not parse(name).quantity:
            columns = list(only.T if len(only) >= only.shape[1] else only)
            return [Table(format, [""] * len(columns), columns)]

    fields = dict(_components(arrays, options))
    named = {str(column) for role, column in (options.columns or {}).items() if role[0] == "u"}
    moving = [name for name in fields if name in named or parse(name).quantity in MOTIONS]
    shapes = Counter(fields[name].shape for name in moving or fields)
    shape = max(shapes, key=lambda shape: (shapes[shape], math.prod(shape)))
    families = {parse(name).family for name in moving if fields[name].shape == shape}
    for name in moving:
        if fields[name].shape != shape and parse(name).family in families:
            raise InputError(
                f"{name!r} has shape {fields[name].shape}, the other components {shape}."
            )
    coordinates = [fields[name] for name in _axes_among(fields, options).values()]
    ends = [end for end in (0, len(shape) - 1) if _counts_frames(coordinates, shape, end)]
    if len(ends) != 1:
        return [_table(format, fields, shape, options)]
    stacks = {n: np.moveaxis(a, ends[0], 0) for n, a in fields.items() if a.shape == shape}
    frames = (fields | dict(zip(stacks, frame)) for frame in zip(*stacks.values()))
    rest = shape[1:] if ends == [0] else shape[:-1]
    return [_table(format, frame, rest, options) for frame in frames]


def _counts_frames(coordinates: list[np.ndarray], shape: tuple[int, ...], axis: int) -> bool:
    """Whether the coordinates place fields of this shape without that axis of theirs."""
    rest = shape[:axis] + shape[axis + 1 :]
    if len(coordinates) < 2 or not rest:
        return False
    return sorted(c.shape for c in coordinates) == sorted((size,) for size in rest) or all(
        c.shape == rest or (c.shape == shape and (c == c.take([0], axis)).all())
        for c in coordinates
    )


def _table(
    format: str, fields: dict[str, np.ndarray], shape: tuple[int, ...], options: Options
) -> Table:
    table = Table(format, [], [])
    kept = {name: values for name, values in fields.items() if values.shape == shape}
    if len(shape) in (2, 3) and not _axes_among(kept, options):
        kept = _lattice(fields, shape, options, table) | kept
    for name, values in kept.items():
        table.add(name, values)
    return table


def _components(arrays: dict[str, np.ndarray], options: Options) -> Iterator[tuple[str, Any]]:
    """Split each array of vectors, such as points (N, 2), into 'points:0' and 'points:1'."""
    asked = {str(column).rpartition(":")[0] for column in (options.columns or {}).values()}
    shapes = [values.shape for values in arrays.values()]
    for name, values in arrays.items():
        stem = _VECTOR_NAMES.get(name.lower(), name)
        ends = [end for end in (-1, 0) if values.ndim > 1 and values.shape[end] in (2, 3)]
        # A lone `u` is a vector; beside `v` it is a component, however narrow the lattice.
        component = parse(name).quantity and any(
            other.lower() in ("v", "uy", "y") and arrays[other].shape == values.shape
            for other in arrays
        )
        scalar = any(shape[:-1] == values.shape for shape in shapes)  # beside vectors, that is
        alone = shapes.count(values.shape) < 3 and not parse(name).quantity and not scalar
        if ends and not component and (parse(f"{stem}:0").quantity or name in asked or alone):
            for index, part in enumerate(np.moveaxis(values, ends[0], 0)):
                yield f"{name if name in asked else stem}:{index}", part
        else:
            yield name, values


def _axes_among(arrays: Mapping[str, np.ndarray], options: Options) -> dict[str, str]:
    """The names of those arrays that are coordinates, by axis."""
    parsed = {name: parse(name) for name in arrays}
    found = {"xyz"[p.axis]: name for name, p in parsed.items() if p.quantity == "position"}
    given = {role: str(name) for role, name in (options.columns or {}).items() if role in "xyz"}
    return found | {role: name for role, name in given.items() if name in arrays}


def _lattice(
    lines: dict[str, np.ndarray], shape: tuple[int, ...], options: Options, table: Table
) -> dict[str, np.ndarray]:
    """Coordinates at every point of fields of this shape."""
    names = _axes_among(lines, options)
    orders = ["xy", "yx"] if len(shape) == 2 else ["xyz", "yxz", "zyx"]
    if len(shape) == 2 and sorted(names) == ["x", "z"]:
        names["y"] = names.pop("z")
    if names:
        sizes = {axis: len(lines[name]) for axis, name in names.items() if lines[name].ndim == 1}
        orders = [order for order in orders if tuple(map(sizes.get, order)) == shape]
    orders = [order for order in orders if options.axes in (None, order)]
    if not orders:
        raise InputError(
            f"Fields of shape {shape} do not match the coordinates or the option axes. If they "
            "hold several frames, put those on the first or the last axis."
        )
    if len(orders) > 1:
        raise InputError(
            f"Fields of shape {shape} may be indexed in any of the orders {', '.join(orders)} "
            "(images and meshgrid put y first). Give the option axes."
        )
    if not names:
        table.notes.append("There are no coordinates, so the arrays' indices stand in for them.")
        unit = "pixel" if len(shape) == 2 else "voxel"
        names = {axis: f"{axis} [{unit}]" for axis in orders[0]}
        lines = {names[axis]: np.arange(size) for axis, size in zip(orders[0], shape)}
    ordered = [names[axis] for axis in orders[0]]
    return dict(zip(ordered, np.meshgrid(*(lines[name] for name in ordered), indexing="ij")))
