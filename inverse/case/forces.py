"""The force of each frame: from a list, from the frames' own headers, or from a log."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from inverse.case.files import Files
from inverse.case.schema import check_source, listed
from inverse.data.measurement import Measurement
from inverse.errors import InputError
from inverse.readers import columns, paths
from inverse.readers.loads import TIME, force_column, read_log
from inverse.readers.names import SECONDS, parse
from inverse.readers.options import Options
from inverse.readers.table import Table

_RANGE = re.compile(r"\s*(\d*)\s*(?::|-|\u2013|\.\.|to)\s*(\d*)\s*(?::\s*([1-9]\d*)\s*)?")


class Frames(NamedTuple):
    """The frames of one experiment."""

    stages: list[Measurement]  # those that could be read
    total: int  # with those that could not
    reference: int | None  # the unloaded frame's index among the files, if it is one of them

    def pick(self, values: Sequence[Any]) -> list[Any] | None:
        """Of one value per frame, with or without the reference, those of the stages."""
        values = list(values)
        if self.reference is not None and len(values) == self.total + 1:
            del values[self.reference]
        return [values[s.number - 1] for s in self.stages] if len(values) == self.total else None


class Readings(NamedTuple):
    """A force or moment at each stage, as its source has it. NaN is a stage without one."""

    values: np.ndarray
    unit: str | None
    scale: float  # the factor that the case gives, if it leaves the unit in doubt, and else 1


def map_totals(entry: Any, change: Callable[[str, Any, dict[str, Any]], Any]) -> Any:
    """Sides or contacts, with `change(key, value, table)` for each force, moment or std of one."""
    if isinstance(entry, list):
        return [map_totals(each, change) for each in entry]
    if not isinstance(entry, dict):
        return entry
    return {
        key: change(key, value, entry)
        if re.fullmatch("[fm][xyz](_std)?", key)
        else map_totals(value, change)
        for key, value in entry.items()
    }


def read_force(said: dict[str, Any], frames: Frames, files: Files) -> Readings:
    """The readings that a table such as { file = "log.csv", column = "Force" } stands for."""
    check_source(said)
    if "file" in said:
        options = Options(decimal=said.get("decimal"), sheet=said.get("sheet"))
        with paths.naming(path := files.locate("file", said["file"])):
            log = read_log(path, said.get("column"), said.get("specimen"), options)
            index = force_column(log, said.get("column"))
            values = (_by_time if "time" in said else _by_row)(log, index, said, frames)
    elif extra := said.keys() - {"column", "scale", "unit"}:
        raise InputError(f"{min(extra)} is for a force from a log. Give its file too.")
    else:
        log = _headers(frames, "Give the force's file, or a list.")
        values = log.columns[index := force_column(log, said.get("column"))]
    scale, unit = float(said.get("scale", 1)), parse(log.names[index]).unit
    return Readings(scale * values, said.get("unit", unit), 1 if "unit" in said else abs(scale))


def _headers(frames: Frames, remedy: str) -> Table:
    """What the frames state beside their points, as a log with a row per stage."""
    headers = [stage.header for stage in frames.stages]
    if not (names := list(dict.fromkeys(name for header in headers for name in header))):
        raise InputError(f"The data state no numbers beside their points. {remedy}")
    return Table("", names, [np.array([h.get(name, np.nan) for h in headers]) for name in names])


def _by_row(log: Table, index: int, said: dict[str, Any], frames: Frames) -> np.ndarray:
    if extra := said.keys() & {"times", "offset"}:
        raise InputError(f"{min(extra)} needs time, the log's column of times.")
    length = len(log.columns[index])
    rows = _rows(said.get("rows", range(1, length + 1)), frames.total)
    picked = frames.pick(rows) if len(rows) <= frames.total + 1 else None
    if picked is None or not 1 <= min(picked) <= max(picked) <= length:
        raise InputError(
            f"It has {length} rows of numbers, for {frames.total} stages. Give rows, with the row "
            'of each stage, counted from 1: a list, or a range such as "10:50". For a log at '
            "another rate, give time, the name of its column of times."
        )
    values = log.columns[index][np.array(picked) - 1]
    if index in log.unreadable and np.isnan(values).any():
        raise InputError(log.unreadable[index])
    return values


def _rows(given: Any, total: int) -> Sequence[int]:
    """A range includes its ends. Without a last row, it has one for each frame."""
    if isinstance(given, str):
        if not (match := _RANGE.fullmatch(given)):
            raise InputError(f'rows must be a list, or a range "FIRST:LAST", not {given!r:.40}.')
        given = {key: int(n) for key, n in zip(("from", "to", "step"), match.groups()) if n}
    elif isinstance(given, list) and len(given) == 2 < total:
        given = dict(zip(("from", "to"), given))
    if not isinstance(given, dict):
        return given if isinstance(given, range) else listed(given)
    first, step = given.get("from", 1), given.get("step", 1)
    return range(first, given.get("to", first + step * (total - 1)) + 1, step)[: total + 2]


def _by_time(log: Table, index: int, said: dict[str, Any], frames: Frames) -> np.ndarray:
    if "rows" in said:
        raise InputError("Give either rows or time, not both.")
    clock = columns.find(log, "time", said["time"])
    times, forces = log.column(clock), log.column(index)
    times, forces = (values[np.isfinite(times + forces)] for values in (times, forces))
    if not len(times) or (np.diff(times) < 0).any():
        raise InputError(f"{log.label(clock)!r} does not rise from row to row. Correct it.")
    at = _frame_times(said.get("times"), frames, parse(log.names[clock]).unit)
    at += said.get("offset", 0)
    if np.mean((at >= times[0]) & (at <= times[-1])) < 0.5:
        raise InputError(
            f"Its times run from {times[0]:g} to {times[-1]:g}, but the frames' from "
            f"{np.nanmin(at):g} to {np.nanmax(at):g}. Give offset, which is added to the frames'."
        )
    return np.interp(at, times, forces, left=np.nan, right=np.nan)


def _frame_times(given: Any, frames: Frames, unit: str | None) -> np.ndarray:
    """The stages' times, in the `unit` of the log's."""
    remedy = "Give times: a list with one per frame, or such as { from = 0, step = 0.5 }."
    if isinstance(given, dict):
        count = frames.total + (frames.reference is not None)
        given = list(given.get("from", 0) + given.get("step", 1) * np.arange(count))
    if isinstance(given, list):
        if (picked := frames.pick(given)) is None:
            raise InputError(f"times has {len(given)} entries, for {frames.total} stages. {remedy}")
        return np.array(picked, float)
    headers = _headers(frames, remedy)
    named = [index for index, key in enumerate(headers.keys()) if TIME.fullmatch(key)]
    if given is None and len(named) != 1:
        raise InputError(
            f"No one time was recognised among the frames' {headers.listing()}. {remedy} It may "
            "also be one of those names."
        )
    index = named[0] if given is None else columns.find(headers, "times", given)
    own = parse(headers.names[index]).unit
    # A time without a unit is taken to be in seconds, as a clock's is.
    return headers.columns[index] * (SECONDS.get(own or "", 1) / SECONDS.get(unit or "", 1))
