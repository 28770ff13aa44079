"""Case files: a specimen, its experiments and what to fit, in TOML."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse import toml
from inverse.case.files import file_name, read_array, with_file, with_forces, within
from inverse.case.lines import fits_a_map, parse_lines, read_off, tables
from inverse.checks import PLANES, choose
from inverse.data.experiment import Experiment
from inverse.data.measurement import Measurement
from inverse.data.surface import fittable
from inverse.errors import InputError
from inverse.outputs.checkpoint import fingerprint_of
from inverse.readers import check_alike, paths, read_series
from inverse.readers.options import OPTION_NAMES
from inverse.result import MODULI, ORTHOTROPIC, Result

_WAVES = ("loss_factor", "density", "power")
_RUBBERS = ("C10", "C01", "C20", "C30", "alpha", "K")
OPTIMISERS = ("adam", "lbfgs")
# The keys of each table; "" is the top of the file.
KEYS = {
    "": (
        "plane",
        "thickness",
        "thickness_std",
        "modulus_unit",
        "specimen",
        "grid",
        "material",
        "fit",
        "experiment",
        "gauge",
        "profile",
    ),
    "gauge": ("from", "to", "name", "experiment"),
    "profile": ("from", "to", "name"),
    "specimen": ("outline", "holes", "cracks"),
    "grid": ("x", "y", "z", "cells", "holes", "solid"),
    "material": (
        "law",
        *MODULI,
        *ORTHOTROPIC,
        *_RUBBERS,
        *_WAVES,
        "regions",
        "known",
        "bounds",
        "start",
    ),
    "fit": ("regulariser", "weight", "max_iterations", "optimiser", "by_stage"),
    "experiment": ("data", "name", "noise", "window", "boundary", "contact", *OPTION_NAMES),
}


@dataclass(frozen=True)
class Case:
    """A case with its data read: `fit(case.experiments, **case.arguments)` fits it."""

    experiments: list[Experiment]
    arguments: dict[str, Any]
    stages: list[list[Measurement]]  # of each experiment, as they were read
    modulus_unit: str | None
    gauges: Sequence[dict[str, Any]] = ()
    profiles: Sequence[dict[str, Any]] = ()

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
        about: dict[str, Any] = {
            "length_unit": first.unit,
            "modulus_unit": self.modulus_unit or result.settings.get("modulus_unit"),
            "frame": first.frame,
        }
        lines = {
            "gauges": [read_off(result, gauge) for gauge in self.gauges],
            "profiles": list(self.profiles),
        }
        about |= {key: listed for key, listed in lines.items() if listed}
        if first.to_ras is not None:
            about["to_ras"] = first.to_ras.tolist()
        curved = [
            f"{e.name}: {note}"
            for e, stages in named
            for note in _account(stages)["notes"]
            if "curved surface" in note
        ]
        return replace(
            result,
            settings={**result.settings, **given, **about, "files": files},
            warnings=(*result.warnings, *curved),
        )


def is_case_file(path: Path) -> bool:
    """Whether a path is meant as a case file and not as data."""
    if path.suffix.lower() == ".toml" or not os.path.isfile(path):
        return path.suffix.lower() == ".toml"
    with path.open("rb") as file:
        return b"[[experiment]]" in file.read(2**16).replace(b"\0", b"")


def parse_case(path: Path) -> dict[str, Any]:
    """The tables of a case file, with every key checked."""
    with within(str(path)):
        document = toml.load(path)
        if isinstance(document.get("experiment"), dict):
            document["experiment"] = [document["experiment"]]
        _check_keys("", document)
        for name in ("specimen", "grid", "material", "fit"):
            _check_keys(name, document.get(name, {}))
        if not isinstance(document.get("experiment"), list) or not document["experiment"]:
            raise InputError('There is no [[experiment]]. Add one, with data = "FILE".')
        for experiment in document["experiment"]:
            _check_keys("experiment", experiment)
        for name in ("gauge", "profile"):
            for line in tables(document, name):
                _check_keys(name, line)
    return document


def build_case(document: Mapping[str, Any], folder: Path) -> Case:
    """Read the files that a case names, relative to its folder."""
    plane, unit = document.get("plane"), document.get("modulus_unit")
    if plane is not None:
        choose("plane", plane, PLANES)
    if not isinstance(unit, str | None):
        raise InputError(f'modulus_unit must be a label such as "MPa", not {unit!r}.')
    grid = dict(document.get("grid", {}))
    arguments = {
        key: document[key] for key in ("plane", "thickness", "thickness_std") if key in document
    }
    arguments |= {**document.get("material", {}), **document.get("fit", {})}
    if "solid" in grid:
        arguments["solid"] = grid.pop("solid")
    for key, value in arguments.items():
        if isinstance(value, str) and value.lower().endswith(".npy"):
            arguments[key] = read_array(paths.locate(file_name(key, value), folder))

    specimen = dict(document.get("specimen", {}))
    for key in specimen.keys() - {"cracks"}:
        listed = key == "holes" and isinstance(specimen[key], list)
        found = [
            with_file(key, shape, folder)
            for shape in (specimen[key] if listed else [specimen[key]])
        ]
        specimen[key] = found if listed else found[0]
    arguments |= specimen
    if "optimiser" in arguments:
        choose("optimiser", arguments["optimiser"], OPTIMISERS)
    if arguments.get("K") == "inf":
        arguments["K"] = np.inf

    loaded = [_experiment(t, folder, 3 if plane is None else 2) for t in document["experiment"]]
    experiments, stages = map(list, zip(*loaded))
    check_alike("experiments", [stage for series in stages for stage in series])
    lines = [parse_lines(document, name, experiments) for name in ("gauge", "profile")]
    if lines[1] and not fits_a_map(arguments):
        raise InputError('A [[profile]] needs a map: give a modulus as "field".')
    return Case(experiments, arguments | ({"grid": grid} if grid else {}), stages, unit, *lines)


def _experiment(
    table: Mapping[str, Any], folder: Path, ndim: int
) -> tuple[Experiment, list[Measurement]]:
    """One [[experiment]], and the stages that it was made of."""
    data = table.get("data")
    names = [
        file_name("data", name) for name in (data if isinstance(data, list) and data else [data])
    ]
    options = {key: table[key] for key in OPTION_NAMES if key in table}
    if "reference" in options:
        options["reference"] = paths.locate(file_name("reference", options["reference"]), folder)
    files = [
        file for name in names for file in paths.expand(name, folder, options.get("reference"))
    ]
    stages = read_series(files, **options)
    one_file = isinstance(data, str) and not paths.is_pattern(data, folder)
    single = one_file and isinstance(options.get("stage", 1), int) or "frequency" in options
    ends = dict.fromkeys(paths.locate(name, folder).name for name in (names[0], names[-1]))
    label = " to ".join(ends)
    with within(str(files[0]) if single else label):
        stages = [fittable(stage, ndim, plane_of=stages[0]) for stage in stages]
        ordered = [_sorted(stage) for stage in stages]
        boundary, contacts = (
            with_forces(table.get(key), folder, None if single else len(stages))
            for key in ("boundary", "contact")
        )
        about: dict[str, Any] = {"name": label} | {
            k: table[k] for k in ("name", "noise", "window") if k in table
        }
        about["contacts"] = contacts
        if not single:
            return Experiment.series(ordered, boundary, **about)._with_axes_of(stages[0]), stages
        (m,) = ordered
        about["frequency"] = stages[0].frequency
        return Experiment(
            m.points, m.displacement, boundary, weights=m.weights, **about
        )._with_axes_of(stages[0]), stages


def _sorted(stage: Measurement) -> Measurement:
    """Neither the answer's last digits nor a checkpoint should depend on the rows' order."""
    order = np.lexsort([*stage.displacement.T, *stage.points.T[::-1]])
    weights = None if stage.weights is None else stage.weights[order]
    return Measurement(stage.points[order], stage.displacement[order], weights)


def _account(stages: list[Measurement]) -> dict[str, Any]:
    """What reading found, over all these stages."""
    return {
        "format": ", ".join(dict.fromkeys(stage.format for stage in stages)),
        "dropped": dict(sum((Counter(stage.dropped) for stage in stages), Counter())),
        "notes": list(dict.fromkeys(note for stage in stages for note in stage.notes)),
    }


def _stage_account(stage: Measurement) -> dict[str, Any]:
    return {"name": stage.source, "points": len(stage.points), "dropped": stage.dropped}


def _check_keys(name: str, table: Any) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, such as [{name}] with its keys below.")
    for key in table:
        home = next((other for other, keys in KEYS.items() if key in keys), None)
        if key not in KEYS[name] and home is not None:
            raise InputError(f"The key {key!r} is {_place(name)}, but belongs {_place(home)}.")
        choose(f"key {_place(name)}", key, KEYS[name])


def _place(name: str) -> str:
    places = {
        "": "at the top of the file",
        **{key: f"in [[{key}]]" for key in ("experiment", "gauge", "profile")},
    }
    return places.get(name, f"in [{name}]")
