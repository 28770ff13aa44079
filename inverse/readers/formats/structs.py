"""MAT and HDF5 files, whose variables nest. Each is loaded as dicts, lists, arrays and strings."""

import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_arrays, check_file_size
from inverse.readers import programs
from inverse.readers.formats import images, netcdf
from inverse.readers.formats.arrays import tabulate
from inverse.readers.names import MOTIONS, parse
from inverse.readers.options import Options
from inverse.readers.table import Table, library

_COMPRESSED = 15  # the type code of a variable
_NO_ARRAY = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}


def read_mat(path: Path, options: Options) -> list[Table]:
    """A MAT file up to version 7."""
    from scipy.io import loadmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy calls every object "None", and warns of the repeats
        check_file_size(sum(_unpacked_sizes(file)))
        file.seek(0)
        contents = loadmat(file, squeeze_me=True, struct_as_record=False)
    variables = {n: _from_scipy(value) for n, value in contents.items() if not n.startswith("__")}
    return _frames("MAT", variables, {}, options)


def _unpacked_sizes(file: IO[bytes]) -> Iterator[int]:
    """Those of the compressed variables, each of which begins with its length."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    while order and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _COMPRESSED:
            yield struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(999), 8))[1]
        file.seek(end)


def read_hdf5(path: Path, options: Options) -> list[Table]:
    """A MAT file of version 7.3, netCDF 4, ITK's transforms or any other HDF5 file of arrays."""
    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    with library("h5py", "MAT 7.3 and HDF5").File(path, "r") as file:
        members: dict[str, Any] = {}
        file.visititems(members.__setitem__)
        datasets = {name: node for name, node in members.items() if hasattr(node, "size")}
        check_arrays(datasets.values())
        tree = _from_h5py(file, matlab, set())
        if matlab:
            return _frames("MAT 7.3", tree, {}, options)
        if "TransformGroup" in file:
            return images.itk_transform(tree["TransformGroup"], options)
        paths = {name: _variable(dataset) for name, dataset in datasets.items()}
        variables = {path.rpartition("/")[2]: variable for path, variable in paths.items()} | paths
        format = "netCDF" if "_NCProperties" in file.attrs else "HDF5"
        return _frames(format, tree, variables, options)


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


def _from_h5py(node: Any, matlab: bool, seen: set[Any]) -> Any:
    """What is below a node. Links may form loops, so each branch is taken once."""
    kind = type(node).__name__
    if kind not in ("File", "Group", "Dataset") or node.id in seen or _NO_ARRAY & set(node.attrs):
        return None
    if kind != "Dataset":
        seen.add(node.id)
        members = {n: _from_h5py(node.get(n), matlab, seen) for n in node if n[0] != "#"}
        # An array of structs is stored field by field, as references without a class of their own.
        lists = [n for n, member in members.items() if isinstance(member, list)]
        if members and all(n in lists and "MATLAB_class" not in node[n].attrs for n in members):
            return [dict(zip(members, values)) for values in zip(*members.values())]
        return members
    if node.size is None or "not a netCDF variable" in str(node.attrs.get("NAME")):
        return None  # the latter is a dimension without coordinates
    values = np.asarray(node[()])
    if "ref" in (node.dtype.metadata or ()):
        seen.add(node.id)
        items = [_from_h5py(node.file[r] if r else None, matlab, seen) for r in values.ravel()]
        return items[0] if len(items) == 1 else items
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
