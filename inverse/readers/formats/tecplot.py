"""Tecplot's text format, which TSI Insight, DaVis and PIVlab also write."""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, takewhile
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.formats.lines import lines
from inverse.readers.formats.numbers import number
from inverse.readers.options import Options
from inverse.readers.table import Table

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|\([^()]*\)|\[[^\[\]]*\]|=|[^\s,;="()\[\]]+""")
_RECORDS = ("ZONE", "GEOMETRY", "TEXT", "CUSTOMLABELS")
_KEYWORDS = (*_RECORDS, "TITLE", "FILETYPE", "DATASETAUXDATA", "VARAUXDATA")
_DECIMAL_COMMA = re.compile(r"\d,\d[\deE+-]*[\s;]+[-+\d]")
_TIMES = re.compile(r"(?<!\d)(\d+)\*")
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}

Zone = list[np.ndarray | None]  # by variable; None for one that has no values at the points


@dataclass
class _Block:
    """Lines of text, and the numbers that follow them."""

    text: list[str] = field(default_factory=list)
    values: array = field(default_factory=lambda: array("d"))
    widths: set[int] = field(default_factory=set)  # of its lines


def read_tecplot(path: Path, options: Options) -> list[Table]:
    """One table for each solution time, with its zones joined."""
    names: list[str] = []
    zones: list[Zone] = []
    by_time = defaultdict[float, list[Zone]](list)
    preamble = ""
    for block in _blocks(path):
        tokens = _TOKEN.findall("\n".join(s for s in block.text if not s.startswith("#")))
        words = [token.upper() for token in tokens]
        preamble = preamble or "\n".join(block.text)
        if "VARIABLES" in words:
            declared = _variables(tokens[words.index("VARIABLES") + 2 :])
            if names and declared != names:
                raise InputError("Its VARIABLES change from one zone to the next. Split the file.")
            names = declared
        if not names:
            raise InputError("No VARIABLES are named above its numbers. Add them.")
        records = [index for index, word in enumerate(words) if word in _RECORDS]
        if words.count("ZONE") > bool(block.values):
            raise InputError("A zone holds no numbers. Export it again.")
        if "ZONE" in words or (block.values and not records):
            start = words.index("ZONE") if "ZONE" in words else len(words)
            zone = words[start:]
            settings = {
                k: v.strip('"') for k, sign, v in zip(zone, zone[1:], zone[2:]) if sign == "="
            }
            zones.append(_zone(settings, block, len(names), zones))
            by_time[float(settings.get("SOLUTIONTIME", 0))].append(zones[-1])
    if not zones:
        raise InputError("No rows of numbers were found below its VARIABLES. Export it again.")
    check_file_size(sum(values.nbytes for zone in zones for values in zone if values is not None))
    return [_table(names, by_time[time], preamble) for time in sorted(by_time)]


def _blocks(path: Path) -> Iterator[_Block]:
    starred = (line for line in lines(path) if "*" in line and not line.startswith("#"))
    check_file_size(8 * sum(int(times) for line in starred for times in _TIMES.findall(line)))
    block = _Block()
    for count, line in enumerate(map(str.strip, lines(path)), 1):
        commas = "," in line and "." not in line and _DECIMAL_COMMA.search(line)
        cells = line.replace(",", "." if commas else " ").replace(";", " ").split()
        try:
            values = array("d", map(float, cells))
        except ValueError:
            if line[0] in "#\"'(,[" or (line[0].isalpha() and number(cells[0]) is None):
                if block.values and line[0] != "#":
                    yield block
                    block = _Block()
                if not block.values:
                    block.text.append(line)
                continue
            values = array("d")
            for cell in cells:
                values += _run(cell, count)
        if values:
            block.values += values
            block.widths.add(len(values))
    yield block


def _run(cell: str, line: int) -> array:
    """The values of a cell: 12*0.5 is twelve of them."""
    times, star, spelt = cell.rpartition("*")
    if (value := number(spelt)) is None or (star and not (times.isdecimal() and spelt)):
        raise InputError(f"Line {line}: {cell[:40]!r} is not a number. Correct it.")
    return array("d", [value]) * int(times or 1)


