"""Named columns of numbers: what every kind of file is reduced to before it is interpreted."""

import importlib
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import fold, parse


class Layout(NamedTuple):
    """How a text table is written, which the next frame of a series is likely to share."""

    codec: str
    separator: str
    names: list[str]
    header: list[str]  # the lines from `top` to `start`
    top: int
    start: int  # the first line of numbers


@dataclass
class Table:
    """Columns of equal length, with what the file says about them."""

    format: str
    names: list[str]  # empty strings where the file names nothing
    columns: list[np.ndarray]
    preamble: str = ""  # the text above the numbers
    frame: str | None = None
    unreadable: dict[int, str] = field(default_factory=dict)  # why a column is not all numbers
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    breaks: dict[int, list[str]] = field(default_factory=dict)  # the other lines before a row
    words: dict[int, dict[str, int]] = field(default_factory=dict)  # a column's labels, numbered
    stated: dict[str, float] = field(default_factory=dict)  # the numbers in the preamble
    window: float | None = None  # the width of the correlation subsets
    layout: Layout | None = None
    positions: bool = False  # the vectors are deformed positions
    fault: str = ""  # why this frame cannot be used
    to_ras: np.ndarray | None = None  # the affine (4, 4) from an image's coordinates to RAS

    def add(self, name: str, values: np.ndarray) -> None:
        """Append an array of any shape as a column."""
        if values.dtype.kind not in "biufc":
            self.unreadable[len(self.names)] = f"{name!r} is not numbers."
            values = np.full(values.shape, np.nan)
        if self.columns and values.size != len(self.columns[0]):
            raise InputError(f"{name!r} and {self.names[0]!r} differ in size. Export it again.")
        self.names.append(name)
        self.columns.append(values.reshape(-1))

    def take(self, rows: np.ndarray) -> "Table":
        """A table of these rows alone."""
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, dropped={}, notes=list(self.notes), breaks={})

    def select(self, indices: list[int]) -> "Table":
        """A table of these columns alone."""
        return replace(
            self,
            names=[self.names[index] for index in indices],
            columns=[self.columns[index] for index in indices],
            unreadable={
                n: self.unreadable[i] for n, i in enumerate(indices) if i in self.unreadable
            },
            notes=list(self.notes),
        )

    def keys(self) -> list[str]:
        """The columns' letters and digits, without their units."""
        return [parse(name).key for name in self.names]

    def by_key(self) -> dict[str, int]:
        """The first column with each key, which may be spelt with its unit or without."""
        spelt = [*enumerate(self.keys()), *enumerate(map(fold, self.names))]
        return {key: index for index, key in reversed(spelt)}

    def column(self, index: int, wave: bool = False) -> np.ndarray:
        """One column (N,). Text in a column is an error only once that column is asked for."""
        if index in self.unreadable:
            raise InputError(self.unreadable[index])
        if np.iscomplexobj(self.columns[index]) and not wave:
            raise InputError(f"{self.label(index)!r} is complex, as only a displacement can be.")
        return np.asarray(self.columns[index], dtype=complex if wave else float)

    def label(self, index: int) -> str:
        """What to call a column in a message."""
        return self.names[index] or f"column {index + 1}"

    def listing(self) -> str:
        """The columns' names, for a message."""
        return ", ".join(repr(name[:40]) for name in self.names[:40] if name)


def library(module: str, purpose: str, package: str = "") -> ModuleType:
    """Import an optional library, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.split(".")[0].removesuffix("modules")
        raise InputError(
            f"Reading {purpose} needs the {package} library: pip install {package} ({error})."
        ) from None
