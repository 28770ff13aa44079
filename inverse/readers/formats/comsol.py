"""COMSOL's spreadsheet format, which has the columns of all its solutions side by side."""

import re
from itertools import islice
from pathlib import Path

from inverse.errors import InputError
from inverse.readers.formats import text
from inverse.readers.formats.header import is_data
from inverse.readers.formats.numbers import cells
from inverse.readers.options import Options
from inverse.readers.table import Table

_GAP = re.compile(r"\s{2,}|\t|[,;](?! )")
# A long name, such as 'u (mm) @ 2: t=1, p=5', leaves only one space before the next.
_NAME = re.compile(r"[^\s,;]++(?: \([^()]*+\))?(?: @(?: \d++:)?(?:[,;]? [^\s,;=]++=[^\s,;]++)++)?")


def read_comsol(path: Path, options: Options) -> list[Table]:
    """One table for each time or set of parameters."""
    head = list(islice(text.lines(path), 100))
    rows = {n: row for n, row in enumerate(map(cells, head)) if is_data(row)}
    index = max(n for n, line in enumerate(head[: min(rows, default=None)]) if "%" in line)
    if re.search(r"(?m)^%\s*(Grid|Coordinates)\s*$", "".join(head)):
        raise InputError("This is COMSOL's grid or sectionwise format. Export it as Spreadsheet.")
    if not rows:
        raise InputError("It has no rows of real numbers. Export a static solution.")
    line, width = head[index].replace('"', "").strip().strip("%,; "), max(map(len, rows.values()))
    names = _GAP.split(line)
    if len(names) != width and len(crowded := _NAME.findall(line)) == width:
        names = crowded
    if len(names) != width:
        raise InputError(
            f"Line {index + 1} does not name each of the {width} columns below it. Export it "
            "again, with the full header."
        )
    names, _, solutions = map(list, zip(*(name.partition(" @ ") for name in names)))
    whole = text.delimited(path, options, {index: names})
    whole.format, whole.preamble = "COMSOL", "".join(head[:index]).replace('"', "")
    return [
        whole.select([i for i, own in enumerate(solutions) if own in ("", solution)])
        for solution in dict.fromkeys(filter(None, solutions)) or [""]
    ]
