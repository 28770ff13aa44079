"""Numbers as instruments, spreadsheets and people spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

from inverse.errors import InputError
from inverse.readers.names import ANY_UNIT

UNIT_IN_CELL = re.compile(rf"(?<=\d)\s?({ANY_UNIT})\s*$")

_SWAP_MARKS = str.maketrans(",.", ".,")
_SIGNS = str.maketrans("\u2212\u2013\u2010\u2019", "---'")
_MISSING = re.compile(
    r"|[-+]?([qs]?nan(\(\w*\))?|1[.,]#(qnan|snan|ind|inf)\d*)|n[./]?a\.?|<na>|null|none|nil"
    r"|missing|\\n|-+|\u2014|[?.,]|#(n/a|nv|div/0!|num!|value!|ref!)"
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(([, '])\d{3}(\2\d{3})*|(,\d\d)+,\d{3})(\.\d*)?")
_FORTRAN = re.compile(r"[-+]?\d*\.?\d*d[-+]?\d+")
_CLOCK = re.compile(r"(?:[\d.,/-]+[ t])?(\d+):(\d\d):(\d\d(?:[.,]\d+)?) ?(am|pm)?(?:z|[-+][\d:]+)?")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TRUTH = {
    **dict.fromkeys(("true", "yes", "ok", "good", "valid"), 1.0),
    **dict.fromkeys(("false", "no", "fail", "failed", "bad", "invalid"), 0.0),
}


def number(cell: str, mark: str = ".") -> float | None:
    """The value of a cell with this decimal mark; NaN if it marks a gap, None if it is text.

    A time of day is in seconds since midnight.
    """
    cell = cell.translate(_SWAP_MARKS) if mark == "," else cell
    try:
        return float(cell)
    except ValueError:
        text = _bare(cell)
    if _MISSING.fullmatch(text):
        return math.nan
    if clock := _CLOCK.fullmatch(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        return 3600 * hours + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if _GROUPED.fullmatch(text):
        text = re.sub("[, ']", "", text)
    elif _FORTRAN.fullmatch(text):
        text = text.replace("d", "e")
    with suppress(ValueError):
        return float(text)
    return _TRUTH.get(text)


def complex_number(cell: str, mark: str = ".") -> complex | None:
    """The value of a cell such as 1+2i, or None if it is no such cell."""
    text = re.sub(r'[\s"]', "", cell.translate(_SIGNS)).replace(mark, ".")
    if re.search(r"\d\.?[ij]\)?$", text):
        with suppress(ValueError):
            return complex(text.replace("i", "j"))
    return None


@lru_cache(1024)  # the frames of a series repeat the words above their numbers
def is_number(cell: str) -> bool:
    """Whether a cell is a number or a gap, under either decimal mark."""
    return any(read(cell, m) is not None for read in (number, complex_number) for m in ".,")


def decimal_mark(rows: Iterable[list[str]], least: int) -> str:
    """The mark that the first cell with only one reading uses, such as 0,125 but not 1,125.

    Only rows with at `least` so many numbers count.
    """
    doubtful = None
    for row in rows:
        for cell in (cell for cell in row if "," in cell or "." in cell):
            point, comma = number(cell), number(cell, ",")
            if (point is None) != (comma is None) and sum(map(is_number, row)) >= least:
                return "." if comma is None else ","
            if "," in cell and _EITHER_MARK.fullmatch(_bare(cell)):
                doubtful = cell
    if doubtful:
        raise InputError(
            f"The comma in {doubtful!r} may mark decimals or thousands. Give the option decimal."
        )
    return "."


def _bare(cell: str) -> str:
    text = unicodedata.normalize("NFKC", UNIT_IN_CELL.sub("", cell)).translate(_SIGNS)
    text = text.strip(" \t'\"=\u200b\ufeff").lower()
    if text.startswith("(") and text.endswith(")"):  # a spreadsheet's accounting style
        return "-" + text[1:-1]
    if text.endswith("-") and text[:1].isdigit():
        return "-" + text[:-1]
    return text
