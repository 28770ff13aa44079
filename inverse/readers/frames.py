"""Files with several frames: finding them in one long table, and choosing among them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from inverse.data.measurement import Measurement
from inverse.data.phases import first_harmonic
from inverse.data.survey import union
from inverse.errors import InputError
from inverse.readers import interpret, validity
from inverse.readers.columns import COMPONENTS
from inverse.readers.interpret import Stage
from inverse.readers.names import FRAME_KEYS, FREQUENCY_KEYS
from inverse.readers.options import Options
from inverse.readers.table import Table

Frame = TypeVar("Frame")


def stages(tables: list[Table], options: Options) -> Iterator[tuple[int | None, Stage]]:
    """The frames that the options choose, each with its number if the file has several."""
    if len(tables) > 1:
        for number, table in _chosen(tables, options):
            if table.fault:
                raise InputError(f"Frame {number} cannot be used: {table.fault}")
            table.notes += [_note(number, len(tables), options)] * (not options.frequency)
            yield number, interpret.stage(table, options)
        return
    whole = interpret.stage(tables[0], options)
    frames, column = _split(whole)
    if not frames:
        _chosen(tables, options)  # refuses any frame but the first
        yield None, whole
        return
    by = "" if column is None else f", by its column {whole.table.label(column)!r}"
    for number, rows in _chosen(frames, options, by):
        part, note = whole.take(rows), _note(number, len(frames), options)
        if (
            column is not None
            and column not in part.table.unreadable
            and isinstance(options.stage, int)
        ):
            note += f" Its {part.table.label(column)} is {part.table.columns[column][0]:g}."
        part.table.notes += [note] * (not options.frequency)
        yield number, part


def waves(frames: list[Measurement], options: Options) -> list[Measurement]:
    """One for each of the option's frequencies. The frames of each follow one another."""
    frequencies = np.ravel(options.frequency)
    stated = [frame.header.get("frequency", np.nan) for frame in frames]
    if options.magnitude and frames[0].weights is None:
        raise InputError("magnitude goes with NIfTI or MAT images; a table takes a column weight.")
    if len(set(stated)) > 1 and np.isfinite(stated).all():  # a sweep, which is no series in time
        groups = [np.flatnonzero(np.isclose(stated, f, rtol=1e-3)) for f in frequencies]
        if not all(map(len, groups)):
            listed = ", ".join(f"{f:g}" for f in sorted(set(stated)))
            raise InputError(f"Its frequencies are {listed:.200}. Give frequency as one of them.")
    elif len(frames) % len(frequencies):
        raise InputError(
            f"{len(frames)} frames cannot be shared by {len(frequencies)} frequencies."
        )
    else:
        groups = np.split(np.arange(len(frames)), len(frequencies))
    return [
        replace(_one_wave([frames[n] for n in group]), frequency=float(frequency))
        for group, frequency in zip(groups, frequencies)
    ]


def _one_wave(frames: list[Measurement]) -> Measurement:
    first = frames[0]
    if first.frequency and len(frames) > 1:
        raise InputError(
            f"There are {len(frames)} complex frames. List the frequency of each, or choose one "
            "with the option stage."
        )
    if first.frequency or (len(frames) == 1 and "frequency" in first.header):  # undamped
        return first
    points, rows = union([frame.points for frame in frames])
    width = max(frame.displacement.shape[1] for frame in frames)
    values, weights = np.full((len(frames), len(points), width), np.nan), np.zeros(len(points))
    for snapshot, frame, row in zip(values, frames, rows):
        snapshot[row, : frame.displacement.shape[1]] = frame.displacement.real
        weights[row] += 0 if frame.weights is None else frame.weights / len(frames)
    wave, notes = first_harmonic(points, values)
    return replace(
        first,
        points=points,
        displacement=wave,
        weights=weights if weights.any() else None,
        notes=(*first.notes, *notes),
        source=str(first.source).partition(", frame ")[0],
    )


def _chosen(frames: list[Frame], options: Options, by: str = "") -> list[tuple[int, Frame]]:
    count = len(frames)
    if options.stage is None and count > 1:
        raise InputError(
            f"It holds {count} frames{by}. Choose one with the option stage, from 1 to {count}, or "
            'set it to "all" for a load series, if each is measured from the unloaded state.'
        )
    numbers = options.frame_numbers() or range(1, count + 1)
    if max(numbers) > count:
        raise InputError(f"There is no frame {max(numbers)} for the option stage: it has {count}.")
    return [(number, frames[number - 1]) for number in numbers]


def _note(number: int, count: int, options: Options) -> str:
    if isinstance(options.stage, int):
        return f"Frame {number} of {count} was read, as measured from the unloaded state."
    return "Each frame was taken to be measured from the unloaded state."


def _split(stage: Stage) -> tuple[list[np.ndarray], int | None]:
    """The rows of each frame, if there are several, and any one column that numbers them."""
    table, keys, count = stage.table, stage.table.keys(), len(stage.points)
    values = {
        index: np.unique(table.columns[index], return_inverse=True)[1]
        for index, key in enumerate(keys)
        if key in (*FRAME_KEYS, *FREQUENCY_KEYS, "time", "t", "phase", "phaseoffset")
        and index not in stage.roles.values()
    }
    values = {index: codes for index, codes in values.items() if codes.any()}
    if not values and not table.breaks:
        return [], None
    sites = _recurring(stage)
    # A time may be that of each point, and T a temperature: they count only if the points recur.
    counting = [i for i in values if keys[i] in FRAME_KEYS and 4 * values[i].max() < count]
    if columns := counting or (list(values) if sites is not None else []):
        frame = np.unique([values[index] for index in columns], axis=1, return_inverse=True)[1]
        frame = frame.ravel()  # NumPy 2.0.0 keeps the other axis
        order = np.argsort(frame, kind="stable")
        frames = np.split(order, np.flatnonzero(np.diff(frame[order])) + 1)
        return frames, columns[0] if len(columns) == 1 else None
    starts = [] if sites is None else _restarts(sites, [*table.breaks])
    return (np.split(np.arange(count), starts) if starts else []), None


def _recurring(stage: Stage) -> np.ndarray | None:
    """A number for each row's point (N,), if many points recur with other values."""
    moves = stage.deformed or not stage.roles.keys() & set(COMPONENTS)
    if moves and "id" in stage.roles and stage.roles["id"] not in stage.table.unreadable:
        site, values = stage.table.column(stage.roles["id"])[:, None], stage.points
    else:
        site, values = stage.points, stage.displacement
    if validity.repeats(site, values)[1] <= len(site) / 4:
        return None
    return np.unique(site, axis=0, return_inverse=True)[1].ravel()


def _restarts(sites: np.ndarray, breaks: list[int]) -> list[int]:
    """Those breaks in the table after which most points have been seen since the last one."""
    starts: list[int] = []
    seen_in = np.full(sites.max() + 1, -1)
    for start, end in pairwise(sorted({0, *breaks, len(sites)})):
        if np.mean(seen_in[sites[start:end]] == len(starts)) > 0.5:
            starts.append(start)
        seen_in[sites[start:end]] = len(starts)
    return starts
