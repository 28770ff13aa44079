"""A load log: the record of one specimen, in however many blocks it comes."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.readers import columns, formats
from inverse.readers.formats.header import Sought
from inverse.readers.formats.lines import COMMENT
from inverse.readers.formats.numbers import is_number
from inverse.readers.names import fold, parse
from inverse.readers.options import Options
from inverse.readers.table import Table

TIME = re.compile(r"t|(relative|elapsed|running|total|test|pruf)?(time|zeit|temps)(stamp)?|clock")

_FORCE = re.compile(r"(axial|standard)?(force|load|kraft)")
_SPECIMEN = re.compile(r"(?i)\b(specimen|coupon|probe|[eé]prouvette|sample(?! *(rate|count)))\b")


def read_log(
    path: Path, column: str | int | None, specimen: str | int | None, options: Options
) -> Table:
    """The rows of one `specimen`, by name or number, in the table that has this force `column`."""

    def is_header(labels: list[str]) -> bool:
        if any(map(is_number, filter(None, labels[1:]))):  # a setting, such as Force, 100
            return False
        if isinstance(column, str) and not column.isdecimal():
            return any(fold(column) in (fold(label), parse(label).key) for label in labels)
        return any(_FORCE.fullmatch(parse(label).key) for label in labels)

    table = formats.load_table(path, options, Sought(is_header, 1))
    records = {} if specimen == "all" else _records(table, force_column(table, column))
    if not records or (len(records) == 1 and specimen is None):
        return table
    named = rf"(?i)(?<!\w){re.escape(str(specimen))}(?!\w)"
    chosen = [
        rows
        for number, (rows, title) in enumerate(records.items(), 1)
        if (re.search(named, title) if isinstance(specimen, str) else number == specimen)
    ]
    if len(chosen) != 1:
        titles = ", ".join(f"{n} ({t or 'no name'})" for n, t in enumerate(records.values(), 1))
        raise InputError(
            f"It holds the records of these specimens: {titles:.400}. Choose one with specimen, by "
            'its number or its name. If they are one record, give specimen = "all".'
        )
    return replace(table, columns=[values[chosen[0]] for values in table.columns])


def force_column(table: Table, column: str | int | None) -> int:
    """The index of the column that is given, or else of the only one that can be the force."""
    if column is not None:
        return columns.find(table, "the force", column)
    forces = [index for index, key in enumerate(table.keys()) if _FORCE.fullmatch(key)]
    if len(forces) != 1 and len(table.names) != 1:
        raise InputError(
            f"Give column, as one of {table.listing() or 'the numbers of its columns'}."
        )
    return forces[0] if forces else 0


def _records(table: Table, force: int) -> dict[range, str]:
    """The rows of each specimen, and what the text above them calls it."""
    keys, count = table.keys(), len(table.columns[0])
    times = [values for key, values in zip(keys, table.columns) if TIME.fullmatch(key)]
    above = {0: table.preamble.split("\n")} | table.breaks
    for time in times[:1]:  # a record may also begin without a word
        restarts = np.flatnonzero((time[1:] < time[:-1]) & (time[1:] == time[0])) + 1
        above = {int(row): [] for row in restarts} | above
    if "specimen" in keys:
        codes = table.columns[index := keys.index("specimen")]
        words = {float(code): word for word, code in table.words.get(index, {}).items()}
        for row in map(int, np.flatnonzero(np.diff(codes, prepend=-1))):
            above[row] = [f"specimen {words.get(codes[row], f'{codes[row]:g}')}"]
    texts = {row: [re.sub(r'[\s,;|"]+', " ", s).strip() for s in above[row]] for row in above}
    names = {row: "; ".join(filter(_SPECIMEN.search, texts[row])) for row in texts}

    starts = [0]
    for row in sorted(texts)[1:]:
        others = (values for index, values in enumerate(table.columns) if index != force)
        clocks = times or [
            c for c in others if row > 1 and (np.diff(c[starts[-1] : row]) > 0).all()
        ]
        if names[row] and names[starts[-1]] and names[row] != names[starts[-1]]:
            starts.append(row)
        elif clocks:
            starts += [row] * bool(clocks[0][row] < clocks[0][row - 1])
        elif not names[row] and any(line and not COMMENT.match(line) for line in texts[row]):
            starts.append(row)
    shared = set.intersection(*(set(texts[row]) for row in starts))
    return {
        range(row, end): names[row] or "; ".join(s for s in texts[row] if s and s not in shared)
        for row, end in pairwise([*starts, count])
    }
