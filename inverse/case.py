"""Case files: a specimen, its experiments and what to fit, in TOML."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from inverse.checks import choose
from inverse.errors import InputError
from inverse.experiment import Experiment
from inverse.limits import check_file_size
from inverse.measurement import Measurement
from inverse.outputs.checkpoint import fingerprint_of
from inverse.readers import read
from inverse.readers.options import OPTION_NAMES
from inverse.readers.text import encoding
from inverse.result import Result
from inverse.surface import fittable

MAX_CASE_BYTES = 64 * 2**20

# The keys of each table; "" is the top of the file.
KEYS = {
    "": ("plane", "thickness", "modulus_unit", "grid", "material", "fit", "experiment"),
    "grid": ("x", "y", "z", "cells", "holes", "solid"),
    "material": ("E", "nu", "lam", "mu", "regions", "known", "bounds"),
    "fit": ("regulariser", "weight", "max_iterations"),
    "experiment": ("data", "name", "noise", "boundary", *OPTION_NAMES),
}


@dataclass(frozen=True)
class Case:
    """A case with its data read: `fit(case.experiments, **case.arguments)` fits it."""

    experiments: list[Experiment]
    arguments: dict[str, Any]
    measurements: list[Measurement]
    modulus_unit: str | None

    def fingerprint(self) -> str:
        """A digest of all that decides the answer, but not of how long to search for it."""
        data = [
            (e.points, e.displacement, e.weights, e.noise, e.boundary) for e in self.experiments
        ]
        regions = self.arguments.get("regions")
        layers = list(regions) if isinstance(regions, dict) else None  # later ones cover earlier
        return fingerprint_of([data, layers, {**self.arguments, "max_iterations": None}])

    def describe(self, result: Result) -> Result:
        """The result, with the case's settings, the units and what the files said."""
        first, named = self.measurements[0], list(zip(self.experiments, self.measurements))
        files = [
            {
                "name": e.name,
                "format": m.format,
                "dropped": m.dropped,
                "notes": list(m.notes),
                "boundary": e.boundary,
            }
            for e, m in named
        ]
        given = {k: v for k, v in self.arguments.items() if not isinstance(v, np.ndarray)}
        about = {"length_unit": first.unit, "modulus_unit": self.modulus_unit, "frame": first.frame}
        curved = [f"{e.name}: {n}" for e, m in named for n in m.notes if "curved surface" in n]
        return replace(
            result,
            settings={**result.settings, **given, **about, "files": files},
            warnings=(*result.warnings, *curved),
        )


def is_case_file(path: Path) -> bool:
    """Whether a path is meant as a case file and not as data."""
    if path.suffix.lower() == ".toml" or not path.is_file():
        return path.suffix.lower() == ".toml"
    with path.open("rb") as file:
        return b"[[experiment]]" in file.read(2**16).replace(b"\0", b"")


def parse_case(path: Path) -> dict[str, Any]:
    """The tables of a case file, with every key checked."""
    try:
        if path.stat().st_size > MAX_CASE_BYTES:
            raise InputError(f"{path} is over the limit of 64 MiB for a case file.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    text = raw.decode(encoding(raw), "replace").replace("\u00a0", " ").rstrip("\x1a")
    try:
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Words need straight quotes ("stress"), numbers a '
            "decimal point (0.3), and paths forward slashes."
        ) from None
    if isinstance(document.get("experiment"), dict):
        document["experiment"] = [document["experiment"]]
    with _within(str(path)):
        _check_keys("", document)
        for name in ("grid", "material", "fit"):
            _check_keys(name, document.get(name, {}))
        if not isinstance(document.get("experiment"), list) or not document["experiment"]:
            raise InputError('There is no [[experiment]]. Add one, with data = "FILE".')
        for experiment in document["experiment"]:
            _check_keys("experiment", experiment)
    return document


def build_case(document: Mapping[str, Any], folder: Path) -> Case:
    """Read the files that a case names, relative to its folder."""
    plane, unit = document.get("plane"), document.get("modulus_unit")
    if plane is not None:
        choose("plane", plane, ("stress", "strain"))
    if not isinstance(unit, str | None):
        raise InputError(f'modulus_unit must be a label such as "MPa", not {unit!r}.')
    grid = dict(document.get("grid", {}))
    arguments = {key: document[key] for key in ("plane", "thickness") if key in document}
    arguments |= {**document.get("material", {}), **document.get("fit", {})}
    if "solid" in grid:
        arguments["solid"] = grid.pop("solid")
    for key, value in arguments.items():
        if isinstance(value, str) and value.lower().endswith(".npy"):
            arguments[key] = _array(_path(folder, key, value))

    experiments, measurements = [], []
    for table in document["experiment"]:
        path = _path(folder, "data", table.get("data"))
        options = {key: table[key] for key in OPTION_NAMES if key in table}
        if "reference" in options:
            options["reference"] = _path(folder, "reference", options["reference"])
        measurement = read(path, **options)
        with _within(str(path)):
            measurements.append(fittable(measurement, 3 if plane is None else 2))
            experiments.append(_experiment(measurements[-1], table, path.name))
    for what in ("unit", "frame"):
        if len(stated := {getattr(m, what) for m in measurements} - {None}) > 1:
            raise InputError(
                f"The experiments differ in {what}: {', '.join(sorted(stated))}. Bring them to "
                "one with the options unit, scale and flip_y."
            )
    return Case(experiments, arguments | ({"grid": grid} if grid else {}), measurements, unit)


def _experiment(measurement: Measurement, table: Mapping[str, Any], name: str) -> Experiment:
    # Sorted, so that neither the answer's last digits nor a checkpoint depend on the rows' order.
    order = np.lexsort([*measurement.displacement.T, *measurement.points.T[::-1]])
    return Experiment(
        measurement.points[order],
        measurement.displacement[order],
        table.get("boundary"),
        weights=None if measurement.weights is None else measurement.weights[order],
        noise=table.get("noise"),
        name=str(table.get("name", name)),
    )


def _check_keys(name: str, table: Any) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, such as [{name}] with its keys below.")
    for key in table:
        home = next((other for other, keys in KEYS.items() if key in keys), None)
        if key not in KEYS[name] and home is not None:
            raise InputError(f"The key {key!r} is {_place(name)}, but belongs {_place(home)}.")
        choose(f"key {_place(name)}", key, KEYS[name])


def _place(name: str) -> str:
    places = {"": "at the top of the file", "experiment": "in [[experiment]]"}
    return places.get(name, f"in [{name}]")


def _path(folder: Path, key: str, value: Any) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f'{key} must name a file, as in {key} = "pull.csv", not {value!r}.')
    path = folder / Path(value).expanduser()
    return path if path.exists() else folder / Path(value.strip().replace("\\", "/")).expanduser()


def _array(path: Path) -> np.ndarray:
    with _within(str(path)):
        try:
            check_file_size(path.stat().st_size)
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        except (OSError, ValueError) as error:
            raise InputError(f"Expected one value per cell, from numpy.save ({error}).") from None


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
