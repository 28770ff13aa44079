"""Several laws, fitted to the same data one by one."""

from dataclasses import replace
from typing import Any

import numpy as np

from inverse import tuning
from inverse.data.experiment import Experiment
from inverse.data.stages import SLIGHT
from inverse.description import Description
from inverse.errors import FitError, InputError
from inverse.fitting.search import INTERRUPTED, Search
from inverse.fitting.setup import set_up
from inverse.physics.catalogue import shared_out
from inverse.result import Result


def best_law(experiments: list[Experiment], description: Description, search: Search) -> Result:
    """That which leaves least unexplained. Of those that leave nothing, the simplest."""
    laws = list(description.law)
    if experiments[0].frequency:
        raise InputError("a wave has one law; leave law out")
    problems = []  # all are checked before any is fitted
    for law, given in zip(laws, shared_out(laws, dict(description.parameters))):
        own = lambda table, given=given: {name: x for name, x in table.items() if name in given}
        known = {region: own(values) for region, values in description.known.items()}
        tables: dict[str, Any] = {
            "bounds": own(description.bounds),
            "start": own(description.start),
            "known": known,
        }
        problems.append(
            set_up(experiments, replace(description, law=law, parameters=given, **tables))
        )

    # A checkpoint holds one law's state, and so would not do for the others.
    search, results, failures = replace(search, checkpoint=None, resume=None), [], []
    for law, problem in zip(laws, problems):
        try:
            results.append(search(problem))
        except FitError as error:
            failures.append(
                {"law": law, "misfit": None, "stages": 0, "constants": "", "remark": str(error)}
            )
        if results and results[-1].stop_reason == INTERRUPTED:
            return results[-1]
    if not results:
        raise FitError(f"none of the laws could be fitted: {failures[0]['remark']}")
    most = max(map(_stages, results))
    results.sort(key=lambda result: _rank(result, most))
    results[0].settings["laws"] = [*map(_row, results), *failures]
    return results[0]


def _misfit(result: Result) -> float:
    """The share of the deformation and of the forces that neither the law nor noise explains."""
    return result.settings["unexplained"]


def _rank(result: Result, most: int) -> tuple:
    """A linear law fits well by leaving stages out, so it must describe nearly the `most`."""
    partial = _stages(result) < (1 - SLIGHT) * most
    missed = max(_misfit(result), tuning.FORCE_TOLERANCE)
    return not result.converged, partial, missed, len(result.constants), _off_curve(result)


def _off_curve(result: Result) -> float:
    curves = [curve for each in result.settings.get("load_curves", []) for curve in each.values()]
    return sum(np.nanvar(np.subtract(c["force"], c["fitted"])) for c in curves if "fitted" in c)


def _stages(result: Result) -> int:
    return sum(map(len, result.settings.get("stages_used", [[1]])))


def _row(result: Result) -> dict[str, Any]:
    constants = ", ".join(f"{name} = {constant}" for name, constant in result.constants.items())
    row = {"law": result.settings["law"], "misfit": _misfit(result), "stages": _stages(result)}
    return row | {"constants": constants, "remark": "" if result.converged else "did not converge"}
