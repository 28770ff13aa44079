"""The one reader of tables, in text files and workbooks, in whatever dialect they were saved."""

import io
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from inverse.checks import choose
from inverse.errors import InputError
from inverse.readers import programs
from inverse.readers.formats.header import POINTS, Sought, find_header, stated
from inverse.readers.formats.lines import is_data, opened, separator_in, split
from inverse.readers.formats.numbers import decimal_mark
from inverse.readers.formats.rows import Rows
from inverse.readers.names import unit_of
from inverse.readers.options import Options
from inverse.readers.table import Layout, Table, library

Names = Callable[[str], list[str] | None]  # those in a line of a program's own making

_HEAD = 500  # lines in which to look for the header
_WRAPPED_CELL = re.compile(r'(?<![^\n,;\t])"[^"\n]*(\n[^"\n]*){1,3}"(?=[\n,;\t])')


def read_text(
    path: Path, options: Options, sought: Sought = POINTS, own: Names = programs.header
) -> list[Table]:
    """A delimited text file."""
    with opened(path) as file:
        return [_table("text table", file, _layout(file, options, sought, own), options, sought)]


def read_like(path: Path, options: Options, layout: Layout) -> list[Table]:
    """A text file that has the header of the frame before it, and else nothing."""
    with path.open(encoding=layout.codec, errors="replace") as file, suppress(UnicodeError):
        if layout.header and list(islice(file, layout.start))[layout.top :] == layout.header:
            return [_table("text table", file, layout, options, POINTS)]
    return []


def read_workbook(path: Path, options: Options, sought: Sought = POINTS) -> list[Table]:
    """The sheet of an xlsx workbook that holds what is sought."""
    with path.open("rb") as file:
        book = library("openpyxl", "xlsx").load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}

        def as_text(title: str, count: int | None = None) -> io.StringIO:
            sheets[title].reset_dimensions()  # some programs write them wrongly
            rows = islice(sheets[title].iter_rows(values_only=True), count)
            spell = lambda cell: "" if cell is None else re.sub(r'[\t\n\r"]', " ", str(cell))
            return io.StringIO("".join("\t".join(map(spell, row)) + "\t\n" for row in rows))

        names = {}
        for title in [] if options.sheet else sheets:
            with suppress(InputError):  # it holds no table
                names[title] = _layout(as_text(title, _HEAD), options, sought, separator="\t").names
        titles = [title for title in names if sought.is_header(names[title])] or list(names)
        if len(titles) > 1:
            raise InputError(
                f"Several sheets hold data: {', '.join(titles)}. Give the option sheet."
            )
        title = options.sheet or [*titles, *sheets][0]
        choose("sheet", title, sheets)
        text = as_text(title)
    return [
        _table("xlsx table", text, _layout(text, options, sought, separator="\t"), options, sought)
    ]


def _layout(
    file: TextIO, options: Options, sought: Sought, own: Names | None = None, separator: str = ""
) -> Layout:
    file.seek(0)
    lines = list(islice(file, _HEAD))
    wordy = [n for n, line in enumerate(lines) if re.search(r"[^\W\d_eE]|\D\n|^\n", line)]
    lines = lines[: max(wordy, default=0) + 20]  # more full rows of numbers would tell nothing new
    head = _WRAPPED_CELL.sub(lambda cell: cell[0].replace("\n", "\v"), "".join(lines)).split("\n")
    if not separator:
        marks = [(separator_in(line), line) for line in reversed(head) if re.search(r"\d", line)]
        data = [mark for mark, line in marks if is_data(split(line, mark), sought.least)]
        separator = Counter(data or [mark for mark, _ in marks] or "\t").most_common(1)[0][0]
    given = (own and own(line) for line in head)
    rows = [split(line, separator) if names is None else names for line, names in zip(head, given)]
    names, top, start = find_header(rows, sought)
    spaced = re.split(r"\s{2,}|\t", head[top].strip("#% \t"))  # names that hold single spaces
    if separator == " " and len(names) > len(spaced) == len(rows[start]):
        names, top, start = find_header([*rows[:top], spaced, *rows[top + 1 :]], sought)
    if separator != "\t" and len(head[start].split(separator)) == 2:  # it may be one number: 1,5
        titled = [name for name in names if name and not unit_of(name)]
        if len(titled) == 1 or separator == options.decimal:
            return _layout(file, options, sought, own, "\t")
        if (
            not titled
            and not options.decimal
            and re.fullmatch(r"(-?\d+,\d+\n*)+", "\n".join(head[start:]))
        ):
            raise InputError(
                "Its commas may mark decimals or part columns. Give the option decimal."
            )
    start += "".join(head[:start]).count("\v")
    return Layout(file.encoding, separator, names, lines[top:start], top, start)


def _table(format: str, file: TextIO, layout: Layout, options: Options, sought: Sought) -> Table:
    file.seek(0)
    above, separator = [file.readline() for _ in range(layout.start)], layout.separator
    table = Table(format, list(layout.names), [], "".join(above), layout=layout)
    rows, ended = Rows(table, separator, sought), True
    while text := (file.read(2**22) + file.readline()).rstrip("\x1a"):
        if separator == "," and '"' not in text:
            rows.mark = rows.mark or "."
        elif not rows.mark and ("." in text or "," in text):
            cells = (split(line[0], separator) for line in re.finditer(".+", text))
            rows.mark = options.decimal or decimal_mark(cells, sought.least)
        ended = text.endswith("\n")
        rows.add(text if ended else text + "\n")
    rows.finish()
    table.stated = stated(above[: layout.top], separator, rows.mark)
    gaps = np.isnan(table.columns[-1])
    if not ended and len(gaps) > 1 and gaps[-1] and not gaps[:-1].any():
        table.columns = [column[:-1] for column in table.columns]
        table.dropped["cut off at the end of the file"] = 1
    table.breaks = {row: said for row, said in table.breaks.items() if row < len(table.columns[0])}
    return table
