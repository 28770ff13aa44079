"""Reading a measurement from whatever file a program or a person saved it in."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse.checks import choose
from inverse.data.measurement import Measurement
from inverse.data.phases import first_harmonic
from inverse.data.surface import caveat, fittable
from inverse.data.survey import union
from inverse.errors import InputError
from inverse.readers import formats, frames, interpret, paths
from inverse.readers.formats import matrices
from inverse.readers.options import OPTION_NAMES, Options


class DataWarning(UserWarning):
    """The file was read, but is not the displacement of a flat or solid body."""


def read(path: str | os.PathLike[str], **options: Any) -> Measurement:
    """Read the valid points of a displacement file, whose format is recognised by content.

    The result is in the file's own frame and in the unit of its coordinates, unless the options
    say otherwise. Its `notes` tell what was assumed. docs/formats.md lists the formats.

    Options:
        columns: the column, by name or by number from 1, for any of x, y, z, ux, uy, uz, weight,
            valid, invalid and id.
        scale: a factor on all lengths, such as mm per pixel.
        unit: the unit of length to end up in. With `scale` it is only a label.
        flip_y: y and uy change sign.
        flip_uy: uy alone changes sign, because the file has it against its y axis.
        deformed: whether the coordinates are those of the deformed body. By default they are if
            the program that wrote the file is known to store them so.
        positions: whether the vectors are the deformed positions, and not the displacement.
        stage: the frame to read, from 1, of a file that holds several.
        flatten: lay a surface measured in 3D in its own plane, which gives 2D data.
        reference: the file with the unloaded stage of a point list.
        displacement_scale: the factor from displacement, or velocity, to the coordinates' unit.
        drop_zeros: whether a vector of exact zeros is an invalid point. By default it is if the
            field jumps to it.
        decimal: the decimal mark of a text table, "." or ",".
        sheet: the sheet of a workbook.
        axes: the order of an array's axes, such as "yx" for an image.
        vectors: the frame of an image's vectors: "ras", "lps" or "voxel".
        rotate: degrees by which to turn the data about the z axis, from x towards y.
        crop: the range to keep of any of x, y and z, as {"x": [0, 10]}, in the final coordinates.
        matrices: for an export with one matrix to a file, the files for any of x, y, z, ux, uy and
            uz that their names do not give away.
        frequency: that of a wave. Real frames are then snapshots, spread evenly over one period,
            and become one complex measurement.

    Raises InputError if the file is damaged or ambiguous. Warns if it holds velocities or a
    curved surface.
    """
    settings = _settings(options)
    if settings.stage is not None and not isinstance(settings.stage, int):
        raise InputError("read takes one frame: give stage a number, or use read_series.")
    (measurement,) = _read([Path(path)], settings)
    return measurement


def read_series(files: paths.Name | Sequence[paths.Name], **options: Any) -> list[Measurement]:
    """Read the stages of a load series, for `Experiment.series`. The options are those of `read`.

    `files` is a list of files, or a pattern such as "stage-*.csv", whose matches are taken in
    natural order. For a file of several frames, `stage` is "all" or a list of their numbers.
    """
    settings = _settings(options)
    names = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not names:
        raise InputError("A series needs at least one file.")
    found = [file for name in names for file in paths.expand(name, unloaded=settings.reference)]
    return _read(found, settings)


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
    settings = Options(**options)
    if settings.reference and settings.deformed:
        raise InputError("With a reference stage the points are undeformed. Leave out deformed.")
    return settings


def _read(files: list[Path], options: Options) -> list[Measurement]:
    reference = _reference(Path(options.reference), options) if options.reference else None
    measurements: list[Measurement] = []
    if options.frequency and options.stage is None:
        options = replace(options, stage="all")
    for path in matrices.one_per_set(files, options):
        with _naming(path):
            for number, stage in frames.stages(formats.load(path, options), options):
                if reference:
                    interpret.join(stage, reference)
                source = f"{path.name}, frame {number}" if number else path.name
                measurements.append(interpret.measurement(stage, options, source))
    check_alike("stages", measurements)
    if options.frequency:
        with _naming(files[0]):
            measurements = [_one_wave(measurements, stage.is_complex)]
    for index, measurement in enumerate(measurements):
        if remark := caveat(measurement):
            warnings.warn(f"{measurement.source}: {remark}", DataWarning, stacklevel=3)
            measurements[index] = replace(measurement, notes=(remark, *measurement.notes))
    if not options.flatten:
        return measurements
    with _naming(files[0]):
        return [fittable(stage, 2, plane_of=measurements[0]) for stage in measurements]


def _one_wave(frames: list[Measurement], is_complex: bool) -> Measurement:
    if is_complex and len(frames) > 1:
        raise InputError(
            f"There are {len(frames)} complex frames. Give each as an experiment of its own, with "
            "its file or the option stage."
        )
    if is_complex:
        return frames[0]
    points, rows = union([frame.points for frame in frames])
    values = np.full(
        (len(frames), len(points), max(f.displacement.shape[1] for f in frames)), np.nan
    )
    for snapshot, frame, row in zip(values, frames, rows):
        snapshot[row, : frame.displacement.shape[1]] = frame.displacement.real
    wave, first = first_harmonic(values), frames[0]
    notes = [note for note in first.notes if "unloaded state" not in note]
    notes.append(f"{len(frames)} frames were taken to be spread evenly over one period.")
    source = str(first.source).removesuffix(", frame 1")
    return replace(
        first, points=points, displacement=wave, weights=None, notes=tuple(notes), source=source
    )


def _reference(path: Path, options: Options) -> interpret.Stage:
    """The unloaded stage of a point list, which in a file of several frames is the first."""
    with _naming(path):
        number, stage = next(frames.stages(formats.load(path, options), replace(options, stage=1)))
    origin = f"{path.name}, frame {number}" if number else path.name
    stage.table.notes = [f"The displacement is measured from the points of {origin}."]
    return stage


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # what overflows is dropped as not finite
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None
