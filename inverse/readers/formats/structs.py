"""MAT and HDF5 files, whose variables nest. Each is loaded as dicts, lists, arrays and strings."""

import math
import mmap
import re
import struct
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers import programs
from inverse.readers.formats import images, mat5, netcdf
from inverse.readers.formats.arrays import tabulate
from inverse.readers.names import MOTIONS, parse
from inverse.readers.options import Options
from inverse.readers.table import Table, library

_DEEPEST = 8


def read_mat(path: Path, options: Options) -> list[Table]:
    """A MAT file up to version 7."""
    from scipy.io import loadmat, matlab, whosmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy calls every object "None", and warns of the repeats
        if matlab.matfile_version(file)[0] == 0:
            check_file_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(file)))
        else:
            mat5.check(file)
        file.seek(0)
        contents = loadmat(file, squeeze_me=True, struct_as_record=False)
    variables = {n: _from_scipy(value) for n, value in contents.items() if not n.startswith("__")}
    return _frames("MAT", variables, {}, options)


def read_hdf5(path: Path, options: Options) -> list[Table]:
    """A MAT file of version 7.3, netCDF 4, ITK's transforms or any other HDF5 file of arrays."""
    with path.open("rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as contents:
        matlab = contents[:6] == b"MATLAB"
        _check_heaps(contents)
    with library("h5py", "MAT 7.3 and HDF5").File(path, "r") as file:
        datasets = _index(file, set(), _DEEPEST)
        check_file_size(sum(max(8, d.dtype.itemsize) * (d.size or 0) for d in _flat(datasets)))
        tree = _from_h5py(datasets, matlab)
        if matlab:
            return _frames("MAT 7.3", tree, {}, options)
        if "TransformGroup" in file:
            return images.itk_transform(tree["TransformGroup"], options)
        paths = {dataset.name.lstrip("/"): _variable(dataset) for dataset in _flat(datasets)}
        variables = {path.rpartition("/")[2]: variable for path, variable in paths.items()} | paths
        format = "netCDF" if "_NCProperties" in file.attrs else "HDF5"
        return _frames(format, tree, variables, options)


def _check_heaps(contents: mmap.mmap) -> None:
    """HDF5 never returns from a heap of strings in which an entry has no length."""
    for start in [match.start() for match in re.finditer(b"GCOL\x01", contents)]:
        place, end = start + 16, start + int.from_bytes(contents[start + 8 : start + 16], "little")
        while place + 16 <= end <= len(contents):
            index, size = struct.unpack_from("<H6xQ", contents, place)
            step = 16 + 8 * math.ceil(size / 8) if index else size  # entry 0 is the free space
            if not 0 < step <= end - place:
                raise ValueError("a heap of strings is broken")
            place += step


def _variable(dataset: Any) -> netcdf.Variable:
    """A dimension is called by the dataset that is its scale."""
    scales = [dataset] if dataset.is_scale else [d[0] if len(d) else None for d in dataset.dims]
    return netcdf.Variable(dataset.attrs, tuple(getattr(scale, "name", "") for scale in scales))


def _from_scipy(value: Any) -> Any:
    if hasattr(value, "_fieldnames"):
        return {name: _from_scipy(getattr(value, name)) for name in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_from_scipy(item) for item in value.ravel("F")]
    return value


def _index(node: Any, seen: set[Any], depth: int) -> Any:
    """The datasets below a node, unread. Links may form loops, so each branch is taken once."""
    kind = type(node).__name__
    if kind not in ("File", "Group", "Dataset"):
        return None
    if {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"} & set(node.attrs):
        return None
    if "not a netCDF variable" in str(node.attrs.get("NAME")):  # a dimension without coordinates
        return None
    if kind == "Dataset" and not _holds_references(node):
        return node
    if node.id in seen or depth < 0:
        return None
    seen.add(node.id)
    if kind == "Dataset":
        check_file_size(256 * node.size)
        return [_index(node.file[r] if r else None, seen, depth - 1) for r in np.ravel(node[()])]
    members = {n: _index(node.get(n), seen, depth - 1) for n in node if not n.startswith("#")}
    # An array of structs is stored field by field, as references without a class of their own.
    lists = [n for n, member in members.items() if isinstance(member, list)]
    if members and all(n in lists and "MATLAB_class" not in node[n].attrs for n in members):
        return [dict(zip(members, values)) for values in zip(*members.values())]  # type: ignore
    return members


def _holds_references(dataset: Any) -> bool:
    return "ref" in (dataset.dtype.metadata or ())


def _flat(node: Any) -> Iterator[Any]:
    if isinstance(node, dict | list):
        for member in node.values() if isinstance(node, dict) else node:
            yield from _flat(member)
    elif node is not None:
        yield node


def _from_h5py(node: Any, matlab: bool) -> Any:
    if isinstance(node, dict):
        return {name: _from_h5py(member, matlab) for name, member in node.items()}
    if isinstance(node, list):
        items = [_from_h5py(member, matlab) for member in node]
        return items[0] if len(items) == 1 else items
    if node is None or node.size is None:
        return None
    values = np.asarray(node)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return values.T.astype("<u2").tobytes().decode("utf-16-le", "replace")
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return np.squeeze(values.T if matlab else values)  # MATLAB stores its axes reversed


def _frames(
    format: str, tree: Any, variables: dict[str, netcdf.Variable], options: Options
) -> list[Table]:
    """The frames of a known program, or else the arrays by their names, cell by cell if need be."""
    if isinstance(tree, dict) and (known := programs.unpack(tree)):
        return known
    arrays = _short_names(dict(_leaves(tree)))
    counts = set() if any(map(_moves, arrays)) else set(_counts(tree))
    if len(counts) != 1:
        return netcdf.described(format, arrays, variables, options)
    (count,) = counts
    tables = []
    for index in range(count):
        arrays = _short_names(dict(_leaves(tree, "", (index, count))))
        if not any(map(_moves, arrays)):
            tables.append(Table(format, [], [], fault="It is empty."))
            continue
        table, *others = tabulate(format, arrays, options)
        if others or sum(map(_moves, table.names)) < 2:
            raise InputError(
                f"Its {count} cells of displacement may be frames or components. Save each "
                "component under its own name, such as u and v."
            )
        tables.append(table)
    return tables


def _moves(name: str) -> bool:
    name = name.rpartition("/")[2]
    return not {parse(name).quantity, parse(f"{name}:0").quantity}.isdisjoint(MOTIONS)


def _counts(node: Any, name: str = "") -> Iterator[int]:
    """The lengths of the cell arrays and struct arrays that hold displacement."""
    if isinstance(node, dict):
        for key, member in node.items():
            yield from _counts(member, key)
    elif isinstance(node, list) and any(_moves(n) for item in node for n, _ in _leaves(item, name)):
        yield len(node)


def _leaves(
    node: Any, name: str = "", frame: tuple[int, int] = (0, -1)
) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays by their paths. `frame` is an index, and the length of the lists it is for."""
    if isinstance(node, dict):
        for key, member in node.items():
            yield from _leaves(member, f"{name}/{key}" if name else key, frame)
    elif isinstance(node, list) and len(node) == frame[1]:
        yield from _leaves(node[frame[0]], name)
    elif isinstance(node, np.ndarray) and node.size > 1:
        yield name, node


def _short_names(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Call a struct's members by their own names, where those are unique."""
    short = {name: name.rpartition("/")[2] for name in arrays}
    uses = Counter(short.values())
    return {short[name] if uses[short[name]] == 1 else name: arrays[name] for name in arrays}
