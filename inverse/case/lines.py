"""The gauges and profiles that a case file asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inverse.case.schema import listed
from inverse.checks import vector
from inverse.data.experiment import Experiment
from inverse.errors import InputError
from inverse.result import Result


def parse_lines(
    document: Mapping[str, Any], kind: str, experiments: list[Experiment]
) -> list[dict]:
    """The gauges or the profiles, checked before the fit and not after it."""
    lines, ndim = [], experiments[0].points.shape[1]
    for number, line in enumerate(listed(document.get(kind, [])), 1):
        ends = {
            k: vector(f"{k} of {kind} {number}", line.get(k), ndim).tolist() for k in ("from", "to")
        }
        if ends["from"] == ends["to"] or not np.isfinite(list(ends.values())).all():
            raise InputError(f"{kind} {number} needs two different, finite ends.")
        if line.get("experiment", 1) > len(experiments):
            raise InputError(f"experiment of {kind} {number} counts from 1 to {len(experiments)}.")
        lines.append(line | ends | {"name": str(line.get("name", f"{kind} {number}"))})
    return lines


def read_off(result: Result, gauge: dict[str, Any]) -> dict[str, Any]:
    try:
        index = gauge.get("experiment", 1) - 1
        return gauge | result.gauge(gauge["from"], gauge["to"], index)._asdict()
    except InputError as error:  # no reason to lose the fit
        return gauge | {"fault": str(error)}


def fits_a_map(arguments: Mapping[str, Any]) -> bool:
    by_default = arguments.keys() & {"nu", "lam", "density"} and not arguments.keys() & {"E", "mu"}
    return bool(by_default) or any(isinstance(v, str) and v == "field" for v in arguments.values())
