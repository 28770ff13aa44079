"""Text that is no plain table: the reports of simulations, of ARAMIS and of transformix."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.readers.formats.lines import is_data, lines
from inverse.readers.formats.numbers import number
from inverse.readers.formats.text import read_text
from inverse.readers.names import parse
from inverse.readers.options import Options
from inverse.readers.table import Table

_POINT = re.compile(r"InputPoint = \[([^\]]*)\].*?Deformation = \[([^\]]*)\]")
_RECORD = re.compile(r'[\s"]*\*(Step|Time|Data)\s*=(.*)')
_GROUP = re.compile(r"([^\s,;(#][^,;(#]*)(?:\(([^()]*)\))?")
# CalculiX's fields have a fixed width and may touch. Some builds write three digits in an exponent.
_NODE = re.compile(r"\s*-1\s*(\d{1,10}?)" + 3 * r"\s*([-+]?\d\.\d+[Ee][-+]\d{2,3}?|NaN)" + r"\s*")
_MODES = {"2": "a mode of vibration", "4": "part of a buckling analysis"}  # by type of analysis
# A long name of COMSOL's, such as 'u (mm) @ 2: t=1, p=5', leaves only one space before the next.
_CROWDED = re.compile(r"[^\s,;]+(?: \([^()]*\))?(?: @(?: \d+:)?(?:[,;]? [^\s,;=]+=[^\s,;]+)+)?")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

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
    return [Table("transformix points", names, columns, frame="LPS", to_ras=_LPS_TO_RAS)]


def read_febio(path: Path, options: Options) -> list[Table]:
    """A file of node_data has a record for each step, whose line *Data names its columns."""
    records: list[tuple[list[str], list[list[float]]]] = []
    for count, line in enumerate(lines(path), 1):
        if match := _RECORD.match(line):
            if match[1] == "Data":
                records.append((re.findall(r'[^\s;,"]+', match[2]), []))
        elif row := _numbers(line, count):
            rows = records[-1][1]
            rows.append(row)
            if len(row) != len(rows[0]):
                raise InputError(
                    f"Line {count} has {len(row)} values, and those above it {len(rows[0])}. Run "
                    "FEBio again."
                )
    tables = []
    for names, rows in records:
        columns = list(np.array(rows, ndmin=2).T) or [np.empty(0)] * len(names)
        names = ["node"] * (len(columns) == len(names) + 1) + names
        if len(names) != len(columns):  # the record was given a name, which stands in their place
            if not options.columns or options.deformed is None:
                raise InputError(
                    f"Its line *Data does not name its {len(columns)} columns. Give the option "
                    "columns, such as x=2,y=3,z=4,ux=5,uy=6,uz=7, and set deformed to true: "
                    "FEBio's x, y, z are current positions."
                )
            names = [""] * len(columns)
        tables.append(Table("FEBio", names, columns))
    return tables or [Table("FEBio", [], [], fault="It has no line *Data. Run FEBio again.")]


def read_aramis(path: Path, options: Options) -> list[Table]:
    """ARAMIS names columns by the group, as 'Displ(x,y,z)', and omits what it has not computed."""
    names, values, short = list[str](), array("d"), 0
    for count, line in enumerate(lines(path), 1):
        if "index_x" in line.lower():
            names = _aramis_names(line.replace('"', "")[:2000])
        elif names and not line.lstrip('" \t').startswith("#") and (row := _numbers(line, count)):
            short += len(row) < len(names)
            values.extend(row[: len(names)] if len(row) >= len(names) else ())
    table = Table("ARAMIS", names, list(np.frombuffer(values).reshape(-1, len(names)).T))
    table.dropped["without a displacement"] = short
    return [table]


def _aramis_names(line: str) -> list[str]:
    """The names up to the last coordinate or component. Those after it may have no columns."""
    names = [
        f"{group.strip()} {member.strip()}".strip()
        for group, members in _GROUP.findall(line)
        for member in re.split("[,;]", members)
    ]
    if not any(parse(name).quantity == "position" for name in names):
        names = [re.sub(r"(?i)coord\w*-def ", "", name) for name in names]
    while len(names) > 1 and not parse(names[-1]).quantity:
        names.pop()
    return names


def _cells(line: str) -> list[str]:
    """The cells of a line of numbers with any separator, with decimal points for any commas."""
    line = line.replace('"', "").strip().strip(",;")
    if "." not in line and re.search(r"\d,\d", line) and re.search(r"[\s;]", line):
        line = line.replace(",", ".")
    return re.findall(r"[^\s,;|]+", line)


def _numbers(line: str, count: int) -> list[float]:
    row = [number(cell) for cell in _cells(line)]
    if None in row:
        raise InputError(f"Line {count} holds text among the numbers. Correct it, or remove it.")
    return row  # type: ignore[return-value]


def read_abaqus(path: Path, options: Options) -> list[Table]:
    """A report has a table for each frame and part, and more of them if it is too wide."""
    sections: list[tuple[str, str, list[str], array]] = []
    said = dict.fromkeys(("Step", "Frame", "Field Output reported"), "")
    previous, names, width = "", list[str](), 0
    for count, line in enumerate(map(str.strip, lines(path)), 1):
        words = line.split()
        if key := next((key for key in said if line.startswith(key)), None):
            said[key], names = line, []
        elif located := line.count("@Loc"):  # the second line of a header
            names = ["Node Label", *re.split(r"\s{2,}|\s(?=[A-Z]+\.[A-Z])", previous)[-located:]]
            step, frame, part = said.values()
            sections.append((step + frame, part, names, array("d")))
            width = 0
        elif names and words and words[0].isdecimal():
            row, width = (
                [number(cell.replace("NoValue", "nan")) for cell in words],
                width or len(words),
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


def read_frd(path: Path, options: Options) -> list[Table]:
    """CalculiX's results: one table for each DISP block, joined to the coordinates by node."""
    nodes, step, analysis, tables = np.empty((0, 4)), "", "", []
    source = enumerate(lines(path), 1)
    for _, line in source:
        words = line.split()
        if words[:1] == ["2C"]:
            if words[-1] in ("2", "3") and len(words) == 3:
                raise InputError(
                    "This .frd file is binary. Ask CalculiX for *NODE FILE and *EL FILE in place "
                    "of *NODE OUTPUT and *ELEMENT OUTPUT."
                )
            nodes = np.r_[nodes, _block(source)]
        elif line.lstrip().startswith("100C"):
            step, analysis = line.lstrip()[10:22], line.lstrip()[54:56].strip()
        elif words[:2] == ["-4", "DISP"]:
            tables.append(_at_nodes(nodes, _block(source)))
            if analysis in _MODES:
                tables[-1].fault = f"It is {_MODES[analysis]}. Choose a static step."
        elif words[:2] == ["-4", "DISPI"]:  # the imaginary part of a steady vibration
            real, imaginary = tables[-1].columns, _at_nodes(nodes, _block(source)).columns
            real[4:] = (a + 1j * b for a, b in zip(real[4:], imaginary[4:]))
            tables[-1].stated["frequency"] = float(step)
    if not tables:
        raise InputError("This .frd file has no DISP block. Ask CalculiX for U under *NODE FILE.")
    return tables


