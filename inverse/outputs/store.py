"""The stored form of a result: summary.json, and result.npz, from which it can be reopened."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.outputs.migration import upgraded
from inverse.result import MODULI, ORTHOTROPIC, Comparison, Constant, Result, Sketch

FORMAT = 1

_AS_THEY_ARE = ("converged", "stop_reason", "relative", "iterations", "settings")
_MAYBE_NULL = ("misfit", "noise", "seconds")
_PER_EXPERIMENT = ("points", "measured", "fitted", "outliers", "noise")
_OPTIONAL = ("strain", "stress", "scatter")


def frames_used(result: Result) -> list[Any]:
    """The stages that each experiment used, counted with any frames that could not be read."""
    used = list(result.settings.get("stages_used") or ())
    for n, (stages, file) in enumerate(zip(used, result.settings.get("files", ()))):
        if stages and "stages" in file:
            used[n] = [file["stages"][k - 1].get("number", k) for k in stages]
    return used


def summary(result: Result, written: Sequence[str] = ()) -> str:
    """The text of summary.json. It is strict JSON: what is not finite is null."""
    used = frames_used(result) or [None] * len(result.experiments)
    facts = {
        "format": FORMAT,
        **{name: getattr(result, name) for name in _AS_THEY_ARE + _MAYBE_NULL},
        "constants": {name: constant._asdict() for name, constant in result.constants.items()},
        "not_determined": [name for name, c in result.constants.items() if c.std == math.inf],
        "correlation": result.correlation,
        "fields": list(result.fields),
        "features": {
            name: [feature._asdict() for feature in result.features(name)] for name in result.std
        },
        "warnings": result.warnings,
        "experiments": [
            {
                "name": experiment.name,
                "points": len(experiment.points),
                "outliers": experiment.outliers.sum(),
                "noise": experiment.noise,
            }
            | ({"contacts": dict(zip(*experiment.sketch[2:]))} if experiment.sketch else {})
            | ({} if stages is None else {"stages_used": stages})
            for experiment, stages in zip(result.experiments, used)
        ],
        "written": written,
    }
    facts["settings"] = facts.pop("settings")  # the long part goes last
    return json.dumps(_plain(facts), indent=2, allow_nan=False) + "\n"


def arrays(result: Result, written: Sequence[str] = ()) -> dict[str, Any]:
    """The members of result.npz."""
    members = {
        "format": FORMAT,
        **dict(zip("xyz", result.nodes)),
        **result.moduli,
        **{f"{name}_std": std for name, std in result.std.items()},
        **{f"{name}_draws": maps for name, maps in result.draws.items()},
        "unreliable": result.unreliable,
        "relative": result.relative,
        "constants": np.reshape(list(result.constants.values()), (-1, 2)),
        "correlation": result.correlation,
        "history": result.history,
        "summary": summary(result, written),
    }
    for index, experiment in enumerate(result.experiments):
        own = {name: getattr(experiment, name) for name in _PER_EXPERIMENT + _OPTIONAL}
        own |= zip(("edge", "holders"), experiment.sketch or ())
        own |= zip("xyz", experiment.nodes or ())
        members |= {f"{name}_{index}": values for name, values in own.items()}
    return {name: values for name, values in members.items() if values is not None}


def written_in(folder: Path) -> list[str]:
    """The files there that the result in a folder says were written with it."""
    names = []
    with suppress(InputError), opened(folder / "result.npz", "result", FORMAT) as stored:
        names = _facts(stored)["written"]
    if not names:  # the summary knows them too
        with suppress(OSError, ValueError, KeyError, TypeError):
            names = list(json.loads((folder / "summary.json").read_bytes())["written"])
    present = os.listdir(folder) if names else []
    return [name for name in names if name in present]


def load(path: str | os.PathLike[str]) -> Result:
    """Reopen a result from the folder that a fit wrote, or from its result.npz."""
    path = Path(path, "result.npz") if Path(path).is_dir() else Path(path)
    with opened(path, "result", FORMAT) as stored:
        facts = _facts(stored)
        facts |= {name: math.nan for name in _MAYBE_NULL if facts[name] is None}
        fields = facts["fields"]
        return Result(
            nodes=tuple(stored[axis] for axis in "xyz" if axis in stored),
            **{name: stored[name] for name in (*MODULI, "correlation", "history")},
            std={
                name: stored[f"{name}_std"]
                for name in (*fields, *MODULI, *ORTHOTROPIC)
                if f"{name}_std" in stored
            },
            orthotropic={n: stored[n] for n in ORTHOTROPIC if stored.keys() >= set(ORTHOTROPIC)},
            fields={name: stored[name] for name in fields},
            unreliable=stored.get("unreliable"),
            draws={n.removesuffix("_draws"): stored[n] for n in stored if n.endswith("_draws")},
            constants={
                name: Constant(*map(float, pair))
                for name, pair in zip(facts["constants"], stored["constants"])
            },
            experiments=tuple(
                Comparison(
                    about["name"],
                    **{n: stored[f"{n}_{index}"] for n in _PER_EXPERIMENT},
                    **{n: stored[key] for n in _OPTIONAL if (key := f"{n}_{index}") in stored},
                    sketch=_sketch(stored, index, about),
                    nodes=tuple(stored[k] for a in "xyz" if (k := f"{a}_{index}") in stored)
                    or None,
                )
                for index, about in enumerate(facts["experiments"])
            ),
            warnings=tuple(facts["warnings"]),
            **{name: facts[name] for name in _AS_THEY_ARE + _MAYBE_NULL},
        )


def _facts(stored: Mapping[str, Any]) -> dict[str, Any]:
    return upgraded(json.loads(str(stored["summary"])), stored)


def _sketch(stored: Mapping[str, Any], index: int, about: Mapping[str, Any]) -> Sketch | None:
    if (contacts := about.get("contacts")) is None:
        return None
    edge, holders = stored[f"edge_{index}"], stored[f"holders_{index}"]
    return Sketch(edge, holders, tuple(contacts), tuple(contacts.values()))


@contextmanager
def opened(path: Path, what: str, version: int) -> Iterator[Mapping[str, Any]]:
    """One of our own npz files. Damage, also when found while it is read, is an InputError."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_file_size(sum(member.file_size for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as stored:
            if (found := int(stored["format"])) != version:
                raise InputError(
                    f"This {what} has format {found}, and this jaxmac reads format {version}. "
                    "Use the version that wrote it."
                )
            yield stored
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or not a jaxmac {what} ({error}).") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Path):
        return value.name
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
