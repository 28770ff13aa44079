"""COMSOL's spreadsheet format, which has the columns of all its solutions side by side."""

import re
from itertools import islice, takewhile
from pathlib import Path

from inverse.errors import InputError
from inverse.readers.formats import text
from inverse.readers.formats.numbers import cells
from inverse.readers.options import Options
from inverse.readers.table import Table

_COMMENT = re.compile(r'[\s"]*%|[\s,;]*$')
_GAP = re.compile(r"\s{2,}|\t|[,;](?! )")
# A long name, such as 'u (mm) @ 2: t=1, p=5', leaves only one space before the next.
_NAME = re.compile(r"[^\s,;]++(?: \([^()]*+\))?(?: @(?: \d++:)?(?:[,;]? [^\s,;=]++=[^\s,;]++)++)?")


def read_comsol(path: Path, options: Options) -> list[Table]:
    """One table for each time or set of parameters."""
    head = list(takewhile(_COMMENT.match, islice(text.lines(path), 100)))
    index = max(index for index, line in enumerate(head) if "%" in line)
    if re.match(r'[\s"]*%\s*(Grid|Coordinates)\W*$', head[index]):
        raise InputError("This is COMSOL's grid or sectionwise format. Export it as Spreadsheet.")
    line = head[index].replace('"', "").strip().strip("%,; ")
    width = len(cells(next(islice(text.lines(path), len(head), None), "")))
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
