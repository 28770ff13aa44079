"""What there is to know about one program's files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inverse.readers.options import Options
from inverse.readers.table import Table

Test = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Program:
    """One program's layout. Columns are named as `names.fold` leaves them, with spaces between."""

    name: str

    # What gives it away: all that is set must hold.
    signature: str = ""  # columns, or the variables of a MAT file
    mark: str = ""  # a pattern in the text above the table
    own_format: bool = False  # it has a reader of its own, which gives tables its name
    plausible: Callable[[Table], bool] | None = None

    # What its files leave unsaid.
    columns: str = ""  # its coordinates and then its displacement, where names do not tell
    two_frames: bool = False  # it also has other coordinates, with their own displacement
    unit: str | None = None
    frame: str | None = None
    invalid: Mapping[str, Test] = field(default_factory=dict)  # by the column that marks a failure
    drop_zeros: bool | None = None
    deformed: str = ""  # the x columns whose positions are those of the deformed body
    doubt: str = ""  # why only the user can say whether they are
    note: str | None = None

    # What takes code.
    header: Callable[[str], list[str]] | None = None  # the names in a line that has the mark
    prepare: Callable[[Table, Options], None] | None = None  # completes a table, or refuses it
    unpack: Callable[[dict[str, Any]], list[Table]] | None = None  # a MAT file's frames


def negative(values: np.ndarray) -> np.ndarray:
    """Marks values below zero, and gaps."""
    return ~(values >= 0)


def not_positive(values: np.ndarray) -> np.ndarray:
    """Marks values up to zero, and gaps."""
    return ~(values > 0)


def not_zero(values: np.ndarray) -> np.ndarray:
    """Marks all but zeros."""
    return values != 0
