"""How far a fit has come, and the same as a checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum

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
    """The unknowns in a checkpoint, which must be like those of the problem."""
    if _is_first_release(checkpoint):
        checkpoint = {
            **{f"unknown {n}": x for n, x in problem.prior.unknowns().items()},
            **checkpoint,
        }
    return _part(checkpoint, "unknown", problem.start)


def restored(checkpoint: Mapping[str, np.ndarray], fresh: State) -> State:
    """The state in a checkpoint, given a first state at its unknowns."""
    if np.ndim(checkpoint.get("history", 0)) != 1 or np.shape(checkpoint.get("stage", 0)) != (2,):
        raise InputError(_FOREIGN)
    history = [float(misfit) for misfit in checkpoint["history"]]
    if _is_first_release(checkpoint):
        return replace(fresh, history=history)
    noise, prior = fresh.problem.noise, fresh.problem.prior
    flat = {f"level flatness {name}": x for name, x in prior.flatness.items()}  # 141dc67 has none
    stored = _part(flat | dict(checkpoint), "level", noise.stored() | prior.stored())
    problem = replace(fresh.problem, noise=noise.restored(stored), prior=prior.restored(stored))
    stage, steps = map(int, checkpoint["stage"])
    if stage not in list(Stage):
        raise InputError(_FOREIGN)
    return State(problem, fresh.point, history, Stage(stage), steps)


def _is_first_release(checkpoint: Mapping[str, np.ndarray]) -> bool:
    """That stored moduli and sides alone; the hyperparameters are then found from there."""
    return "excess" in checkpoint


def _part(checkpoint: Mapping[str, np.ndarray], part: str, like: Unknowns) -> Unknowns:
    prefix = f"{part} "
    found = {n.removeprefix(prefix): x for n, x in checkpoint.items() if n.startswith(prefix)}
    if {n: np.shape(x) for n, x in found.items()} != {n: x.shape for n, x in like.items()}:
        raise InputError(_FOREIGN)
    return {name: np.asarray(found[name], x.dtype) for name, x in like.items()}
