"""How far a fit has come, and the same as a checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.physics.model import Point
from inverse.physics.unknowns import Unknowns
from inverse.stats.cost import Cost
from inverse.stats.problem import Problem

_FOREIGN = "resume holds the state of another fit; leave it out to start afresh"


class Stage(IntEnum):
    """See `minimise`."""

    PLACING = 0
    STRAIN = 1
    CALIBRATING = 2
    FINAL = 3


@dataclass(frozen=True)
class State:
    problem: Problem
    point: Point
    history: list[float]
    stage: Stage
    steps_in_stage: int = 0
    converged: bool = False
    stop_reason: str | None = None
    subspace: Any = None  # the last step's, while the cost stays the same

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def cost(self) -> Cost:
        """The scale of the moduli is still a guess while the boundary is placed."""
        return self.problem.cost(self.stage == Stage.FINAL, readings=self.stage != Stage.PLACING)

    def moved_to(self, point: Point) -> "State":
        history, steps = [*self.history, self.problem.noise.rms(point)], self.steps_in_stage + 1
        return State(self.problem, point, history, self.stage, steps)

    def in_stage(self, stage: Stage) -> "State":
        return replace(self, stage=stage, steps_in_stage=0)

    def checkpoint(self) -> dict[str, np.ndarray]:
        parts = {
            "unknown": self.point.unknowns,
            "level": self.problem.noise.stored() | self.problem.prior.stored(),
        }
        arrays = {f"{part} {n}": np.array(x) for part in parts for n, x in parts[part].items()}
        return arrays | {
            "history": np.array(self.history),
            "stage": np.array([self.stage, self.steps_in_stage]),
        }


def stored_unknowns(checkpoint: Mapping[str, np.ndarray], problem: Problem) -> Unknowns:
    """The unknowns in a checkpoint. It needs the moduli; the others can be found from those."""
    found = _part(checkpoint, "unknown", problem.start)
    moduli = problem.forward.parametrisation.fitted.keys() - problem.forward.law.nuisance
    if moduli - found.keys():
        raise InputError(_FOREIGN)
    return problem.start | found


def restored(checkpoint: Mapping[str, np.ndarray], fresh: State) -> State:
    """The state in a checkpoint, given a first state at its unknowns.

    Whatever it lacks is found again, by going back to the stage that finds it.
    """
    stage = checkpoint.get("stage", np.zeros(0))
    if np.ndim(checkpoint.get("history", 0)) != 1 or len(stage) != 2 or stage[0] not in list(Stage):
        raise InputError(_FOREIGN)
    problem, history = fresh.problem, [float(misfit) for misfit in checkpoint["history"]]
    levels = problem.noise.stored() | problem.prior.stored()
    found = _part(checkpoint, "level", levels)
    if not found or _part(checkpoint, "unknown", problem.start).keys() != problem.start.keys():
        return replace(fresh, history=history)
    noise, prior = (part.restored(levels | found) for part in (problem.noise, problem.prior))
    problem = replace(problem, noise=noise, prior=prior)
    state = State(problem, fresh.point, history, Stage(stage[0]), int(stage[1]))
    unfounded = state.stage == Stage.FINAL and found.keys() != levels.keys()
    return state.in_stage(Stage.CALIBRATING) if unfounded else state


def _part(checkpoint: Mapping[str, np.ndarray], part: str, like: Unknowns) -> Unknowns:
    """Those arrays that it holds in the same shape."""
    stored: dict = {name: checkpoint.get(f"{part} {name}", []) for name in like}
    return {
        n: np.asarray(x, like[n].dtype) for n, x in stored.items() if np.shape(x) == like[n].shape
    }
