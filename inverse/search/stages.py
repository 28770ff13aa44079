"""The steps of a fit, and when they stop.

A fit goes through stages. The measured sides are placed first, with the moduli held. Fields then
go from a misfit of strain to one of displacement, as the misfit's cutoff falls. On the way, the
residual shows whether neighbouring points share their errors. That is judged once: weights that
kept following the residual would take whatever is not yet fitted for noise.

Every decision rests on computed values, never on the clock, so all processes of a distributed fit
take the same.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np
import scipy.special

from inverse.errors import InputError
from inverse.model.prediction import Unknowns
from inverse.objective.correlation import excess_noise, inflation
from inverse.objective.data import Weighing
from inverse.objective.derivatives import Objective, Point
from inverse.objective.problem import Local, Problem, Stage
from inverse.search.newton import Free, conjugate_gradients

Step = Callable[[Problem, Local, Free], tuple[Point | None, float]]

_NEGLIGIBLE_GAIN = {"fields": 0.5, "constants": 1e-3}  # 1e-3 is a move of 0.05 deviations
_LONGEST_STAGE = 12  # steps; not for the last stage


@dataclass(frozen=True)
class State:
    """How far a fit has come."""

    point: Point
    previous: Unknowns
    history: list[float]
    excess: np.ndarray  # see `Stage`
    stage: int = 0
    steps_in_stage: int = 0
    converged: bool = False
    stop_reason: str | None = None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def checkpoint(self) -> dict[str, np.ndarray]:
        parts = {"unknown": self.point.unknowns, "previous": self.previous}
        arrays = {f"{part} {n}": np.array(x) for part in parts for n, x in parts[part].items()}
        return arrays | {
            "history": np.array(self.history),
            "excess": self.excess,
            "stage": np.array([self.stage, self.steps_in_stage]),
        }


def first_state(problem: Problem, checkpoint: Mapping[str, np.ndarray] | None) -> State:
    excess = np.ones(len(problem.data.points))
    if checkpoint is None:
        point = problem.first_point(problem.start)
        weighing = problem.weigh(point, Stage(0.0))
        return State(point, point.unknowns, [weighing.rms(weighing.errors)], excess)
    parts = ("unknown", "previous")
    shapes = {f"{part} {name}": x.shape for part in parts for name, x in problem.start.items()}
    found = {name: np.shape(x) for name, x in checkpoint.items() if name != "history"}
    shapes |= {"excess": excess.shape, "stage": (2,)}
    if found != shapes or np.ndim(checkpoint.get("history", 0)) != 1:
        raise InputError("resume holds the state of another fit; leave it out to start afresh")
    unknowns, previous = (
        {name: np.asarray(checkpoint[f"{part} {name}"], float) for name in problem.start}
        for part in parts
    )
    history = [float(misfit) for misfit in checkpoint["history"]]
    stage, steps = map(int, checkpoint["stage"])
    excess = np.asarray(checkpoint["excess"], float)
    return State(problem.first_point(unknowns), previous, history, excess, stage, steps)


def stages(problem: Problem) -> list[Stage]:
    has_measured_sides = len(problem.start) > len(problem.moduli.fitted)
    found = [Stage(np.inf, placing=True)] if has_measured_sides else []
    if not problem.moduli.fields:
        return [*found, Stage(0.0), Stage(0.0, anchored=True)]
    # What the long waves of the moduli get wrong while the misfit is one of strain, a misfit of
    # displacement is too ill-conditioned to mend. So the middle stages must settle.
    for share, cutoff in [(np.inf, 2.0), (np.inf, 1.0), (0.02, 0.5)]:
        found.append(Stage(share, cutoff, scouting=True))
    while found[-1].cutoff / 4 > 2 * np.pi / max(problem.domain.solid.shape):
        found.append(Stage(0.03, cutoff=found[-1].cutoff / 4))
    return [*found, Stage(0.01)]


def last_objective(problem: Problem, state: State) -> tuple[Objective, Weighing]:
    """The objective by which to judge a state as an answer, whatever stage it has reached."""
    stage = Stage(0.0, anchored=stages(problem)[state.stage].anchored, excess=state.excess)
    return problem.objective(state.point, state.previous, stage)


def advance(problem: Problem, state: State, step: Step) -> State:
    """One step further, with a `stop_reason` if that is the end."""
    stage, *later = stages(problem)[state.stage :]
    stage = stage._replace(excess=state.excess)
    if state.iterations == stages(problem)[0].placing:
        problem.check_directions(state.point)
    objective, _ = problem.objective(state.point, state.previous, stage)
    local = problem.linearise(objective, state.point)
    better, promised = step(problem, local, _free(problem, local, stage.placing))
    if np.isnan(promised):
        return replace(state, stop_reason="a solve for the derivatives failed")

    point = better or state.point
    misfit, penalty = objective.terms(point)
    gain = max(promised, sum(objective.terms(state.point)) - misfit - penalty)
    settled = stage.share == np.inf or gain < _NEGLIGIBLE_GAIN[problem.kind] + stage.share * penalty
    weighing = problem.weigh(point, stage._replace(cutoff=0.0))
    history = [*state.history, weighing.rms(weighing.errors)]
    steps = state.steps_in_stage + 1
    reached = State(point, state.point.unknowns, history, state.excess, state.stage, steps)
    if later and not later[0].anchored:
        over = settled or better is None or steps >= _LONGEST_STAGE
        return _next_stage(problem, reached) if over else reached
    # A gain of under half a deviation, or on data all but exact, is lost in the solver's tolerance.
    exact = misfit < 0.01 * np.count_nonzero(problem.data.weights)
    if settled or (better is None and (promised < 0.1 or exact and not problem.moduli.fields)):
        if later and _can_anchor(problem, reached):
            return _next_stage(problem, reached)
        return replace(reached, converged=True, stop_reason="further steps would change little")
    if better is None:
        return replace(reached, stop_reason="the optimiser found no step that improves the fit")
    return reached


def _next_stage(problem: Problem, state: State) -> State:
    plan, index = stages(problem), state.stage + 1
    if plan[state.stage].scouting and not plan[index].scouting:
        weighing = problem.weigh(state.point, plan[state.stage])
        state = replace(state, excess=excess_noise(problem.data, weighing))
    if plan[index].cutoff and not plan[index].scouting:
        weighing = problem.weigh(state.point, plan[index]._replace(excess=state.excess))
        if plan[index].cutoff < problem.least_cutoff(state.point, weighing):
            index = len(plan) - 1
    return replace(state, stage=index, steps_in_stage=0)


def _can_anchor(problem: Problem, state: State) -> bool:
    """A likelihood-ratio test of whether the data hold no motion that the supports rule out.

    Allowing for such a motion can double the error of the constants, so it has to show itself.
    """
    if not problem.data.supported_motions:
        return False
    point = state.point
    objective, weighing = last_objective(problem, state)
    motions = problem.put(problem.data.anchored_motions(weighing.precision))
    rival = replace(objective, misfit=replace(objective.misfit, motions=motions))
    local = problem.linearise(rival, point)
    _, gain = conjugate_gradients(
        local, local.gradient, _free(problem, local, False), 10, 100, 0.01
    )
    residual = np.asarray(objective.residual(point).displacement)
    loss = sum(rival.terms(point)) - gain - sum(objective.terms(point))
    chance = scipy.special.chdtri(problem.data.supported_motions, 0.01)
    return bool(2 * loss < chance * inflation(problem.data, problem.data.weights > 0, residual))


def _free(problem: Problem, local: Local, placing: bool) -> Free:
    """Everything but the moduli that press against a bound, or all of them while `placing`."""
    unknowns, gradient = jax.device_get((local.point.unknowns, local.gradient))
    free = {name: np.ones(x.shape, dtype=bool) for name, x in unknowns.items()}
    for name, modulus in problem.moduli.fitted.items():
        (low, high), x, slope = modulus.bounds, unknowns[name], gradient[name]
        free[name] = ~(placing | (x <= low) & (slope > 0) | (x >= high) & (slope < 0))
    return free