def _variables(tokens: list[str]) -> list[str]:
    names: list[str] = []
    for token in takewhile(lambda token: token.upper() not in _KEYWORDS, tokens):
        if token[0] in "([" and names:  # the unit of a name without quotes
            names[-1] += f" {token}"
        else:
            names.append(token.strip("\"' "))
    return names


def _zone(settings: dict[str, str], block: _Block, width: int, earlier: list[Zone]) -> Zone:
    """The values of each variable at the zone's points."""
    values = np.frombuffer(block.values)
    shared = {v: int(z or 0) - 1 for v, z in _listed(settings.get("VARSHARELIST", ""), width)}
    shared |= {int(v) - 1: -1 for v in re.findall(r"\d+", settings.get("D", ""))}
    passive = {variable for variable, _ in _listed(settings.get("PASSIVEVARLIST", ""), width)}
    location = settings.get("VARLOCATION", "")
    places = (
        _listed(location, width) if "[" in location else enumerate(re.findall(r"\w+", location))
    )
    centred = {variable for variable, place in places if place == "CELLCENTERED"}
    stored = [v for v in range(width) if v not in shared and v not in passive]

    nodes, cells = (int(settings.get(k, settings.get(k[0], 0))) for k in ("NODES", "ELEMENTS"))
    sides = [int(settings[axis]) for axis in "IJK" if axis in settings]
    packing = settings.get("DATAPACKING", settings.get("F", "")).removeprefix("FE")
    if packing not in ("POINT", "BLOCK") or not (sides or nodes):
        if packing != "BLOCK" and not nodes and block.widths != {len(stored)}:
            raise InputError(
                f"Its lines do not all have one value for each of the {len(stored)} variables. "
                "Correct them, or give the zone its size and DATAPACKING=BLOCK or POINT."
            )
        if not packing and nodes:
            raise InputError("A zone does not say its DATAPACKING. Add =BLOCK or =POINT to it.")
    count = nodes or (math.prod(sides) if sides else len(values) // len(stored))
    element = settings.get("ET", settings.get("ZONETYPE", "")).removeprefix("FE")
    corners = cells * _CORNERS.get(element, 0)
    cells = cells or math.prod(max(1, side - 1) for side in sides)
    sizes = [cells if variable in centred else count for variable in stored]
    surplus = len(values) - sum(sizes)  # the elements' corners follow the values
    if count < 1 or surplus < 0 or 0 < surplus < (corners if nodes else math.inf):
        raise InputError(
            f"A zone of {count} points and {len(stored)} variables has {len(values)} numbers. "
            "Correct its size, or export it again."
        )
    if packing == "BLOCK":
        columns = np.split(values[: sum(sizes)], list(accumulate(sizes))[:-1])
    else:
        columns = list(values[: sum(sizes)].reshape(count, len(stored)).T)
    found = {v: column for v, column in zip(stored, columns) if v not in centred}
    return [earlier[shared[v]][v] if v in shared else found.get(v) for v in range(width)]


def _listed(text: str, width: int) -> Iterator[tuple[int, str]]:
    """The variables, from 0, of a list such as ([1-3,5]=2, [4]), each with what it is set to."""
    for members, value in re.findall(r"\[([^\[\]]*)\](?:\s*=\s*(\w+))?", text):
        for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", members):
            yield from ((v, value) for v in range(int(first) - 1, min(int(last or first), width)))


def _table(names: list[str], zones: list[Zone], preamble: str) -> Table:
    counts = [max(len(values) for values in zone if values is not None) for zone in zones]
    table = Table("Tecplot", [], [], preamble, breaks={row: [] for row in accumulate(counts[:-1])})
    for index, (name, parts) in enumerate(zip(names, zip(*zones))):
        if any(part is None or len(part) != count for part, count in zip(parts, counts)):
            table.unreadable[index] = f"{name!r} has no values at the nodes. Export it there."
            table.add(name, np.full(sum(counts), np.nan))
        else:
            table.add(name, np.concatenate(parts) if len(parts) > 1 else parts[0])
    return table