def _block(source: Iterator[tuple[int, str]]) -> np.ndarray:
    """The rows (N, 4) up to the block's end: a node's number and its vector."""
    values = array("d")
    for count, line in source:
        if match := _NODE.fullmatch(line):
            values.extend(map(float, match.groups()))
        elif line.split() == ["-3"]:
            return np.frombuffer(values).reshape(-1, 4)
        elif line.split()[:1] not in ([], ["-5"]):  # that names a component
            raise InputError(f"Line {count} is not a node with three values. Run CalculiX again.")
    raise EOFError("a block has no end")


def _at_nodes(nodes: np.ndarray, moved: np.ndarray) -> Table:
    """Results may have been asked for at some of the nodes only."""
    _, at, rows = np.intersect1d(nodes[:, 0], moved[:, 0], return_indices=True)
    if len(rows) < len(moved):
        raise InputError("Its DISP block has nodes without coordinates. Run CalculiX again.")
    names = ["node", "x", "y", "z", "D1", "D2", "D3"]
    return Table("CalculiX", names, [*nodes[at].T, *moved[rows, 1:].T])


def read_comsol(path: Path, options: Options) -> list[Table]:
    """COMSOL's spreadsheet format has the columns of all its solutions side by side."""
    head = list(islice(lines(path), 100))
    rows = {n: row for n, row in enumerate(map(_cells, head)) if is_data(row)}
    index = max(n for n, line in enumerate(head[: min(rows, default=None)]) if "%" in line)
    if re.search(r"(?m)^%\s*(Grid|Coordinates)\s*$", "".join(head)):
        raise InputError("This is COMSOL's grid or sectionwise format. Export it as Spreadsheet.")
    if not rows:
        raise InputError("It has no rows of numbers. Export it again.")
    line, width = head[index].replace('"', "").strip().strip("%,; "), max(map(len, rows.values()))
    names = re.split(r"\s{2,}|\t|[,;](?! )", line)
    if len(names) != width and len(crowded := _CROWDED.findall(line)) == width:
        names = crowded
    if len(names) != width:
        raise InputError(
            f"Line {index + 1} does not name each of the {width} columns below it. Export it "
            "again, with the full header."
        )
    names, _, solutions = map(list, zip(*(name.partition(" @ ") for name in names)))
    header = head[index].rstrip("\n")
    (whole,) = read_text(path, options, own=lambda line: names if line == header else None)
    whole.format, whole.preamble = "COMSOL", "".join(head[:index]).replace('"', "")
    whole.layout = None
    tables = []
    for solution in dict.fromkeys(filter(None, solutions)) or [""]:
        tables.append(whole.select([i for i, own in enumerate(solutions) if own in ("", solution)]))
        said = re.findall(r"(\w+)=([-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?)", solution)
        tables[-1].stated = {name: float(value) for name, value in said}
    return tables
