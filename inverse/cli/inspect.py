"""`jaxmac inspect`."""

import os
import re
from argparse import Namespace
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from inverse.case import Case, build_case, is_case_file, parse_case
from inverse.cli.arguments import reading_options
from inverse.data.measurement import Measurement
from inverse.data.surface import curvature, fittable
from inverse.data.survey import data_spacing, estimate_noise
from inverse.errors import InputError
from inverse.outputs.atomic import replacing, write_text
from inverse.outputs.folder import make_writable, refuse_existing
from inverse.readers import paths, read_series

_STARTER = """\
# Fit with: jaxmac fit {name} --out results
{plane}
# modulus_unit = "MPa"  # that of the results, and of any modulus in this file
# force_unit = "N"  # that of the forces in this file

[specimen]  # with nothing here, the body is where the data are, and its rim moves as measured
# The data span {extent}. They stop short of the free edges,
# so measure those on the specimen. Where the body goes on, cut it at the end of the data.
# outline = {outline}  # or a polygon, a shape or a mask file
# outline = {{ data = true }}  # if you cannot: the error bars then allow for the unknown margin
# holes = [{{ centre = {centre}, radius = 1 }}]  # a gap in the data is otherwise solid
# cracks = [{crack}]

[material]  # each is "field", "constant" or the known number
# law = "neo-hookean"  # or "mooney-rivlin", "yeoh", "ogden", "orthotropic", "ramberg-osgood"
E = "field"
nu = 0.3  # a guess: about 0.3 for metals, 0.495 for rubber and tissue

[[experiment]]
{window}{source}
# An outline is free except under its contacts: rollers, grips, pins, probes and cuts. The moduli
# are relative until a force sets their scale. `jaxmac inspect` draws what this file describes.
{frame}# [[experiment.contact]]
# where = {{ x = {last} }}  # the edge within this shape
# fx = 100  # the force on the body; or {{ file = "log.csv", column = "Force" }} for a series
#
# [[experiment.contact]]
# where = {{ x = {first} }}
"""
_WAVE_STARTER = """\
# Fit with: jaxmac fit {name} --out results
{plane}
[material]
mu = "field"  # the storage modulus G′
loss_factor = "constant"  # G″ / G′; or "field"
density = 1000  # kg/m³; the moduli are in Pa

[[experiment]]  # one for each frequency
# unit = "mm"  # that of the coordinates, if the file states none and it is not m
{source}"""
_WINDOW = "# window = WIDTH  # that of any correlation subsets, in the coordinates' unit\n"
_Y_DOWN = (
    "# y points down: a positive fy points down the image, and a fibre angle runs clockwise.\n"
)


def run(arguments: Namespace) -> None:
    """Describe and draw a data file or a case. Write a starter case file if one is asked for."""
    for path in filter(None, (arguments.plot, arguments.case)):
        if path.resolve() == arguments.input.resolve():
            raise InputError(f"{path} is the data file. Choose another name for the output.")
        if not arguments.overwrite:
            refuse_existing(path.parent, [path.name], "give --overwrite")
        make_writable(path.parent)
    if arguments.plot and arguments.plot.suffix.lower() != ".png":
        raise InputError("--plot writes PNG: give a name that ends in .png.")
    if is_case_file(arguments.input):
        return _describe_case(arguments)
    options = reading_options(arguments)
    stages = read_series(arguments.input, **options)
    measurement = stages[-1]
    for label, text in chain(_series(stages), _facts(measurement)):
        print(f"{label:<14}{text}", flush=True)
    if arguments.case:
        write_text(arguments.case, _starter(measurement, arguments.input, arguments.case, options))
        print(f"{'case file':<14}{arguments.case}")
    if not arguments.no_plot and _spreads(measurement.points):
        from inverse.outputs.pictures import draw_measurement, png

        print(f"{'picture':<14}{_write(png(draw_measurement, measurement), arguments)}")


def _describe_case(arguments: Namespace) -> None:
    """Say what a fit would take the specimen to be, and sketch each experiment."""
    from inverse.assessment.sketching import sketch_of
    from inverse.data.series import reduce_series
    from inverse.description import Description
    from inverse.fitting.setup import with_masks
    from inverse.outputs.pictures import draw_measurement, png
    from inverse.outputs.sketch import draw_sketches
    from inverse.physics.specimen import make_domain

    if arguments.case or reading_options(arguments):
        raise InputError("--case and the reading options are for a data file, not a case file.")
    case = build_case(parse_case(arguments.input), arguments.input.parent, progress=True)
    if case.experiments[0].frequency:  # it has no contacts, and its data say all
        for experiment, (measurement,) in zip(case.experiments, case.stages):
            print(f"{'experiment':<14}{experiment.name}: {measurement}")
        if not arguments.no_plot:
            print(f"{'picture':<14}{_write(png(draw_measurement, case.stages[0][0]), arguments)}")
        return
    for label, text in _forces(case):
        print(f"{label:<14}{text}", flush=True)
    description = with_masks(Description.of(**case.arguments), case.experiments)
    first, singles = case.stages[0][0], [reduce_series(e).experiment for e in case.experiments]
    domain = make_domain(singles, description)
    print(
        f"{'grid':<14}{' x '.join(map(str, domain.solid.shape))} cells, {domain.solid.sum()} solid"
    )
    sketches = [(sketch_of(e, n, domain), e.points) for n, e in enumerate(singles)]
    for experiment, (sketch, points) in zip(singles, sketches):
        inside = f"{domain.contains(points).sum()} of {len(points)} points in the body"
        print(f"{'experiment':<14}{experiment.name}: {inside}")
        for number, name in enumerate(sketch.names, 1):
            print(f"{name:<14}{_ranges('', sketch.edge[sketch.holders == number])}")
    if not arguments.no_plot:
        picture = png(draw_sketches, sketches, first.unit, first.frame)
        print(f"{'picture':<14}{_write(picture, arguments)}")


