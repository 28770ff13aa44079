"""What netCDF's attributes and dimensions say about arrays. Other HDF5 files borrow them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inverse.limits import check_arrays
from inverse.readers.formats.arrays import tabulate
from inverse.readers.names import MOTIONS, parse
from inverse.readers.options import Options
from inverse.readers.table import Table

_UNIT_KEYS = ("units", "unit")


class Variable(NamedTuple):
    """What a file says about one array."""

    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...]  # empty strings where they have no name


def read_classic(path: Path, options: Options) -> list[Table]:
    """A netCDF file up to version 3. Version 4 is HDF5."""
    from scipy.io import netcdf_file

    with path.open("rb") as raw, netcdf_file(raw, mmap=False) as file:
        found = file.variables
        arrays = {name: np.array(variable.data) for name, variable in found.items()}
        variables = {name: Variable(vars(v), v.dimensions) for name, v in found.items()}
        return described("netCDF", arrays, variables, options)


def described(
    format: str, arrays: dict[str, np.ndarray], variables: Mapping[str, Variable], options: Options
) -> list[Table]:
    """The frames of arrays that may be packed, and may state their unit and their axes."""
    check_arrays(arrays.values())
    variables = {name: variables[name] for name in arrays if name in variables}
    arrays = arrays | {n: _unpacked(arrays[n], v.attributes) for n, v in variables.items()}
    units = {name: unit for name, v in variables.items() if (unit := _unit(v.attributes))}
    return tabulate(format, arrays | _meshes(arrays, variables), options, units)


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """The CF conventions: gaps are marked among the stored values, and the rest are scaled."""
    if stored.dtype.kind not in "iuf":
        return stored
    unsigned = stored.dtype.kind == "i" and _text(attributes.get("_Unsigned")) == "true"

    def numbers(values: Any) -> np.ndarray:
        values = np.asarray(values)
        if unsigned and values.dtype.kind == "i":
            return values % 2.0 ** (8 * stored.itemsize)
        return values.astype(stored.dtype if stored.dtype.kind == "f" else float)

    scale, offset = (attributes.get(key) for key in ("scale_factor", "add_offset"))
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    if scale is not None and not marks and stored.dtype.kind == "i" and stored.itemsize > 1:
        marks = [np.iinfo(stored.dtype).min + 1]  # netCDF's default
    low, high = numbers(attributes.get("valid_range", (-np.inf, np.inf)))
    low, high = (
        numbers(attributes.get(*pair)) for pair in (("valid_min", low), ("valid_max", high))
    )
    values = numbers(stored)
    gaps = (values < low) | (values > high)
    for mark in marks:
        gaps |= np.isin(values, numbers(mark))
    values = np.where(gaps, np.nan, values)
    if scale is not None:
        values = values * np.float64(np.squeeze(scale))
    return values if offset is None else values + np.float64(np.squeeze(offset))


def _unit(attributes: Mapping[str, Any]) -> str:
    unit = next((_text(attributes[key]) for key in attributes if key.lower() in _UNIT_KEYS), "")
    return "" if unit in ("1", "-") else unit


def _text(value: Any) -> str:
    (value,) = np.ravel(value)[:1] if np.size(value) else [""]
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def _meshes(arrays: dict[str, np.ndarray], variables: dict[str, Variable]) -> dict[str, np.ndarray]:
    """The coordinates at every point, in the order that the displacement has its dimensions."""
    lines = {
        variable.dimensions[0]: name
        for name, variable in variables.items()
        if parse(name).quantity == "position"
        and len(variable.dimensions) == 1
        and all(variable.dimensions)
    }
    for name, variable in variables.items():
        along = [lines[d] for d in variable.dimensions if d in lines and arrays[lines[d]].size > 1]
        moves = {parse(name).quantity, parse(f"{name}:0").quantity} & set(MOTIONS)
        if moves and len(along) > 1:
            return dict(zip(along, np.meshgrid(*(arrays[n] for n in along), indexing="ij")))
    return {}
