"""Tables in text files and workbooks, in whatever dialect they were saved."""

import codecs
import csv
import math
import re
import zipfile
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from inverse.checks import choose
from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers import programs
from inverse.readers.formats.header import COMMENT, find_header, is_data, trimmed
from inverse.readers.formats.numbers import SWAP_MARKS, decimal_mark, is_number, number
from inverse.readers.names import FRAME_KEYS, parse
from inverse.readers.options import Options
from inverse.readers.table import Table, library

Rows = Callable[[], Iterator[list[str]]]

_HEAD = 500  # rows in which to look for the header
_SEPARATORS = "\t;,| "
_SUMMARY = re.compile(
    r"\W*((grand |sub)?totals?|sum|summe|mean|average|avg|median|min|max|std|count)\b", re.I
)


def read_text(path: Path, options: Options) -> list[Table]:
    """A delimited text file."""
    head = enumerate(islice(lines(path), _HEAD))
    own = {n: (line, names) for n, line in head if (names := programs.header(line)) is not None}
    table = delimited(path, options, {index: names for index, (_, names) in own.items()})
    table.preamble = "\n".join([*(line.strip() for line, _ in own.values()), table.preamble])
    return [table]


def delimited(path: Path, options: Options, headers: dict[int, list[str]]) -> Table:
    """The table in a text file, of which some lines, by index, have been split into names."""

    def rows(separator: str) -> Iterator[list[str]]:
        source = lines(path)
        head = list(islice(source, _HEAD))
        for index, names in headers.items():
            head[index] = separator.join(f'"{name}"' for name in names)
        source = chain(head, source)
        if separator == " ":
            source = (" ".join(line.split()) for line in source)
        yield from csv.reader(source, delimiter=separator, skipinitialspace=True)

    def numbers_found(separator: str) -> int:
        head = filter(is_data, islice(rows(separator), _HEAD))
        return sum(1 if is_number(cell) else -1 for row in head for cell in row if cell)

    # Spaces also split what the other separators have left padded, so they come last.
    scores = {separator: numbers_found(separator) for separator in _SEPARATORS}
    separator = next(key for key in scores if 2 * scores[key] >= max(scores.values()))
    table = _table("text table", lambda: rows(separator), options, aligned=separator != " ")
    if not _ends_a_line(path) and _looks_cut_off(table):
        table.columns = [column[:-1] for column in table.columns]
        table.dropped["cut off at the end of the file"] = 1
    return table


def read_workbook(path: Path, options: Options) -> list[Table]:
    """The sheet of an xlsx workbook that holds the measurement."""
    with zipfile.ZipFile(path) as archive:
        check_file_size(sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file:
        book = library("openpyxl", "xlsx").load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}

        def rows(title: str) -> Iterator[list[str]]:
            sheets[title].reset_dimensions()  # some programs write them wrongly
            for row in sheets[title].iter_rows(values_only=True):
                yield ["" if cell is None else str(cell) for cell in row]

        title = options.sheet or _choose_sheet({t: list(islice(rows(t), _HEAD)) for t in sheets})
        choose("sheet", title, sheets)
        return [_table("xlsx table", lambda: rows(title), options, aligned=True)]


def lines(path: Path) -> Iterator[str]:
    """The lines of a text file in any encoding."""
    with path.open("rb") as raw:
        codec = encoding(raw.read(2**16))
    with path.open(encoding=codec, errors="replace") as file:
        for line in file:
            yield line.replace("\0", "?").strip("\x1a")  # DOS ends with Ctrl-Z


