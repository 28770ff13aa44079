"""The files that a case names: data, logs, masks and arrays."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers import paths


@dataclass
class Files:
    """Finds files from a case's folder, and keeps a list of them."""

    folder: Path
    found: list[Path] = field(default_factory=list)

    def locate(self, key: str, value: Any) -> Path:
        self.found.append(paths.locate(file_name(key, value), self.folder))
        return self.found[-1]

    def expand(self, name: str) -> list[Path]:
        """The file of this name, or all that match it as a pattern."""
        matches = paths.expand(name, self.folder)
        self.found += matches
        return matches

    def shapes(self, key: str, given: Any) -> Any:
        """One or several shapes, with the path of each mask that they name."""
        if isinstance(given, list) and key == "holes":
            return [self.shapes("hole", shape) for shape in given]
        if isinstance(given, dict) and isinstance(given.get("mask"), str):
            return given | {"mask": self.locate(key, given["mask"])}
        return self.locate(key, given) if isinstance(given, str) else given

    def array(self, key: str, given: Any) -> Any:
        """The values per cell, if a .npy file is given."""
        if not (isinstance(given, str) and given.lower().endswith(".npy")):
            return given
        with paths.naming(path := self.locate(key, given)):
            check_file_size(path.stat().st_size)
            try:
                return np.array(np.lib.format.open_memmap(path, mode="r"))
            except ValueError as error:
                raise InputError(
                    f"Expected one value per cell, from numpy.save ({error})."
                ) from None


def file_name(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f'{key} must name a file, as in {key} = "pull.csv", not {value!r:.60}.')
    return value
