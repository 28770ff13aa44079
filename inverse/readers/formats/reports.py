"""Text that is no table: Abaqus's field reports and transformix's lists of points."""

import re
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.readers.formats.numbers import number
from inverse.readers.formats.text import lines
from inverse.readers.names import parse
from inverse.readers.options import Options
from inverse.readers.table import Table

_POINT = re.compile(r"InputPoint = \[([^\]]*+)\].*?Deformation = \[([^\]]*+)\]")

Columns = dict[str, np.ndarray]


def read_transformix(path: Path, options: Options) -> list[Table]:
    """outputpoints.txt: each point's physical position in the fixed image, and its motion."""
    values, ndim = array("d"), 0
    for count, line in enumerate(lines(path), 1):
        if not line.strip():
            continue
        match = _POINT.search(line[:2000])
        point, motion = (group.split() for group in match.groups()) if match else ([], [])
        ndim, row = ndim or len(point), [number(cell) for cell in point + motion]
        if ndim not in (2, 3) or not len(point) == len(motion) == ndim or None in row:
            raise InputError(
                f"Line {count} lacks an InputPoint and a Deformation of 2 or 3 numbers each, as "
                "in the lines before it. Run transformix again."
            )
        values.extend(row)  # type: ignore[arg-type]
    names = [prefix + axis for prefix in ("", "u") for axis in "xyz"[:ndim]]
    columns = list(np.frombuffer(values).reshape(-1, 2 * ndim).T)
    return [Table("transformix points", names, columns, frame="LPS")]


def read_abaqus(path: Path, options: Options) -> list[Table]:
    """A report has a table for each frame and part, and more of them if it is too wide."""
    sections: list[tuple[str, str, list[str], array]] = []
    said = dict.fromkeys(("Step", "Frame", "Field Output reported"), "")
    previous, names, width = "", list[str](), 0
    for count, line in enumerate(map(str.strip, lines(path)), 1):
        cells = line.split()
        if key := next((key for key in said if line.startswith(key)), None):
            said[key], names = line, []
        elif located := line.count("@Loc"):  # the second line of a header
            names = ["Node Label", *re.split(r"\s{2,}|\s(?=[A-Z]+\.[A-Z])", previous)[-located:]]
            step, frame, part = said.values()
            sections.append((step + frame, part, names, array("d")))
            width = 0
        elif names and cells and cells[0].isdecimal():
            row, width = (
                [number(cell.replace("NoValue", "nan")) for cell in cells],
                width or len(cells),
            )
            if len(row) != width or width < len(names) or None in row:
                raise InputError(
                    f"Line {count} does not have a number under each name. Correct it."
                )
            sections[-1][3].fromlist(row[-len(names) :])
        previous = line

    frames = defaultdict[str, dict[tuple[str, bytes], Columns]](dict)
    for frame, part, names, values in sections:
        if values and any(parse(name).quantity for name in names):
            columns = np.frombuffer(values).reshape(-1, len(names)).T
            frames[frame].setdefault((part, columns[0].tobytes()), {}).update(zip(names, columns))
    if not frames:
        raise InputError("This Abaqus report has no U at nodes. Report U and COORD, unique nodal.")
    return [_joined(list(parts.values())) for parts in frames.values()]


def _joined(parts: list[Columns]) -> Table:
    table = Table("Abaqus report", [], [], "Field Output Report")
    for name in dict.fromkeys(name for part in parts for name in part):
        gaps = (np.full(len(part["Node Label"]), np.nan) for part in parts)
        table.add(name, np.concatenate([part.get(name, gap) for part, gap in zip(parts, gaps)]))
    return table
