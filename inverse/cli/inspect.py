"""`jaxmac inspect`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from inverse import toml
from inverse.cli.arguments import reading_options
from inverse.data.measurement import Measurement
from inverse.data.surface import curvature, fittable
from inverse.data.survey import data_spacing, estimate_noise
from inverse.errors import InputError
from inverse.outputs.atomic import replacing, write_text
from inverse.outputs.folder import make_writable, refuse_existing
from inverse.readers import paths, read_series
from inverse.readers.interpret import DEFORMED

_STARTER = """\
# Fit with: jaxmac fit {name} --out results
{plane}
# modulus_unit = "MPa"  # a label: forces in N and lengths in mm give MPa

[grid]  # by default the data's bounding box, at the data's spacing
{box}
# holes = [{{ centre = {centre}, radius = 1 }}]  # a gap in the data is otherwise solid
# solid = "data"  # or make every gap empty space, and so follow the specimen's outline

[material]  # each is "field", "constant" or the known number
# law = "neo-hookean"  # for strains over 5 %; or "orthotropic", with angle in place of E and nu
E = "field"
nu = 0.3  # a guess: about 0.3 for metals, 0.495 for rubber and tissue

[[experiment]]
{source}
# window = 1  # the width of the correlation subsets, in the coordinates' unit, if there are any

# A side is "measured", "free", or a table such as {{ ux = 0 }}. The moduli are relative until a
# force sets their scale, as in "x+" = {{ ux = "measured", uy = "measured", fx = 100 }}.
{frame}[experiment.boundary]
{sides}
"""
_Y_DOWN = '# y points down: "y-" is the top of the image, and a fibre angle runs clockwise.\n'


def run(arguments: Namespace) -> None:
    """Describe a data file, draw it, and write a starter case file if one is asked for."""
    for path in filter(None, (arguments.plot, arguments.case)):
        if path.resolve() == arguments.input.resolve():
            raise InputError(f"{path} is the data file. Choose another name for the output.")
        if not arguments.overwrite:
            refuse_existing(path.parent, [path.name], "give --overwrite")
        make_writable(path.parent)
    if arguments.plot and arguments.plot.suffix.lower() != ".png":
        raise InputError("--plot writes PNG: give a name that ends in .png.")
    options = reading_options(arguments)
    stages = read_series(arguments.input, **options)
    measurement = stages[-1]
    for label, text in chain(_series(stages), _facts(measurement)):
        print(f"{label:<14}{text}", flush=True)
    if arguments.case:
        write_text(arguments.case, _starter(measurement, arguments.input, arguments.case, options))
        print(f"{'case file':<14}{arguments.case}")
    if not arguments.no_plot and _spreads(measurement.points):
        print(f"{'picture':<14}{_draw(measurement, arguments)}")


def _series(stages: list[Measurement]) -> Iterator[tuple[str, str]]:
    if len(stages) > 1:
        for number, stage in enumerate(stages, 1):
            yield f"stage {number}", f"{stage.source}: {stage}"
        yield "below", "the last stage"


def _facts(measurement: Measurement) -> Iterator[tuple[str, str]]:
    points, displacement = measurement.points, measurement.displacement
    surface = points.shape[1] == 3 and curvature(points) is not None
    dropped = ", ".join(f"{number} {reason}" for reason, number in measurement.dropped.items())
    yield "format", measurement.format
    yield "columns", ", ".join(f"{role} = {name}" for role, name in measurement.columns.items())
    yield "unit", measurement.unit or "not stated"
    yield "frame", measurement.frame or "not stated"
    if not any(note.startswith(DEFORMED) for note in measurement.notes):
        yield "coordinates", "taken as undeformed; if they are deformed, give --deformed"
    yield "valid points", f"{len(points)} in {points.shape[1]}D" + ", on a surface" * surface
    yield "dropped", dropped or "none"
    yield "extent", _ranges("", points)
    yield measurement.quantity, _ranges("u", displacement)
    if len(points) >= 20 and _spreads(points):
        axes = np.arange(points.shape[1])
        if surface:
            axes = np.delete(axes, np.argmin(points.std(axis=0)))
        spacing = data_spacing(points[:, axes])
        # A surface has three components over two coordinates, so they go one at a time.
        alone = (np.c_[u, np.full((len(u), len(axes) - 1), np.nan)] for u in displacement.T)
        noise = [estimate_noise(points[:, axes], component)[0] for component in alone]
        yield "spacing", ", ".join(f"{'xyz'[a]} {step:.4g}" for a, step in zip(axes, spacing))
        yield "noise", ", ".join(f"u{a} {n:.3g}" for a, n in zip("xyz", noise) if np.isfinite(n))
    else:
        yield "spacing", "too few points to tell it or the noise"
    for note in measurement.notes:
        yield "note", note


def _spreads(points: np.ndarray) -> bool:
    return np.linalg.matrix_rank(points - points[0]) >= 2


def _ranges(prefix: str, vectors: np.ndarray) -> str:
    return ", ".join(
        f"{prefix}{axis} not measured"
        if np.isnan(values).all()
        else f"{prefix}{axis} {np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
        for axis, values in zip("xyz", vectors.T)
    )


def _draw(measurement: Measurement, arguments: Namespace) -> str:
    """Write the picture. Without --plot it takes a free name here, and failing to is no error."""
    from inverse.outputs.pictures import draw_measurement, png

    picture, stem = png(draw_measurement, measurement), paths.expand(arguments.input)[-1].stem
    names = (Path(f"{stem}-inspect{f'-{n}' if n > 1 else ''}.png") for n in count(1))
    path = arguments.plot or next(
        name
        for name in names
        if arguments.overwrite or not name.exists() or name.read_bytes() == picture
    )
    try:
        with replacing(path) as file:
            file.write(picture)
    except OSError as error:
        if arguments.plot:
            raise
        return f"not written here ({error.strerror}); choose a place with --plot"
    return str(path)


def _starter(measurement: Measurement, data: Path, case: Path, options: dict[str, Any]) -> str:
    volume = measurement.points.shape[1] == 3 and curvature(measurement.points) is None
    points = fittable(measurement, 3 if volume else 2).points
    source = {"data": data} | options
    for key in source.keys() & {"data", "reference"}:
        source[key] = _relative(Path(source[key]), case.parent)
    plane = (
        'plane = "stress"  # a thin sheet; "strain" for a section of a thick body\n'
        "# thickness = 1  # relates forces to tractions"
    )
    extent = list(zip("xyz", points.min(axis=0), points.max(axis=0)))
    return _STARTER.format(
        name=toml.spell(case.name),
        plane="" if volume else plane,
        centre=[float(f"{(low + high) / 2:.4g}") for _, low, high in extent],
        box="\n".join(f"# {axis} = [{low:.6g}, {high:.6g}]" for axis, low, high in extent),
        source="\n".join(f"{key} = {toml.spell(value)}" for key, value in source.items()),
        frame=_Y_DOWN * (measurement.frame == "y down"),
        sides="\n".join(f'"{axis}{end}" = "measured"' for axis, *_ in extent for end in "-+"),
    )


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
