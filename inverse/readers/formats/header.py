"""Where the numbers of a table begin, and what the rows above call its columns."""

import re
from collections import Counter
from dataclasses import dataclass

from inverse.errors import InputError
from inverse.readers import names
from inverse.readers.formats.numbers import is_number

COMMENT = re.compile(r"\s*(#(?!n/a|nv|div|num|value|ref)|%|\*|//|!)", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """The names, one a column and empty if there are none, and the first row of numbers."""

    names: list[str]
    start: int
    preamble: str


def is_data(row: list[str]) -> bool:
    """Whether a row is mostly numbers."""
    cells = [cell for cell in row if cell.strip()]
    count = sum(map(is_number, cells))
    return (
        count >= min(3, max(2, len(cells)))
        and len(row) >= 3
        and (2 * count > len(cells) or count >= 4)
        and not COMMENT.match(row[0])
        and any(map(str.isdigit, "".join(cells)))
    )


def find_header(rows: list[list[str]]) -> Header:
    """Find the header among the first rows of a table, below any titles and settings."""
    data = [index for index, row in enumerate(rows) if is_data(row)]
    if not data:
        raise InputError("No rows of numbers were found. Expected columns such as x, y, ux, uy.")
    width = Counter(len(trimmed(rows[index])) for index in data).most_common(1)[0][0]
    full = [index for index in data if len(trimmed(rows[index])) == width]
    words = [index for index in sorted(set(range(full[-1])) - set(data)) if trimmed(rows[index])]
    labels = {index: _labels(rows[index], width) for index in words}
    # Settings above the header may look like data, so a header that names coordinates decides.
    first = next((index for index in labels if _has_coordinates(labels[index])), -1)
    start = next(index for index in full if index > first)
    labels = {index: cells for index, cells in labels.items() if index < start}
    wide = [index for index in labels if len(labels[index]) >= width]
    recognised = [index for index in labels if _has_coordinates(labels[index])]
    plain = [i for i in wide if len(labels[i]) == width or len(trimmed(rows[i])) > 1]
    plain = [index for index in plain if not _are_units(labels[index])]
    plain = [index for index in plain if not COMMENT.match(rows[index][0])] or plain
    candidates = [index for index in recognised if index in wide] or recognised or plain
    if not candidates:
        widest = max(len(trimmed(rows[index])) for index in data)
        start = next(index for index in data if len(trimmed(rows[index])) >= width - 2)
        return Header([""] * widest, start, _joined(rows[:start]))

    top = candidates[-1]
    found = labels[top]
    units = next((labels[i] for i in labels if i > top and _are_units(labels[i])), [])
    for column, unit in enumerate(units[: len(found)]):
        unit, stated = unit.strip("[]() -"), names.parse(found[column]).unit
        if unit and not stated:
            found[column] += f" [{unit}]"
        elif stated and names.known_unit(unit) not in (None, stated):
            raise InputError(f"The row of units says {unit} under {found[column]!r}. Correct one.")
    return Header(found, next(index for index in data if index > top), _joined(rows[:start]))


def trimmed(row: list[str]) -> list[str]:
    """A row without the empty cells that trailing separators leave."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def _labels(row: list[str], width: int) -> list[str]:
    cells = [" ".join(cell.replace("\ufeff", "").split()).strip("\"'") for cell in trimmed(row)]
    cells[0] = re.sub(r"^([#%*/!]+|variables\s*=?)\s*", "", cells[0], flags=re.IGNORECASE)
    if cells[:2] == ["", "="]:  # Tecplot's 'VARIABLES = "x", "y"'
        cells = cells[2:]
    if len(cells) == 1:  # a header whose separator is not the data's
        cells = re.split(r"\s*[,;]\s*" if re.search("[,;]", cells[0]) else " ", cells[0])
    if len(cells) > width:  # spaces split off a comment sign, or the units of 'x [mm] y [mm]'
        joined = re.sub(r"\n(?=[\[(])", " ", "\n".join(cells)).split("\n")
        cells = joined[1:] if len(joined) > width and not joined[0] and row[0].strip() else joined
    return [cell.strip("\"' ,") for cell in cells]


def _has_coordinates(labels: list[str]) -> bool:
    parsed = map(names.parse, labels)
    axes = {name.axis for name in parsed if name.quantity == "position"}
    return len(axes) >= 2 and len(labels) >= 3 and not is_data(labels)


def _are_units(labels: list[str]) -> bool:
    bare = [label.strip("[]() ") for label in labels]
    return sum(bool(names.known_unit(label)) or names.is_speed(label) for label in bare) >= 2


def _joined(rows: list[list[str]]) -> str:
    return "\n".join(" ".join(row) for row in rows)