def _forces(case: Case) -> Iterator[tuple[str, str]]:
    """The forces that each stage got, and the frames that were left out."""
    for experiment, stages in zip(case.experiments, case.stages):
        for index, stage in enumerate(stages):
            forces = (
                f"{name} = {np.ravel(values)[index]:.6g} {case.force_unit or ''}".strip()
                for name, values in experiment._forces().items()
            )
            yield f"stage {stage.number}", f"{stage.source}: {', '.join(forces) or 'no force'}"
        for warning in (warning for stage in stages for warning in stage.warnings):
            yield "warning", warning
    if case.modulus_unit:
        yield "moduli", f"in {case.modulus_unit}"


def _series(stages: list[Measurement]) -> Iterator[tuple[str, str]]:
    if len(stages) > 1:
        for stage in stages:
            yield f"stage {stage.number}", f"{stage.source}: {stage}"
        for warning in stages[0].warnings:
            yield "warning", warning
        yield "below", "the last stage"


def _facts(measurement: Measurement) -> Iterator[tuple[str, str]]:
    points, displacement = measurement.points, measurement.displacement
    surface = points.shape[1] == 3 and curvature(points) is not None
    dropped = ", ".join(f"{number} {reason}" for reason, number in measurement.dropped.items())
    yield "format", measurement.format
    yield "columns", ", ".join(f"{role} = {name}" for role, name in measurement.columns.items())
    yield "unit", measurement.unit or "not stated"
    yield "frame", measurement.frame or "not stated"
    wave = np.iscomplexobj(displacement)
    if not (wave or measurement.deformed):
        yield "coordinates", "taken as undeformed; if they are deformed, give --deformed"
    yield "valid points", f"{len(points)} in {points.shape[1]}D" + ", on a surface" * surface
    yield "dropped", dropped or "none"
    yield "extent", _ranges("", points)
    label, values = (
        ("amplitude", abs(displacement)) if wave else (measurement.quantity, displacement)
    )
    yield label, _ranges("u", values)
    if len(points) >= 20 and _spreads(points):
        axes = np.arange(points.shape[1])
        if surface:
            axes = np.delete(axes, np.argmin(points.std(axis=0)))
        spacing = data_spacing(points[:, axes])
        # A surface has three components over two coordinates, so they go one at a time.
        alone = (np.c_[u, np.full((len(u), len(axes) - 1), np.nan)] for u in displacement.real.T)
        noise = [estimate_noise(points[:, axes], component)[0] for component in alone]
        yield "spacing", ", ".join(f"{'xyz'[a]} {step:.4g}" for a, step in zip(axes, spacing))
        yield "noise", ", ".join(f"u{a} {n:.3g}" for a, n in zip("xyz", noise) if np.isfinite(n))
    else:
        yield "spacing", "too few points to tell it or the noise"
    if measurement.window:
        yield "window", f"{measurement.window:.4g}"
    if measurement.header:
        yield "header", ", ".join(f"{n} = {value:g}" for n, value in measurement.header.items())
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


def _write(picture: bytes, arguments: Namespace) -> str:
    """Write the picture. Without --plot it takes a free name here, and failing to is no error."""
    stem = paths.expand(arguments.input)[-1].stem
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
    # Tables such as `columns` come last, as [experiment.columns].
    keys = tomli_w.dumps({"experiment": source}).removeprefix("[experiment]\n")
    if re.search("[\ud800-\udfff]", keys):
        raise InputError(f"A case file cannot hold {str(data)!a}, which is not Unicode. Rename it.")
    name = ascii(case.name)
    if np.iscomplexobj(measurement.displacement):
        asked = "# frequency = 60  # in Hz: give it\n" * ("frequency" not in source)
        plane = 'plane = "strain"\n' * (not volume)
        return _WAVE_STARTER.format(name=name, plane=plane, source=asked + keys)
    plane = (
        'plane = "stress"  # a thin sheet; "strain" for a long body; "slice" for ultrasound\n'
        "# thickness = THICKNESS  # in the coordinates' unit; a force needs it"
    )
    low, high = points.min(axis=0), points.max(axis=0)
    (left, right), middle = (low[0], high[0]), (low + high) / 2
    near, pair = (right - left) / 100, lambda *ends: f"[{ends[0]:.6g}, {ends[1]:.6g}]"
    return _STARTER.format(
        name=name,
        plane="" if volume else plane,
        extent=_ranges("", points),
        centre=[float(f"{value:.4g}") for value in middle],
        outline="{ " + ", ".join(f"{axis} = [LOW, HIGH]" for axis in "xyz"[: len(low)]) + " }",
        crack=f"[{pair(left, middle[1])}, {pair(left + 10 * near, middle[1])}]",
        first=pair(left - 100 * near, left + near),
        last=pair(right - near, right + 100 * near),
        window=_WINDOW * (not measurement.window),
        source=keys,
        frame=_Y_DOWN * (measurement.frame == "y down"),
    )


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
