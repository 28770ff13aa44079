"""Reading a measurement from whatever file a program or a person saved it in."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from inverse.checks import choose
from inverse.data.measurement import Measurement
from inverse.data.surface import all_fittable, caveat
from inverse.errors import InputError
from inverse.readers import formats, frames, interpret, paths
from inverse.readers.formats import matrices
from inverse.readers.options import OPTION_NAMES, Options
from inverse.readers.paths import naming


class DataWarning(UserWarning):
    """A frame was left out, or the data are not the displacement of a flat or solid body."""


def read(path: str | os.PathLike[str], **options: Any) -> Measurement:
    """Read the valid points of a displacement file, whose format is recognised by content.

    The result is in the file's own frame and in the unit of its coordinates, unless the options
    say otherwise. Its `notes` tell what was assumed. docs/formats.md lists the formats.

    Options:
        {options}

    Raises InputError if the file is damaged or ambiguous. Warns if it holds velocities or a
    curved surface.
    """
    settings = _settings(options)
    if np.size(settings.frequency) > 1:
        raise InputError("read takes one wave: for several frequencies, use read_series.")
    if not (settings.frequency or isinstance(settings.stage, int | None)):
        raise InputError("read takes one frame: give stage a number, or use read_series.")
    (measurement,), _ = read_frames([Path(path)], settings, progress=False)
    return measurement


_LISTED = "\n        ".join(f"{o.name}: {o.metadata['help']}." for o in fields(Options))
read.__doc__ = (read.__doc__ or "").replace("{options}", _LISTED)


def read_series(
    files: paths.Name | Sequence[paths.Name], *, progress: bool = True, **options: Any
) -> list[Measurement]:
    """Read the stages of a load series, for `Experiment.series`. The options are those of `read`.

    `files` is a list of files, or a pattern such as "stage-*.csv", whose matches are taken in
    natural order. For a file of several frames, `stage` is "all" or a list of their numbers.

    A frame that is empty or damaged is left out with a warning. The `number` of each of the
    others says which force is its own. With `progress`, a long read shows a bar.
    """
    settings = _settings(options)
    names = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not names:
        raise InputError("A series needs at least one file.")
    found = [file for name in names for file in paths.expand(name, unloaded=settings.reference)]
    return read_frames(found, settings, progress)[0]


def check_alike(what: str, measurements: Sequence[Measurement]) -> None:
    """Refuse measurements that do not share their unit, frame and dimension."""
    for aspect, found in (
        ("unit", {m.unit for m in measurements}),
        ("frame", {m.frame for m in measurements}),
    ):
        if len(stated := sorted(filter(None, found))) > 1:
            raise InputError(
                f"The {what} differ in {aspect}: {', '.join(stated)}. Bring them to one with the "
                "options unit, scale and flip_y."
            )
    if len({m.points.shape[1] for m in measurements}) > 1:
        raise InputError(f"Some of the {what} are 2D and some 3D. Export them alike.")


def _settings(options: dict[str, Any]) -> Options:
    for name in options:
        choose("option", name, OPTION_NAMES)
    return Options(**options)


def read_frames(
    files: list[Path], options: Options, progress: bool
) -> tuple[list[Measurement], int]:
    """The frames that can be read, and the count of all."""
    if options.frequency and options.stage is None:
        options = replace(options, stage="all")
    with np.errstate(all="ignore"):  # what overflows is dropped as not finite
        found = list(_each_frame(files, options, progress))
    stages = [frame for frame in found if isinstance(frame, Measurement)]
    faults = [frame for frame in found if isinstance(frame, InputError)]
    # A wave needs all its snapshots, and what most frames share is a fault of the options.
    if len(faults) > (0 if options.frequency else len(stages)):
        raise faults[0]
    check_alike("stages", stages)
    if options.frequency:
        with naming(files[0]):
            stages = frames.waves(stages, options)
    if remark := caveat(stages[0]):
        stages[0] = warn(stages[0], f"{stages[0].source}: {remark}")
    for fault in faults:
        stages[0] = warn(stages[0], f"A frame was left out. {fault}")
    with naming(files[0]):
        stages = all_fittable(stages, 2) if options.flatten else stages
    return stages, len(stages) + len(faults)


def warn(measurement: Measurement, text: str) -> Measurement:
    """Warn now, and have the measurement keep the warning for the commands and the report."""
    warnings.warn(text, DataWarning, stacklevel=4)
    notes = (*measurement.notes, text)
    return replace(measurement, notes=notes, warnings=(*measurement.warnings, text))


def _each_frame(
    files: list[Path], options: Options, progress: bool
) -> Iterator[Measurement | InputError]:
    """Each frame of each file, or why it cannot be read."""
    reference = _reference(Path(options.reference), options) if options.reference else None
    place, like, files = count(1), None, matrices.one_per_set(files, options)
    for path in tqdm(files, "Reading", leave=False, unit="file", delay=0.5, disable=not progress):
        with naming(path):
            path.stat()  # a name that was mistyped is no damaged frame
        try:
            with naming(path):
                tables = formats.load(path, options, like)
                parts, like = list(frames.stages(tables, options)), tables.pop().layout
        except InputError as error:
            next(place)
            yield error
            continue
        for frame, stage in parts:
            number, within = next(place), f", frame {frame}" if frame else ""
            try:
                with naming(f"{path}{within}"):
                    if reference:
                        interpret.join(stage, reference)
                    yield interpret.measurement(stage, options, path.name + within, number)
            except InputError as error:
                yield error


def _reference(path: Path, options: Options) -> interpret.Stage:
    """The unloaded stage of a point list, which in a file of several frames is the first."""
    with naming(path):
        number, stage = next(frames.stages(formats.load(path, options), replace(options, stage=1)))
    origin = f"{path.name}, frame {number}" if number else path.name
    stage.table.notes = [f"The displacement is measured from the points of {origin}."]
    return stage
