"""From a text file to lines, and from a line to cells."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from inverse.readers.formats.numbers import is_number

COMMENT = re.compile(r"\s*(#(?!n/a|nv|div|num|value|ref)|%|\*|//|!)", re.IGNORECASE)

# A table has too few letters to tell code pages apart, and they agree on digits and Latin letters.
# `names` knows what the others make of µm.
_CODECS = ["ascii", "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# The first that fits a line of numbers is its separator. Commas and spaces also occur in numbers.
_SEPARATORS = [
    (";", r";"),
    ("|", r"\|"),
    (",", r"\d,\s+[-+.\d]"),
    (" ", r"\d +(?!\d{3}\b|\d+:)[-+.\d]"),
    ("\t", r"\t"),
    (" ", r"\d +\d{3}\b"),
    (",", r","),
    (" ", r"\d +\S*\d|\D +[-+.\d]"),
]


def opened(path: Path) -> TextIO:
    """A text file in any encoding, and with any line ends."""
    import chardet

    with path.open("rb") as raw:
        codec = chardet.detect(raw.read(2**16), include_encodings=_CODECS)["encoding"]
    return path.open(encoding="utf-8" if codec == "ascii" else codec or "cp1252", errors="replace")


def lines(path: Path) -> Iterator[str]:
    with opened(path) as file:
        yield from (line.strip("\x1a") for line in file)  # DOS ends a file with Ctrl-Z


def separator_in(line: str) -> str:
    """What parts the numbers of a line. A single number counts as a row of a table with tabs."""
    bare = re.sub(r'"[^"]*"', "0", line).strip(" \n")
    marks = [mark for mark, pattern in _SEPARATORS if re.search(pattern, bare)] or ["\t"]
    return next((mark for mark in marks if is_data(split(line, mark), 2)), marks[0])


def split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip("\n")
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def trimmed(row: list[str]) -> list[str]:
    """A row without the empty cells that trailing separators leave."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def is_data(row: list[str], least: int = 3) -> bool:
    """Whether a row is mostly numbers, and has at `least` so many columns."""
    cells = [cell for cell in row if cell.strip()]
    count = sum(map(is_number, cells))
    return (
        count >= min(least, max(2, len(cells)))
        and len(row) >= least
        and (2 * count > len(cells) or count >= 4)
        and not COMMENT.match(row[0])
        and any(map(str.isdigit, "".join(cells)))
    )
