"""The steps of a Gauss-Newton fit, and when they stop.

The measured sides are placed first, with the moduli held. The next steps match strain, not
displacement: a large smooth residual would be cheapest to explain by false layers. Then each step
is followed by a new estimate of the levels, until those settle. The last steps lower one fixed
cost.

Every decision rests on computed values, never on the clock, so all processes of a distributed fit
take the same.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.special

from inverse.errors import FitError
from inverse.model.arrays import added
from inverse.objective.cost import Cost
from inverse.objective.levels import Levels
from inverse.objective.posterior import Posterior
from inverse.objective.spectra import EVIDENCE
from inverse.objective.waves import Bands
from inverse.search.calibration import calibrate, first_levels
from inverse.search.gradual import conformed
from inverse.search.newton import newton_step, remaining_gain
from inverse.search.points import Local, check_directions, first_point, linearise, solve, unbound
from inverse.search.state import Stage, State, restored, stored_unknowns

CONVERGED = "further steps would change little"
STUCK = "the optimiser found no step that improves the fit"
USUAL_STEPS, MOST_STEPS = 11, 60

_CUTOFFS = (2.0, 1.0, 0.5)  # radians per point, below which the first steps match strain
_TURNS = range(-2, 4)  # in units of 30°
_LONGEST = {Stage.PLACING: 6, Stage.STRAIN: 8, Stage.CALIBRATING: 4}  # steps
_SETTLED = 0.3  # a gain as a share of the cost, and a change of the levels' logarithms
_NEGLIGIBLE_GAIN = {"fields": 0.5, "constants": 1e-3}  # 1e-3 is a move of 0.05 deviations
_NEGLIGIBLE_SHARE = {"fields": 0.01, "constants": 0.0}  # of the prior's cost


def first_state(posterior: Posterior, checkpoint: Mapping[str, np.ndarray] | None = None) -> State:
    start = posterior.start if checkpoint is None else stored_unknowns(checkpoint, posterior.start)
    point = first_point(posterior.model, start)
    levels = first_levels(posterior, point, _CUTOFFS[0], np.ones_like(posterior.data.weights))
    stage = Stage.PLACING if posterior.model.side_unknowns() else Stage.STRAIN
    state = State(point, point.unknowns, levels, [posterior.misfit(point, levels)], stage)
    return state if checkpoint is None else restored(checkpoint, state)


def newton_steps(posterior: Posterior, state: State) -> Iterator[State]:
    """The state after each step. The last has a `stop_reason`."""
    while state.stop_reason is None:
        yield (state := advance(posterior, state))


def calibrated(posterior: Posterior, state: State | None = None) -> State:
    """The end of a Gauss-Newton fit, for its levels."""
    steps = newton_steps(posterior, state or first_state(posterior))
    (state,) = deque(islice(steps, MOST_STEPS), maxlen=1)
    if state.stage != Stage.FINAL:
        raise FitError(f"the levels of the errors could not be found: {state.stop_reason}")
    return state


def advance(posterior: Posterior, state: State) -> State:
    model, cost = posterior.model, cost_of(posterior, state)
    if state.stage == Stage.STRAIN and not state.steps_in_stage:
        state = _best_angle(posterior, state)
        check_directions(model, state.point)
    local = linearise(model, cost, state.point)
    free = unbound(model, local)
    if state.stage == Stage.PLACING:
        free = {name: mask & (name in model.side_unknowns()) for name, mask in free.items()}
    rough = state.stage == Stage.STRAIN and state.steps_in_stage < len(_CUTOFFS)
    better, promised = newton_step(model, local, free, rough)
    if np.isnan(promised):
        return replace(state, stop_reason="a solve for the derivatives failed")

    point = better or state.point
    misfit, prior = cost.terms(point)
    gain = max(promised, sum(cost.terms(state.point)) - misfit - prior)
    reached = state.moved_to(point, posterior.misfit(point, state.levels))
    if state.stage != Stage.FINAL:
        return _with_new_levels(posterior, reached, local, gain < _SETTLED * (misfit + prior + 1))
    # A gain of under half a deviation, or on data all but exact, is lost in the solver's tolerance.
    exact = misfit < 0.01 * np.count_nonzero(posterior.data.weights) and not model.moduli.fields
    if gain < tolerance(posterior, prior) or (better is None and (promised < 0.1 or exact)):
        if _can_anchor(posterior, reached):
            return replace(reached, levels=state.levels._replace(anchored=np.array(True)))
        return replace(reached, converged=True, stop_reason=CONVERGED)
    return replace(reached, stop_reason=None if better else STUCK)


def cost_of(posterior: Posterior, state: State) -> Cost:
    """A given weight holds only once the levels are known, so that it cannot pass for errors."""
    weight = posterior.weight if state.stage == Stage.FINAL else None
    strength = 1.0 if weight is None else weight / float(state.levels.weight)
    return posterior.cost(state.levels, state.previous, strength)


def tolerance(posterior: Posterior, prior: float) -> float:
    """The gain on offer below which a fit has converged, whatever its optimiser."""
    kind = posterior.model.moduli.kind
    return _NEGLIGIBLE_GAIN[kind] + _NEGLIGIBLE_SHARE[kind] * prior


def _with_new_levels(posterior: Posterior, state: State, local: Local, settled: bool) -> State:
    if state.stage == Stage.PLACING:
        # One step places the sides of a linear model.
        if (
            posterior.model.moduli.finite
            and not settled
            and state.steps_in_stage < _LONGEST[state.stage]
        ):
            return replace(
                state, levels=first_levels(posterior, state.point, _CUTOFFS[0], state.levels.trust)
            )
        state = state.in_stage(Stage.STRAIN)
    if state.stage == Stage.STRAIN:
        steps = state.steps_in_stage
        if steps < len(_CUTOFFS) or not (settled or steps >= _LONGEST[state.stage]):
            cutoff = _CUTOFFS[min(steps, len(_CUTOFFS) - 1)]
            levels = first_levels(posterior, state.point, cutoff, state.levels.trust)
            return replace(state, levels=levels._replace(linearised=state.levels.linearised))
        if _is_linearised(posterior, state):
            return replace(state, levels=state.levels._replace(linearised=np.array(True)))
        state = state.in_stage(Stage.CALIBRATING)
    levels = calibrate(posterior, state.levels, local, state.point)
    over = _alike(posterior, state.levels, levels) or state.steps_in_stage >= _LONGEST[state.stage]
    point = conformed(posterior, state.point, state.levels, levels)
    state = replace(state, point=point, levels=levels)
    return state.in_stage(Stage.FINAL) if over else state


def _alike(posterior: Posterior, before: Levels, after: Levels) -> bool:
    k = Bands(posterior.data.lattice.shape).wavenumbers
    errors = (posterior.spectrum(after, k) / posterior.spectrum(before, k))[posterior.data.measured]
    changes = np.log(errors), np.log(after.gradual[:, :2] / before.gradual[:, :2])
    return all(np.sum(change**2) <= _SETTLED**2 * change.size for change in changes)


def _can_anchor(posterior: Posterior, state: State) -> bool:
    """A likelihood-ratio test of whether the data hold no motion that the supports rule out.

    Allowing for such a motion can double the error of constants, so it has to show itself.
    """
    motions = posterior.data.supported_motions
    if posterior.model.moduli.fields or state.levels.anchored or not motions:
        return False
    held = _least_cost(posterior, state, state.levels._replace(anchored=np.array(True)))
    loose = sum(posterior.cost(state.levels, state.previous).terms(state.point))
    return bool(2 * (held - loose) < scipy.special.chdtri(motions, 0.01))


def _is_linearised(posterior: Posterior, state: State) -> bool:
    """Whether constants explain the data clearly better with their turn left as it was given."""
    moduli = posterior.model.moduli
    if moduli.fields or moduli.finite or state.levels.linearised or not posterior.data.turn.any():
        return False
    choices = state.levels, state.levels._replace(linearised=np.array(True))
    exact, linear = (_least_cost(posterior, state, levels) for levels in choices)
    # The levels are not known yet, so the cost itself is the measure of the errors.
    return bool(exact - linear > 2 * EVIDENCE * linear / np.count_nonzero(posterior.data.weights))


def _best_angle(posterior: Posterior, state: State) -> State:
    """The misfit has false minima in the angle, so the fit starts where a step promises most."""
    if "angle" not in posterior.model.moduli.fitted:
        return state
    unknowns, solver = state.point.unknowns, state.point.solver
    points = (solve(posterior.model, added(unknowns, {"angle": turn}), solver) for turn in _TURNS)
    starts = [replace(state, point=point) for point in points if point is not None]
    return min(starts, key=lambda start: _least_cost(posterior, start, state.levels))


def _least_cost(posterior: Posterior, state: State, levels: Levels) -> float:
    model, cost = posterior.model, posterior.cost(levels, state.previous)
    return sum(cost.terms(state.point)) - remaining_gain(model, linearise(model, cost, state.point))
