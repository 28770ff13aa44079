"""Files of named arrays: NumPy's and MATLAB's."""

import math
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.names import parse
from inverse.readers.options import Options
from inverse.readers.table import Table, library

_VECTOR_NAMES = {"x": "points", "xy": "points", "xyz": "points", "uv": "u", "uvw": "u"}


def read_npz(path: Path, options: Options) -> Table:
    """An archive written by `numpy.savez`. Pickled members are never loaded."""
    with zipfile.ZipFile(path) as archive:
        check_file_size(sum(member.file_size for member in archive.infolist()))
    arrays = {}
    with np.load(path, allow_pickle=False) as file:
        for name in file.files:
            try:
                arrays[name] = np.asarray(file[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
    return tabulate("NPZ", arrays, options)


def read_npy(path: Path, options: Options) -> Table:
    """One array written by `numpy.save`."""
    values = np.load(path, allow_pickle=False)
    arrays = {name: values[name] for name in values.dtype.names or ()} or {"": values}
    return tabulate("NPY", arrays, options)


def read_mat(path: Path, options: Options) -> Table:
    """A MAT file up to version 7."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        check_file_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(file)))
        file.seek(0)
        contents = loadmat(file, simplify_cells=True)
    return tabulate("MAT", _short_names(dict(_leaves(contents))), options)


def read_hdf5(path: Path, options: Options) -> Table:
    """A MAT file of version 7.3, or any other HDF5 file of arrays."""
    with library("h5py", "MAT 7.3 and HDF5").File(path, "r") as file:
        datasets = dict(_leaves(file))
        check_file_size(sum(8 * (dataset.size or 0) for dataset in datasets.values()))
        arrays = {name: np.asarray(dataset) for name, dataset in datasets.items()}
        if not file.userblock_size:
            return tabulate("HDF5", _short_names(arrays), options)
    # MATLAB stores its arrays with the axes reversed.
    return tabulate("MAT 7.3", _short_names({n: a.T for n, a in arrays.items()}), options)


def tabulate(format: str, arrays: Mapping[str, np.ndarray], options: Options) -> Table:
    """Flatten arrays into columns, spreading any axis vectors over the fields' lattice."""
    arrays = {
        name: np.squeeze(values)
        for name, values in arrays.items()
        if values.dtype.kind in "biufc" and values.size > 1
    }
    if not arrays:
        raise InputError("It holds no arrays of numbers. Expected some such as x, y, ux, uy.")
    if len(arrays) == 1:
        ((name, only),) = arrays.items()
        if only.ndim == 2 and only.dtype.kind != "c" and not parse(name).quantity:
            columns = list(only.T if len(only) >= only.shape[1] else only)
            return Table(format, [""] * len(columns), columns)

    fields = dict(_components(arrays, options))
    named = {str(column) for role, column in (options.columns or {}).items() if role[0] == "u"}
    moving = [n for n in fields if n in named or parse(n).quantity in ("displacement", "velocity")]
    shapes = Counter(fields[name].shape for name in moving or fields)
    shape = max(shapes, key=lambda shape: (shapes[shape], math.prod(shape)))
    kept = {name: values for name, values in fields.items() if values.shape == shape}
    families = {parse(name).family for name in moving if name in kept}
    for name in moving:
        if name not in kept and parse(name).family in families:
            raise InputError(
                f"{name!r} has shape {fields[name].shape}, the other components {shape}."
            )
    table = Table(format, [], [])
    if len(shape) in (2, 3) and not _axes_among(kept, options):
        kept = _lattice(fields, shape, options, table) | kept
    for index, (name, values) in enumerate(kept.items()):
        table.names.append(name)
        table.columns.append(values.ravel())
        if values.dtype.kind == "c":
            table.unreadable[index] = f"{name!r} is complex. Only real displacement can be fitted."
    return table


def _leaves(group: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in group.items():
        if isinstance(member, Mapping) and not name.startswith("#") and prefix.count("/") < 8:
            yield from _leaves(member, f"{prefix}{name}/")
        elif hasattr(member, "dtype") and not name.startswith("__"):
            yield prefix + name, member


def _short_names(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Call a struct's members by their own names, where those are unique."""
    short = {name: name.rpartition("/")[2] for name in arrays}
    uses = Counter(short.values())
    return {short[name] if uses[short[name]] == 1 else name: arrays[name] for name in arrays}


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
        alone = shapes.count(values.shape) < 3 and not parse(name).quantity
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
            "hold several stages, save one to a file."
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