def encoding(start: bytes) -> str:
    """The codec of a text file that begins with these bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.4 * len(start) > start.count(0) - high_bytes.count(0):
            return codec
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Code pages agree on digits and Latin letters, and `names` knows their spellings of µm.
        return "cp1252"
    return "utf-8-sig"


def _choose_sheet(heads: dict[str, list[list[str]]]) -> str:
    tables = [title for title, head in heads.items() if any(map(is_data, head))]
    named = [t for t in tables if any(parse(n).quantity for n in find_header(heads[t]).names)]
    titles = named or tables or list(heads)[:1]
    if len(titles) > 1:
        raise InputError(f"Several sheets hold data: {', '.join(titles)}. Give the option sheet.")
    return titles[0]


def _table(format: str, rows: Rows, options: Options, aligned: bool) -> Table:
    """Parse the rows. If they are not `aligned`, an empty cell leaves no trace in its row."""
    header = find_header(list(islice(rows(), _HEAD)))
    swap = (options.decimal or decimal_mark(islice(rows(), header.start, None))) == ","
    table = Table(format, header.names, [], header.preamble)
    width, values, skipped = len(header.names), array("d"), Counter[str]()
    # Frames may be named in words, which are numbered here as they come.
    labels = {i: dict[str, int]() for i, key in enumerate(table.keys()) if key in FRAME_KEYS}
    filled, breaks = 0, set()
    for line, row in enumerate(islice(rows(), header.start, None), header.start + 1):
        cells = "\0".join(row).translate(SWAP_MARKS).split("\0") if swap else row
        if len(cells) >= width and not any(cells[width:]):
            try:
                values.fromlist([float(cell) for cell in cells[:width]])
                continue
            except ValueError:
                pass
        if not (row := trimmed(row)) or COMMENT.match(row[0]):
            breaks.add(len(values) // width)
            continue
        parsed = [number(cell) for cell in cells[: len(row)]]
        if _is_remark(row, parsed):
            skipped["text, not a point"] += 1
            breaks.add(len(values) // width)
            continue
        filled += width - len(row)
        hollow = filled > max(10**6, 0.99 * len(values))  # a small file must not fill the memory
        if len(row) > width or (len(row) < width and (hollow or not aligned)):
            raise InputError(_ragged(line, row, width))
        for column, value in enumerate(parsed):
            if value is None and column not in table.unreadable:
                table.unreadable[column] = (
                    f"Line {line}: {row[column][:40]!r} under {table.label(column)!r} is not a "
                    f"number with a decimal {'comma' if swap else 'point'}. Correct it, leave the "
                    "cell empty, or give the option decimal."
                )
            if value is None and column in labels:
                parsed[column] = labels[column].setdefault(row[column], len(labels[column]))
        values.fromlist([math.nan if value is None else value for value in parsed])
        values.fromlist([math.nan] * (width - len(parsed)))
    table.columns = list(np.frombuffer(values).reshape(-1, width).T)
    table.dropped = dict(skipped)
    table.breaks = sorted(row for row in breaks if 0 < row < len(values) // width - 1)
    return table


def _is_remark(row: list[str], parsed: list[float | None]) -> bool:
    """Whether a row is a repeated header, a footer or a spreadsheet's totals."""
    first = next(cell for cell in row if cell.strip())
    return bool(_SUMMARY.match(first)) or (None in parsed and not is_data(row) and _wordy(row))


def _wordy(row: list[str]) -> bool:
    # A line of numbers with another separator is damage, not a remark.
    text = "".join(row)
    return bool(re.search(r"[^\W\d_]{2}", text)) or not any(map(str.isdigit, text))


def _ragged(line: int, row: list[str], width: int) -> str:
    cause = (
        "Name every column; if commas mark decimals, separate the columns with semicolons."
        if len(row) > width
        else "Write nan for a missing value, or remove the line."
    )
    return f"Line {line} has {len(row)} values, but the table has {width} columns. {cause}"


def _ends_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4))
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _looks_cut_off(table: Table) -> bool:
    """Whether the last row, and no other, lacks its last value."""
    gaps = np.isnan(table.columns[-1])
    return len(gaps) > 1 and bool(gaps[-1]) and not gaps[:-1].any()
