"""The steps of a fit, and when they stop.

The measured sides are placed first, with the moduli held. Fields then go through a continuation
from strain to displacement, one halving of the misfit's cutoff a step. Only after it can a fit
converge. Every decision rests on computed values, never on the clock, so that all the processes of
a distributed fit take the same ones.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from inverse.errors import InputError
from inverse.knobs import K
from inverse.model import Unknowns
from inverse.newton import Free
from inverse.objective import Point
from inverse.problem import Local, Problem

Step = Callable[[Problem, Local, Free], tuple[Point | None, float]]

_FIRST_CUTOFF = 4.0
_NEGLIGIBLE_GAIN = 1e-3  # of half the squared residual: a move of 0.05 standard deviations
_NEGLIGIBLE_SHARE = 2e-3  # of a field's penalty


@dataclass(frozen=True)
class State:
    """How far a fit has come."""

    point: Point
    previous: Unknowns
    history: list[float] = field(default_factory=list)
    converged: bool = False
    stop_reason: str | None = None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def checkpoint(self) -> dict[str, np.ndarray]:
        parts = {"unknown": self.point.unknowns, "previous": self.previous}
        arrays = {f"{part} {n}": np.array(x) for part in parts for n, x in parts[part].items()}
        return arrays | {"history": np.array(self.history)}


def first_state(problem: Problem, checkpoint: Mapping[str, np.ndarray] | None) -> State:
    if checkpoint is None:
        point = problem.first_point(problem.start)
        weighing = problem.weigh(point)
        return State(point, point.unknowns, [weighing.rms(weighing.errors)])
    parts = ("unknown", "previous")
    shapes = {f"{part} {name}": x.shape for part in parts for name, x in problem.start.items()}
    found = {name: np.shape(x) for name, x in checkpoint.items() if name != "history"}
    if found != shapes or np.ndim(checkpoint.get("history")) != 1:
        raise InputError("resume holds the state of another fit; leave it out to start afresh")
    unknowns, previous = (
        {name: np.asarray(checkpoint[f"{part} {name}"], float) for name in problem.start}
        for part in parts
    )
    history = [float(misfit) for misfit in checkpoint["history"]]
    return State(problem.first_point(unknowns), previous, history)


def cutoffs(problem: Problem) -> list[float | None]:
    """The misfit's cutoff at each step before the final ones; None places the measured sides."""
    steps: list[float | None] = [None] if len(problem.start) > len(problem.moduli.fitted) else []
    cutoff = K("K0", 4)
    while problem.moduli.fields and cutoff > K("KEND", np.pi) / max(problem.domain.solid.shape):
        steps.append(cutoff)
        cutoff *= K("KR", 0.5)
    return steps


def advance(problem: Problem, state: State, step: Step) -> State:
    """One step further, with a `stop_reason` if that is the end."""
    early = cutoffs(problem)[state.iterations :]
    placing = bool(early) and early[0] is None
    cutoff = (early[0] or 0.0) if early else 0.0
    objective, _ = problem.objective(state.point, state.previous, cutoff, gauged=not placing)
    local = problem.linearise(objective, state.point)
    point, promised = step(problem, local, _free(problem, local, placing))
    if np.isnan(promised):
        return replace(state, stop_reason="a solve for the derivatives failed")

    misfit, penalty = objective.terms(state.point)
    gain = max(promised, misfit + penalty - sum(objective.terms(point or state.point)))
    negligible = _NEGLIGIBLE_GAIN + (K("TOL", 2e-3) * penalty if problem.moduli.fields else 0)
    weighing = problem.weigh(point or state.point)
    history = [*state.history, weighing.rms(weighing.errors)]
    reached = State(point or state.point, state.point.unknowns, history)
    state.__dict__["dbg"] = (
        f"f{misfit + penalty:.1f} pen{penalty:.1f} q{promised:.3g} df{misfit + penalty - sum(objective.terms(point or state.point)):.3g} a{float(objective.penalty.weight):.2f} sc{np.round(weighing.scatter / weighing.expected, 2)[0]} out{weighing.outliers.sum()}"
    )
    if early:
        return reached
    # A gain far below one standard deviation can be lost in the solver's tolerance.
    if gain < negligible or (point is None and promised < 100 * _NEGLIGIBLE_GAIN):
        return replace(reached, converged=True, stop_reason="further steps would change nothing")
    if point is None:
        return replace(reached, stop_reason="the optimiser found no step that improves the fit")
    return reached


def _free(problem: Problem, local: Local, placing: bool) -> Free:
    """Everything but the moduli that press against a bound, or all of them while `placing`."""
    unknowns, gradient = jax.device_get((local.point.unknowns, local.gradient))
    free = {name: np.ones(x.shape, dtype=bool) for name, x in unknowns.items()}
    for name, modulus in problem.moduli.fitted.items():
        (low, high), x, slope = modulus.bounds, unknowns[name], gradient[name]
        free[name] = ~(placing | (x <= low) & (slope > 0) | (x >= high) & (slope < 0))
    return free
