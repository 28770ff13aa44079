"""From one [[experiment]] to its frames and forces, and from those to an `Experiment`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse.case.files import Files, file_name
from inverse.case.forces import Frames, Readings, map_totals, read_force
from inverse.case.units import Units
from inverse.data.experiment import Experiment
from inverse.data.measurement import Measurement
from inverse.data.surface import all_fittable
from inverse.errors import InputError
from inverse.readers import paths, read_frames, warn
from inverse.readers.options import OPTION_NAMES, Options


@dataclass
class Record:
    """What was read for one experiment. Its forces are still in their own units."""

    label: str
    single: bool  # it is no series
    stages: list[Measurement]
    loads: list[Any]  # the sides and the contacts
    about: dict[str, Any]

    def readings(self) -> list[Readings]:
        """The forces that came from files."""
        found: list[Any] = []
        map_totals(self.loads, lambda key, value, table: found.append(value))
        return [value for value in found if isinstance(value, Readings)]

    def experiment(self, units: Units) -> Experiment:
        with paths.naming(self.label):
            boundary, contacts = map_totals(self.loads, units.convert)
            if self.single:
                first = _sorted(self.stages[0])
                made = Experiment.of(first, boundary, contacts=contacts, **self.about)
                made._axes |= {"pascals": units.pascals} if made.frequency and units.pascals else {}
                return made
            return Experiment.series(self.stages, boundary, contacts=contacts, **self.about)


def read_records(table: Mapping[str, Any], files: Files, ndim: int, progress: bool) -> list[Record]:
    """Read the data and the forces of one [[experiment]]. Each frequency has its own record."""
    data, loads = table.get("data"), [table.get("boundary"), table.get("contact")]
    names = [file_name("data", n) for n in (data if isinstance(data, list) and data else [data])]
    options = {key: table[key] for key in OPTION_NAMES if key in table}
    options |= {n: files.locate(n, options[n]) for n in options.keys() & {"reference", "magnitude"}}
    found, reference = _data_files(names, files, options.get("reference"), loads)
    stages, total = read_frames(found, Options(**options), progress)
    one_file = isinstance(data, str) and not paths.is_pattern(data, files.folder)
    single = one_file and isinstance(options.get("stage", 1), int) or "frequency" in options
    label = " to ".join(
        dict.fromkeys(paths.locate(n, files.folder).name for n in (names[0], names[-1]))
    )
    about = {"name": label} | {k: table[k] for k in ("name", "noise", "window") if k in table}

    def per_stage(key: str, value: Any, table: Any) -> Any:
        if isinstance(value, dict):
            return read_force(value, frames, files)
        return isinstance(value, list) and not single and frames.pick(value) or value

    with paths.naming(place := str(found[0]) if single else label):
        frames = Frames(all_fittable(stages, ndim), total, reference)
        record = Record(place, single, frames.stages, map_totals(loads, per_stage), about)
        if not single or len(stages) == 1:
            return [_with_forces_only(record)]
    named = lambda wave: about | {"name": f"{about['name']}, {wave.frequency:g} Hz"}
    return [replace(record, stages=[wave], about=named(wave)) for wave in record.stages]


def _data_files(
    names: list[str], files: Files, reference: Path | None, loads: list[Any]
) -> tuple[list[Path], int | None]:
    """The frames' files, and the reference's place among them. A pattern leaves it and logs out."""
    sources: list[Any] = []
    map_totals(loads, lambda key, value, table: sources.append(value))
    logs = [files.locate("file", s["file"]) for s in sources if isinstance(s, dict) and "file" in s]
    same = lambda one, other: (
        one.name == other.name and os.path.realpath(one) == os.path.realpath(other)
    )
    found, place = list[Path](), None
    for name in names:
        pattern = paths.is_pattern(name, files.folder)
        for path in files.expand(name):
            if pattern and reference and same(path, reference):
                place = len(found)
            elif not (pattern and any(same(path, log) for log in logs)):
                found.append(path)
    if not found:
        raise InputError(f"{names[0]} matches no file but the reference or the log.")
    return found, place


def _with_forces_only(record: Record) -> Record:
    """Leave out the stages for which a log or a header has no force."""
    count = len(record.stages)
    kept: Any = np.isfinite([np.ones(count), *(r.values for r in record.readings())]).all(axis=0)
    lacking = ", ".join(str(s.source) for s, keep in zip(record.stages, kept) if not keep)
    if 2 * kept.sum() < count:
        raise InputError(f"No force was found for {lacking:.200}. Correct it, or give another.")

    def shortened(key: str, value: Any, table: Any) -> Any:
        if isinstance(value, Readings):
            return value._replace(values=value.values[0 if record.single else kept, ...])
        whole = isinstance(value, list) and len(value) == count
        return [number for number, keep in zip(value, kept) if keep] if whole else value

    stages = [stage for stage, keep in zip(record.stages, kept) if keep]
    if lacking:
        first = stages[0] if kept[0] else replace(stages[0], warnings=record.stages[0].warnings)
        stages[0] = warn(first, f"Left out, since no force was found: {lacking}.")
    return replace(record, stages=stages, loads=map_totals(record.loads, shortened))


def _sorted(stage: Measurement) -> Measurement:
    """Neither the answer's last digits nor a checkpoint should depend on the rows' order."""
    order = np.lexsort([*stage.displacement.T, *stage.points.T[::-1]])
    weights = None if stage.weights is None else stage.weights[order]
    return replace(
        stage, points=stage.points[order], displacement=stage.displacement[order], weights=weights
    )
