"""The rows below a table's header. Arrow parses runs of plain numbers, and `number` the rest."""

import math
import re
from array import array
from collections import defaultdict

import numpy as np

from inverse.errors import InputError
from inverse.readers.formats.header import Sought, are_units, labels_in, with_unit
from inverse.readers.formats.lines import COMMENT, is_data, split, trimmed
from inverse.readers.formats.numbers import UNIT_IN_CELL, complex_number, number
from inverse.readers.names import FRAME_KEYS, parse
from inverse.readers.table import Table

_FEW = 64  # lines, which are not worth a call of Arrow
_SUMMARY = re.compile(
    r"\W*((grand |sub)?totals?|sum|summe|mean|average|avg|median|min|max|std|count)\b", re.I
)


class Rows:
    """Fills the columns of a table that has only its names and its preamble so far."""

    def __init__(self, table: Table, separator: str, sought: Sought) -> None:
        self.table, self.separator, self.sought, self.mark = table, separator, sought, ""
        self.columns = [array("d") for _ in table.names]
        self.line, self.padded = table.preamble.count("\n"), 0
        self.imaginary = defaultdict[int, dict[int, float]](dict)  # by column, and then by row
        # Frames and specimens may be named in words, which are numbered as they come.
        keys = enumerate(table.keys())
        self.words = {i: dict[str, int]() for i, key in keys if key in (*FRAME_KEYS, "specimen")}

    def add(self, text: str) -> None:
        """Whole lines. They are halved until each part is plain numbers, or short."""
        count = text.count("\n")
        if count <= _FEW:
            for line in text.split("\n")[:-1]:
                self.line += 1
                self._add_line(line)
        elif self._add_numbers(text, count):
            self.line += count
        else:
            middle = text.rfind("\n", 0, len(text) // 2) + 1 or text.index("\n") + 1
            self.add(text[:middle])
            self.add(text[middle:])

    def finish(self) -> None:
        self.table.columns = [np.frombuffer(column) for column in self.columns]
        for index, parts in self.imaginary.items():
            self.table.columns[index] = self.table.columns[index].astype(complex)
            self.table.columns[index].imag[list(parts)] = list(parts.values())

    def _add_numbers(self, text: str, count: int) -> bool:
        from pyarrow import ArrowInvalid, csv, float64, py_buffer

        width = len(self.columns)
        # A text column can be passed over, unless its words number frames or might call a total.
        passed = self.table.unreadable.keys() - {0, *self.words}
        if self.separator == " ":
            text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
        try:
            found = csv.read_csv(
                py_buffer(text.encode()),
                csv.ReadOptions(
                    use_threads=False, block_size=2**30, autogenerate_column_names=True
                ),
                csv.ParseOptions(delimiter=self.separator),
                csv.ConvertOptions(
                    column_types={f"f{i}": float64() for i in range(width) if i not in passed},
                    decimal_point=self.mark or ".",
                    strings_can_be_null=True,
                ),
            ).columns
        except ArrowInvalid:
            return False
        gaps = [column.null_count for column in found]
        if len(found) < width or len(found[0]) != count or any(n < count for n in gaps[width:]):
            return False
        if all(gaps) and re.search(rf'(?m)^[\s"{self.separator}]*$', text[:-1]):  # an empty row
            return False
        for index, (column, values) in enumerate(zip(self.columns, found)):
            numbers = np.full(count, np.nan) if index in passed else values.to_numpy()
            column.frombytes(numbers.tobytes())
        return True

    def _add_line(self, line: str) -> None:
        table, width, place = self.table, len(self.columns), len(self.columns[0])
        cells = split(line, self.separator)
        row = trimmed(cells)
        values = [number(cell, self.mark) for cell in row]
        silent = not row or COMMENT.match(row[0])
        if silent or self._is_remark(cells, values):
            table.breaks.setdefault(place, []).append(line)
            if not silent:
                table.dropped["text, not a point"] = table.dropped.get("text, not a point", 0) + 1
                self._check_repeated_header(row)
            return
        self.padded += width - len(row)
        hollow = self.padded > max(10**6, 0.99 * place * width)  # a small file must not fill memory
        if len(row) > width or (len(row) < width and (hollow or self.separator == " ")):
            cause = (
                "Name every column; if commas mark decimals, separate the columns with semicolons."
                if len(row) > width
                else "Write nan for a missing value, or remove the line."
            )
            raise InputError(
                f"Line {self.line} has {len(row)} values, but there are {width} columns. {cause}"
            )
        for index, (cell, value) in enumerate(zip(row, values)):
            if value is None:
                value = self._text(index, cell)
            elif cell[-1:].isalpha() and (unit := UNIT_IN_CELL.search(cell)):
                table.names[index] = with_unit(table.names[index], unit[1])
            self.columns[index].append(value)
        for column in self.columns[len(row) :]:
            column.append(math.nan)

    def _text(self, index: int, cell: str) -> float:
        if (value := complex_number(cell, self.mark or ".")) is not None:
            self.imaginary[index][len(self.columns[index])] = value.imag
            return value.real
        if index not in self.table.unreadable:
            self.table.unreadable[index] = (
                f"Line {self.line}: {cell[:40]!r} under {self.table.label(index)!r} is not a "
                f"number with a decimal {'comma' if self.mark == ',' else 'point'}. Correct it, "
                "leave the cell empty, or give the option decimal."
            )
        if index not in self.words:
            return math.nan
        known, self.table.words[index] = self.words[index], self.words[index]
        return known.setdefault(cell.strip(), len(known))

    def _is_remark(self, row: list[str], values: list[float | None]) -> bool:
        """Whether a row is a repeated header, a footer or a spreadsheet's totals."""
        if _SUMMARY.match(next(cell for cell in row if cell.strip())):
            return True
        texts = {index for index, value in enumerate(values) if value is None}
        if not texts or not self.columns[0] or is_data(row, self.sought.least):
            return False
        # Beside a single number, a cell with a digit is damage or a label, and not a setting.
        pair = len(values) == len(self.columns) == 2 and re.search(r"\d", row[0])
        if len(texts) < len(values) and (pair or texts <= self.table.unreadable.keys()):
            return False
        # A line of numbers with another separator is damage too.
        text = "".join(row)
        return bool(re.search(r"[^\W\d_]{2}", text)) or not any(map(str.isdigit, text))

    def _check_repeated_header(self, row: list[str]) -> None:
        labels = labels_in(row, len(self.columns))
        same_names = sorted(parse(label).key for label in labels) == sorted(self.table.keys())
        if same_names or (are_units(labels) and len(labels) == len(self.columns)):
            above = (split(line, self.separator) for line in self.table.preamble.split("\n"))
            if labels not in [labels_in(r, len(self.columns)) for r in above if trimmed(r)]:
                raise InputError(
                    f"Line {self.line} gives the columns another order or other units than the "
                    "header does. Save each part as a file of its own."
                )
