"""Where the numbers of a table begin, and what the lines above say about them."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise, zip_longest
from typing import NamedTuple

from inverse.errors import InputError
from inverse.readers.formats.lines import COMMENT, is_data, split, trimmed
from inverse.readers.formats.numbers import is_number, number
from inverse.readers.names import ANY_UNIT, is_speed, parse, unit_of

_VALUE = rf'"?([-+\u2212]?\.?\d[\d.,:eE+-]*)(?:[\s;,"\[(]*({ANY_UNIT})\b(?!\s*[:=]))?'
_SETTING = re.compile(rf'([^\W\d_][^:=;,|\t"]{{0,60}})"?[:=;,|\t][\s;,|]*{_VALUE}')
_SPACED_SETTING = re.compile(rf"^\W*([^\W\d_][^\d:=]{{0,60}})\s{_VALUE}")


class Sought(NamedTuple):
    """What a table is read for."""

    is_header: Callable[[list[str]], bool]
    least: int  # columns


def _has_coordinates(labels: list[str]) -> bool:
    axes = {name.axis for name in map(parse, labels) if name.quantity == "position"}
    return len(axes) >= 2 and len(labels) >= 3 and not is_data(labels)


POINTS = Sought(_has_coordinates, 3)


def find_header(rows: list[list[str]], sought: Sought) -> tuple[list[str], int, int]:
    """The columns' names, empty if there are none, their row, and the first row of numbers."""
    data = [index for index, row in enumerate(rows) if is_data(row, sought.least)]
    if not data and sought.least == 1:  # such as a force beside the name of its image
        data = [n for n, row in enumerate(rows) if any(is_data([cell], 1) for cell in row)]
    if not data:
        raise InputError("No rows of numbers were found. Expected a table, below a row of names.")
    width = Counter(len(trimmed(rows[index])) for index in data).most_common(1)[0][0]
    full = [index for index in data if len(trimmed(rows[index])) == width]
    words = [index for index in sorted(set(range(full[-1])) - set(data)) if trimmed(rows[index])]
    labels = {index: labels_in(rows[index], width) for index in words}
    for upper, lower in pairwise(words):
        if lower == upper + 1 and len(rows[upper]) == len(rows[lower]):
            labels[lower] = _grouped(labels_in(rows[upper], width), labels[lower], sought)
    # Settings above the header may look like data, so a header that names what is sought decides.
    named = [index for index in words if sought.is_header(labels[index])]
    start = next(index for index in full if index > min(named, default=-1))
    named = [index for index in named if index < start]
    wide = [i for i in words if i < start and len(labels[i]) >= width and not are_units(labels[i])]
    plain = [i for i in wide if len(labels[i]) == width or len(trimmed(rows[i])) > 1]
    plain = [index for index in plain if not COMMENT.match(rows[index][0])] or plain
    candidates = [index for index in named if index in wide] or named or plain
    if not candidates:
        start = next(index for index in data if len(trimmed(rows[index])) >= width - 2)
        return [""] * max(len(trimmed(rows[index])) for index in data), start, start

    names, top = labels[candidates[-1]], candidates[-1]
    start = next(index for index in data if index > top)
    units = next((labels[i] for i in words if top < i < start and are_units(labels[i])), [])
    for column, unit in enumerate(units[: len(names)]):
        names[column] = with_unit(names[column], unit.strip("[]() -"))
    return names, top, start


def with_unit(name: str, unit: str) -> str:
    """A column's name with a unit that is stated apart from it."""
    stated = parse(name).unit
    if stated and unit_of(unit) not in (None, stated):
        raise InputError(f"A row of units says {unit} under {name!r}. Correct one.")
    return f"{name} [{unit}]" if unit and not stated else name


def labels_in(row: list[str], width: int) -> list[str]:
    """The names in a row above `width` columns."""
    cells = [" ".join(cell.replace("\ufeff", "").split()).strip("\"'") for cell in trimmed(row)]
    cells[0] = re.sub(r"^([#%*/!]+|variables\s*=?)\s*", "", cells[0], flags=re.IGNORECASE)
    if cells[:2] == ["", "="]:  # Tecplot's 'VARIABLES = "x", "y"'
        cells = cells[2:]
    if len(cells) == 1 and width > 1:  # a header whose separator is not the data's
        cells = re.split(r"\s*[,;]\s*" if re.search("[,;]", cells[0]) else " ", cells[0])
    if len(cells) > width:  # spaces split off a comment sign, or the units of 'x [mm] y [mm]'
        joined = re.sub(r"\n(?=[\[(])", " ", "\n".join(cells)).split("\n")
        cells = joined[1:] if len(joined) > width and not joined[0] and row[0].strip() else joined
    return [cell.strip("\"' ,") for cell in cells]


def are_units(labels: list[str]) -> bool:
    bare = [text for label in labels if (text := label.strip("[]() -"))]
    return sum(bool(unit_of(text)) or is_speed(text) for text in bare) >= min(2, len(bare) or 1)


def _grouped(upper: list[str], lower: list[str], sought: Sought) -> list[str]:
    """A header in two rows, such as 'Position [mm]' in merged cells above 'x' and 'y'."""
    if not any(upper[1:]) or any(map(is_number, filter(None, upper))) or are_units(lower):
        return lower
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    if all(are_units([cell]) for cell in upper if cell.strip("[]() -")):
        return [n if parse(n).unit else with_unit(n, unit.strip("[]() -")) for unit, n in pairs]
    alone, group, names, joined = [label or cell for cell, label in pairs], parse(""), [], []
    for cell, label in pairs:
        group = parse(cell) if cell else group
        unit = "" if parse(label).unit else unit_of(group.unit or "") or ""
        joined.append(with_unit(f"{group.text} {label}".strip(), unit))
        names.append(with_unit(label, unit) if label and alone.count(label) == 1 else joined[-1])
    return joined if sought.is_header(joined) and not sought.is_header(names) else names


def stated(above: list[str], separator: str, mark: str) -> dict[str, float]:
    """The numbers in the lines above a table: as 'Force: 1.5 kN', or in a row below their names."""
    found, rows = list[tuple[str, str, str]](), [split(line, separator) for line in above]
    for line, names, row in zip(above, [[], *rows], rows):
        if len(names) == len(row) and is_data(row, 1) and not is_data(names, 1):
            found += [(name.strip("#% "), cell, "") for name, cell in zip(names, row)]
        else:
            found += _SETTING.findall(line[:500]) or _SPACED_SETTING.findall(line[:500])
    # GOM states all its units in one line, as 'Units: length:mm time:s force:N'.
    listed = " ".join(line for line in above if re.match(r"(?i)\W*units\b", line))
    units = dict(re.findall(r"(\w+):(\w+)", listed))
    values, counts = {}, Counter(name.strip() for name, _, _ in found)
    for place, (name, cell, unit) in enumerate(found, 1):
        name, cell = name.strip(), cell.rstrip(".,")
        if name and is_number(cell):
            unit = "" if parse(name).unit else unit or units.get(name.split("_")[-1].lower(), "")
            value = number(cell, mark)
            name = with_unit(name if counts[name] == 1 else f"{name} #{place}", unit)
            values[name] = number(cell, ",."[mark == ","]) if value is None else value
    return values  # type: ignore[return-value]
