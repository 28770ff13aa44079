"""A series' forces from a column of the load cell's own file."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from inverse import checks
from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.formats.numbers import SWAP_MARKS, decimal_mark, is_number, number
from inverse.readers.formats.text import lines
from inverse.readers.names import fold, parse


def read_forces(path: Path, said: Mapping[str, Any], stages: int) -> list[float]:
    """`said` has the `column`, by name or number, and any of `rows`, `scale` and `decimal`."""
    for key in said:
        checks.choose("key of a force's file", key, ["file", "column", "rows", "scale", "decimal"])
    checks.choose("decimal mark", said.get("decimal", "."), ".,")
    heads, body = _table(path, said.get("decimal"))
    index = _column(said.get("column"), heads, len(body[0]))
    swap = (said.get("decimal") or decimal_mark(([row[index]] for row in body), 1)) == ","
    rows = np.array(said.get("rows", range(1, len(body) + 1)), dtype=object, ndmin=1).tolist()
    if len(rows) != stages or not all(type(row) is int and 0 < row <= len(body) for row in rows):
        raise InputError(
            f"It has {len(body)} rows of numbers, for {stages} stages. Give rows, a list with "
            "the row of each stage, counted from 1."
        )
    scale, forces = checks.number("the force's scale", said.get("scale", 1)), []
    for row in rows:
        cell = body[row - 1][index]
        force = number(cell.translate(SWAP_MARKS) if swap else cell)
        if force is None or not np.isfinite(force):
            raise InputError(f"Row {row} has no force in its place. Correct it, or give rows.")
        forces.append(scale * force)
    return forces


def _table(path: Path, decimal: str | None) -> tuple[list[list[str]], list[list[str]]]:
    """The rows of names, and those of numbers: by the first separator that suits both."""
    try:
        check_file_size(path.stat().st_size)
        text = [line.strip() for line in lines(path) if line.strip()]
        for separator in "\t;, " if decimal != "," else "\t; ":
            rows = list(csv.reader(text, delimiter=separator, skipinitialspace=True))
            width = len(rows[-1]) if rows else 0
            numeric = [len(row) == width and 2 * sum(map(is_number, row)) >= width for row in rows]
            start = max((n + 1 for n, found in enumerate(numeric) if not found), default=0)
            named = not start or len(rows[start - 1]) == width
            # A number above the names is a broken row, after which the count would start anew.
            if (
                width > 1
                and start < len(rows)
                and named
                and not any(numeric[max(start - 2, 0) : start])
            ):
                return [row for row in rows[:start] if len(row) == width], rows[start:]
    except (OSError, csv.Error) as error:
        raise InputError(f"It cannot be read as text ({error}).") from None
    start = max((n + 1 for n, line in enumerate(text) if not is_number(line)), default=0)
    if start == len(text):
        raise InputError("Expected a text table that ends in rows of numbers, below their names.")
    return [[line] for line in text[:start]], [[line] for line in text[start:]]


def _column(given: Any, heads: list[list[str]], width: int) -> int:
    if type(given) is int and 0 < given <= width or (given is None and width == 1):
        return (given or 1) - 1
    wanted = fold(str(given))
    found = {
        k for row in heads for k, name in enumerate(row) if wanted in (fold(name), parse(name).key)
    }
    if len(found) != 1:
        listing = ", ".join(repr(name) for row in heads[-2:] for name in row) or f"1 to {width}"
        raise InputError(f"It has no one column {given!r}. Give column as one of {listing}.")
    return found.pop()
