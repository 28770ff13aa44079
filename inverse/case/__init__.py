"""Case files: a specimen, its experiments and what to fit, in TOML."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse import toml
from inverse.case.experiments import read_records
from inverse.case.files import Files
from inverse.case.lines import fits_a_map, parse_lines, read_off
from inverse.case.schema import KEYS as KEYS
from inverse.case.schema import check_case, listed
from inverse.case.units import Units
from inverse.data.experiment import Experiment
from inverse.data.measurement import Measurement
from inverse.errors import InputError
from inverse.outputs.checkpoint import fingerprint_of
from inverse.readers import check_alike
from inverse.readers.paths import naming
from inverse.result import Result


@dataclass(frozen=True)
class Case:
    """A case with its data read: `fit(case.experiments, **case.arguments)` fits it."""

    experiments: list[Experiment]
    arguments: dict[str, Any]
    stages: list[list[Measurement]]  # of each experiment, as they were read
    modulus_unit: str | None
    gauges: Sequence[dict[str, Any]] = ()
    profiles: Sequence[dict[str, Any]] = ()
    force_unit: str | None = None
    paths: Sequence[Path] = ()  # every file that it names

    def fingerprint(self) -> str:
        """A digest of all that decides the answer, but not of how long to search for it."""
        data = [
            (e.points, e.displacement, e.weights, e.noise, e.boundary)
            + (() if e.window is None else (e.window,))
            + ((e.contacts,) if e.contacts else ())
            + ((e.frequency,) if e.frequency else ())
            for e in self.experiments
        ]
        regions = self.arguments.get("regions")
        layers = list(regions) if isinstance(regions, dict) else None  # later ones cover earlier
        return fingerprint_of(
            [
                data,
                layers,
                {k: v for k, v in self.arguments.items() if k != "optimiser"}
                | {"max_iterations": None},
            ]
        )

    def describe(self, result: Result) -> Result:
        """The result, with the case's settings, the units and what the files said."""
        first, named = self.stages[0][0], list(zip(self.experiments, self.stages))
        files = [
            {"name": e.name, **_account(stages), "boundary": e.boundary}
            | ({"contacts": e.contacts} if e.contacts else {})
            | ({"stages": [_stage_account(m) for m in stages]} if e.displacement.ndim == 3 else {})
            for e, stages in named
        ]
        given = {k: v for k, v in self.arguments.items() if not isinstance(v, np.ndarray)}
        for key in ("law", "by_stage"):  # the result says what became of these
            given.pop(key, None)
        about: dict[str, Any] = {
            "length_unit": first.unit,
            "modulus_unit": self.modulus_unit or result.settings.get("modulus_unit"),
            "frame": first.frame,
        } | ({"force_unit": self.force_unit} if self.force_unit else {})
        lines = {
            "gauges": [read_off(result, gauge) for gauge in self.gauges],
            "profiles": list(self.profiles),
        }
        about |= {key: listed for key, listed in lines.items() if listed}
        if first.to_ras is not None:
            about["to_ras"] = first.to_ras.tolist()
        warned = [f"{e.name}: {text}" for e, stages in named for s in stages for text in s.warnings]
        return replace(
            result,
            settings={**result.settings, **given, **about, "files": files},
            warnings=(*result.warnings, *warned),
        )


def is_case_file(path: Path) -> bool:
    """Whether a path is meant as a case file and not as data."""
    if path.suffix.lower() == ".toml" or not os.path.isfile(path):
        return path.suffix.lower() == ".toml"
    with path.open("rb") as file:
        return b"[[experiment]]" in file.read(2**16).replace(b"\0", b"")


def parse_case(path: Path) -> dict[str, Any]:
    """The tables of a case file, with every key checked."""
    with naming(path):
        check_case(document := toml.load(path))
    return document | {"experiment": listed(document["experiment"])}


def build_case(document: Mapping[str, Any], folder: Path, progress: bool = False) -> Case:
    """Read the files that a case names, relative to its folder."""
    check_case(document)
    files, ndim = Files(folder), 2 if "plane" in document else 3
    arguments = _arguments(document, files)
    records = [r for t in document["experiment"] for r in read_records(t, files, ndim, progress)]
    stages = [record.stages for record in records]
    check_alike("experiments", [stage for series in stages for stage in series])
    units = Units(
        stages[0][0].unit,
        document.get("modulus_unit"),
        document.get("force_unit"),
        [readings for record in records for readings in record.readings()],
    )
    experiments = [record.experiment(units) for record in records]
    if units.modulus:  # then a force cannot count per unit of thickness unasked
        for experiment in experiments:
            experiment._axes["modulus_unit"] = units.modulus
    gauges, profiles = (parse_lines(document, name, experiments) for name in ("gauge", "profile"))
    if profiles and not fits_a_map(arguments):
        raise InputError('A [[profile]] needs a map: give a modulus as "field".')
    return Case(
        experiments, arguments, stages, units.modulus, gauges, profiles, units.force, files.found
    )


def _arguments(document: Mapping[str, Any], files: Files) -> dict[str, Any]:
    """Those of `fit`. What the case leaves out keeps its default."""
    grid = dict(document.get("grid", {}))
    given = {k: document[k] for k in ("plane", "thickness", "thickness_std") if k in document}
    given |= document.get("material", {}) | document.get("fit", {})
    if "solid" in grid:
        given["solid"] = grid.pop("solid")
    if given.get("K") == "inf":
        given["K"] = np.inf
    arguments = {key: files.array(key, value) for key, value in given.items()}
    if isinstance(regions := arguments.get("regions"), dict):
        arguments["regions"] = {name: files.shapes("region", x) for name, x in regions.items()}
    for key, shapes in document.get("specimen", {}).items():
        arguments[key] = shapes if key == "cracks" else files.shapes(key, shapes)
    return arguments | ({"grid": grid} if grid else {})


def _account(stages: list[Measurement]) -> dict[str, Any]:
    """What reading found, over all these stages."""
    return {
        "format": ", ".join(dict.fromkeys(stage.format for stage in stages)),
        "dropped": dict(sum((Counter(stage.dropped) for stage in stages), Counter())),
        "notes": list(dict.fromkeys(note for stage in stages for note in stage.notes)),
    }


def _stage_account(stage: Measurement) -> dict[str, Any]:
    return {
        "name": stage.source,
        "number": stage.number,
        "points": len(stage.points),
        "dropped": stage.dropped,
    }
