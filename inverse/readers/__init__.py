"""Reading a measurement from whatever file a program or a person saved it in."""

import gzip
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from inverse.checks import choose
from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.measurement import Measurement
from inverse.readers import arrays, interpret, paths, text, volumes
from inverse.readers.options import OPTION_NAMES, Options
from inverse.readers.table import Table
from inverse.surface import caveat, fittable

Reader = Callable[[Path, Options], Table]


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
        deformed: the coordinates are those of the deformed body.
        flatten: lay a surface measured in 3D in its own plane, which gives 2D data.
        reference: the file with the unloaded stage of a point list.
        displacement_scale: the factor from displacement, or velocity, to the coordinates' unit.
        drop_zeros: whether a vector of exact zeros is an invalid point. By default it is if the
            field jumps to it.
        decimal: the decimal mark of a text table, "." or ",".
        sheet: the sheet of a workbook.
        axes: the order of an array's axes, such as "yx" for an image.
        vectors: the frame of a NIfTI volume's vectors: "ras", "lps" or "voxel".

    Raises InputError if the file is damaged or ambiguous. Warns if it holds velocities or a
    curved surface.
    """
    (measurement,) = _read([Path(path)], _settings(options))
    return measurement


def read_series(files: paths.Name | Sequence[paths.Name], **options: Any) -> list[Measurement]:
    """Read the stages of a load series, for `Experiment.series`. The options are those of `read`.

    `files` is a list of files, or a pattern such as "stage-*.csv", whose matches are taken in
    natural order.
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
    reference = _stage(Path(options.reference), options) if options.reference else None
    measurements: list[Measurement] = []
    for path in files:
        stage = _stage(path, options)
        with _naming(path):
            if reference:
                interpret.join(stage, reference)
            measurement = replace(interpret.measurement(stage, options), source=path.name)
            if remark := caveat(measurement):
                warnings.warn(f"{path}: {remark}", DataWarning, stacklevel=3)
                measurement = replace(measurement, notes=(remark, *measurement.notes))
            measurements.append(measurement)
    check_alike("stages", measurements)
    if not options.flatten:
        return measurements
    with _naming(files[0]):
        return [fittable(stage, 2, plane_of=measurements[0]) for stage in measurements]


def _stage(path: Path, options: Options) -> interpret.Stage:
    with _naming(path):
        if path.exists() and not path.is_file():
            raise InputError("This is not a file.")
        check_file_size(path.stat().st_size)
        try:
            table = _reader(path)(path, options)
        except (InputError, PermissionError):
            raise
        except MemoryError:
            raise InputError(
                "It declares more data than memory holds. Export fewer points."
            ) from None
        except Exception as error:  # each library has its own ways to say that a file is damaged
            raise InputError(f"It is damaged or cut short ({error}). Export it again.") from error
        return interpret.stage(table, options)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise InputError("The file is empty.")
    if start.startswith(b"\x1f\x8b"):
        return _packed_reader(path)
    if _is_nifti(start):
        return volumes.read_nifti
    if start.startswith(b"PK\x03\x04"):
        return _archive_reader(path)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy
    if b"\x89HDF\r\n" in (start[:6], start[512:518]):
        return arrays.read_hdf5
    if start.startswith(b"# vtk DataFile") or b"<VTKFile" in start:
        return volumes.read_vtk
    if start[124:128] in (b"\0\x01IM", b"\x01\0MI") or _is_mat4(start):
        return arrays.read_mat
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or locked Excel workbook. Save it as xlsx or CSV.")
    if "\0" in start.decode(text.encoding(start), "replace"):
        raise InputError("This is a binary file of no known format. Export the field as a table.")
    return text.read_text


def _is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def _is_mat4(start: bytes) -> bool:
    """Version 4 has no magic number, but opens with a small type code and a 0 or 1 for complex."""
    little = start[1:4] == start[13:16] == b"\0\0\0" and start[0] <= 52
    big = start[:2] == b"\0\0" and start[2:3] in b"\3\4" and start[12:15] == b"\0\0\0"
    return len(start) > 20 and (little and start[12] <= 1 or big)


def _packed_reader(path: Path) -> Reader:
    with gzip.open(path) as file:
        if _is_nifti(file.read(348)):
            return volumes.read_nifti
    raise InputError("This is a compressed file. Unpack it first.")


def _archive_reader(path: Path) -> Reader:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return text.read_workbook
    if any(member.endswith(".npy") for member in members):
        return arrays.read_npz
    raise InputError("This is an archive, but not NPZ or xlsx. Unpack it, or save it as CSV.")
