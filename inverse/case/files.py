"""The files that a case names besides its data: masks, arrays and forces."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers import paths
from inverse.readers.loads import read_forces


def with_forces(entry: Any, folder: Path, stages: int | None) -> Any:
    """Sides or contacts, with each force that names a file read from it."""
    if isinstance(entry, list):
        return [with_forces(each, folder, stages) for each in entry]
    if not isinstance(entry, dict):
        return entry
    if "file" not in entry:
        return {key: with_forces(value, folder, stages) for key, value in entry.items()}
    with within(str(path := paths.locate(file_name("file", entry["file"]), folder))):
        forces = read_forces(path, entry, stages or 1)
    return forces if stages else forces[0]


def with_file(key: str, shape: Any, folder: Path) -> Any:
    """A shape, with the path of its mask if it names one."""
    if isinstance(shape, dict) and isinstance(shape.get("mask"), str):
        return shape | {"mask": with_file(key, shape["mask"], folder)}
    return paths.locate(file_name(key, shape), folder) if isinstance(shape, str) else shape


def read_array(path: Path) -> np.ndarray:
    with within(str(path)):
        try:
            check_file_size(path.stat().st_size)
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        except (OSError, ValueError) as error:
            raise InputError(f"Expected one value per cell, from numpy.save ({error}).") from None


def file_name(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f'{key} must name a file, as in {key} = "pull.csv", not {value!r:.60}.')
    return value


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
