"""The constants of several specimens in one table, with their mean and their scatter."""

import csv
import io
import math
import os
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from inverse.errors import InputError
from inverse.outputs.atomic import write_text
from inverse.result import NOT_DETERMINED, Constant, Result, modulus_unit

NAME, CONVERGED = "table.csv", "converged"


class Row(NamedTuple):
    specimen: str
    status: str
    unit: str = ""  # of its moduli
    constants: Mapping[str, Constant] = MappingProxyType({})


def row_of(specimen: str, result: Result) -> Row:
    status = CONVERGED if result.converged else "not converged"
    return Row(specimen, status, modulus_unit(result, "E"), result.constants)


def write(path: Path, rows: Sequence[Row]) -> None:
    """A line per specimen. Then, for each unit, the mean with its error, the scatter, the count."""
    names = dict.fromkeys(name for row in rows for name in row.constants)
    header = ["specimen", *(name + end for name in names for end in ("", "_std")), "unit", "status"]
    lines: list[dict] = []
    for specimen, status, unit, constants in rows:
        lines.append({"specimen": specimen, "unit": unit, "status": status})
        for name, (value, std) in constants.items():
            pair = (NOT_DETERMINED, "") if std == math.inf else (value, std)
            lines[-1] |= zip((name, f"{name}_std"), pair)
    for unit, found in _by_unit(rows).items():
        mean, scatter, count = added = [
            dict[str, object](specimen=label, unit=unit) for label in ("mean", "scatter", "count")
        ]
        for name, values in found.items():
            mean[name], count[name] = (
                statistics.fmean(values) if values else NOT_DETERMINED,
                len(values),
            )
            if len(values) > 1:
                scatter[name] = spread = statistics.stdev(values)
                mean[f"{name}_std"] = spread / math.sqrt(len(values))
        lines += added
    cells = [header, *([line.get(column, "") for column in header] for line in lines)]
    csv.writer(text := io.StringIO()).writerows(map(_cell, line) for line in cells)
    write_text(path, text.getvalue())


def in_words(rows: Sequence[Row]) -> Iterator[str]:
    for unit, found in _by_unit(rows).items():
        yield f"moduli in {unit}:"
        for name, values in found.items():
            if len(values) > 1:
                stated = Constant(statistics.fmean(values), statistics.stdev(values))
                yield f"  {name} = {stated}, the mean and scatter of {len(values)}"
            else:
                yield f"  {name} = " + (f"{values[0]:.4g}, from one" if values else NOT_DETERMINED)


def refuse_foreign(path: Path) -> None:
    if os.path.lexists(path):
        header = path.read_bytes().partition(b"\r\n")[0] if path.is_file() else b""
        if not (header.startswith(b"specimen,") and header.endswith(b",unit,status")):
            raise InputError(f"{path} is not from a fit, and would be lost. Move it away.")


def _by_unit(rows: Sequence[Row]) -> dict[str, dict[str, list[float]]]:
    """The values that count: those that a converged fit has determined."""
    found: dict[str, dict[str, list[float]]] = {}
    for row in (row for row in rows if row.status == CONVERGED):
        for name, (value, std) in row.constants.items():
            values = found.setdefault(row.unit, {}).setdefault(name, [])
            values += [value] if math.isfinite(value + std) else []
    return found


def _cell(value: object) -> str:
    """A spreadsheet would run a name that begins like a formula."""
    if not isinstance(value, str):
        return f"{value:.7g}"
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
