"""How far a fit has come, and the same as a checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from inverse.errors import InputError
from inverse.model.arrays import Unknowns
from inverse.objective.levels import Levels
from inverse.objective.prior import gradual
from inverse.solvers.point import Point

_FOREIGN = "resume holds the state of another fit; leave it out to start afresh"


class Stage(IntEnum):
    """See `stages`."""

    PLACING = 0
    STRAIN = 1
    CALIBRATING = 2
    FINAL = 3


@dataclass(frozen=True)
class State:
    point: Point
    previous: Unknowns
    levels: Levels
    history: list[float]
    stage: Stage
    steps_in_stage: int = 0
    converged: bool = False
    stop_reason: str | None = None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def moved_to(self, point: Point, misfit: float) -> "State":
        history, steps = [*self.history, misfit], self.steps_in_stage + 1
        return State(point, self.point.unknowns, self.levels, history, self.stage, steps)

    def restarted_at(self, point: Point, misfit: float) -> "State":
        return State(point, point.unknowns, self.levels, [misfit], self.stage)

    def in_stage(self, stage: Stage) -> "State":
        return replace(self, stage=stage, steps_in_stage=0)

    def checkpoint(self) -> dict[str, np.ndarray]:
        parts = {
            "unknown": self.point.unknowns,
            "previous": self.previous,
            "level": self.levels._asdict(),
        }
        arrays = {f"{part} {n}": np.array(x) for part in parts for n, x in parts[part].items()}
        return arrays | {
            "history": np.array(self.history),
            "stage": np.array([self.stage, self.steps_in_stage]),
        }


def stored_unknowns(checkpoint: Mapping[str, np.ndarray], start: Unknowns) -> Unknowns:
    """The unknowns in a checkpoint, which must be like those of the start."""
    if _predates_levels(checkpoint):
        zeros = {f"unknown {n}": x for n, x in start.items() if n in map(gradual, start)}
        checkpoint = {**zeros, **checkpoint}
    return _part(checkpoint, "unknown", start)


def restored(checkpoint: Mapping[str, np.ndarray], fresh: State) -> State:
    """The state in a checkpoint, given a first state at its unknowns."""
    if np.ndim(checkpoint.get("history", 0)) != 1 or np.shape(checkpoint.get("stage", 0)) != (2,):
        raise InputError(_FOREIGN)
    history = [float(misfit) for misfit in checkpoint["history"]]
    if _predates_levels(checkpoint):
        return replace(fresh, history=history)
    previous = _part(checkpoint, "previous", fresh.previous)
    levels = Levels(**_part(checkpoint, "level", fresh.levels._asdict()))
    stage, steps = map(int, checkpoint["stage"])
    if stage not in list(Stage):
        raise InputError(_FOREIGN)
    return State(fresh.point, previous, levels, history, Stage(stage), steps)


def _predates_levels(checkpoint: Mapping[str, np.ndarray]) -> bool:
    """The first release stored moduli and sides alone; the levels are then found from there."""
    return "excess" in checkpoint


def _part(checkpoint: Mapping[str, np.ndarray], part: str, like: Unknowns) -> Unknowns:
    prefix = f"{part} "
    found = {n.removeprefix(prefix): x for n, x in checkpoint.items() if n.startswith(prefix)}
    if {n: np.shape(x) for n, x in found.items()} != {n: x.shape for n, x in like.items()}:
        raise InputError(_FOREIGN)
    return {name: np.asarray(found[name], x.dtype) for name, x in like.items()}
