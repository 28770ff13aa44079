"""Named columns of numbers: what every kind of file is reduced to before it is interpreted."""

import importlib
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from inverse.errors import InputError


@dataclass
class Table:
    """Columns of equal length, with what the file says about them."""

    format: str
    names: list[str]  # empty strings where the file names nothing
    columns: list[np.ndarray]
    preamble: str = ""  # the text above the header
    frame: str | None = None
    unreadable: dict[int, str] = field(default_factory=dict)  # why a column is not all numbers
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def column(self, index: int) -> np.ndarray:
        """One column (N,). Text in a column is an error only once that column is asked for."""
        if index in self.unreadable:
            raise InputError(self.unreadable[index])
        return np.asarray(self.columns[index], dtype=float)

    def label(self, index: int) -> str:
        """What to call a column in a message."""
        return self.names[index] or f"column {index + 1}"

    def listing(self) -> str:
        """The columns' names, for a message."""
        return ", ".join(repr(name[:40]) for name in self.names[:40] if name)


def library(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0].removesuffix("modules")
        raise InputError(
            f"Reading {purpose} needs the {package} library: pip install {package} ({error})."
        ) from None
