"""The one loop of a fit, whatever its minimiser, and the rule by which it stops.

The boundary is placed first, with the moduli held. The next steps match strain, not displacement:
a large smooth residual would be cheapest to explain by false layers. Then each step is followed by
a new estimate of the hyperparameters, until those settle. The last steps lower one fixed cost.

Every decision rests on computed values, never on the clock, so all processes of a distributed fit
take the same.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from inverse import tuning
from inverse.infer import choices
from inverse.infer.guesses import placed
from inverse.infer.laplace import Laplace
from inverse.infer.newton import Minimiser
from inverse.infer.state import Stage, State, restored, stored_unknowns
from inverse.infer.threads import Threads
from inverse.physics.model import Point
from inverse.physics.unknowns import Unknowns
from inverse.stats.gradual import Evidence
from inverse.stats.problem import Problem

MOST_STEPS = 60
CONVERGED = "further steps would change little"
STUCK = "the optimiser found no step that improves the fit"
_HALF_A_DEVIATION = 0.1  # a gain that may be lost in the solver's tolerance
_STILL = 1e-3  # a step in a parameter's coordinate


def first_state(
    problem: Problem, minimiser: Minimiser, checkpoint: Mapping[str, np.ndarray] | None = None
) -> State:
    start = minimiser.start(problem) if checkpoint is None else stored_unknowns(checkpoint, problem)
    point = _first_point(problem, start)
    if checkpoint is None and problem.motions and problem.forward.law.finite:
        # A linear step from rest would bend the boundary so far that few solves succeed.
        point = problem.solve(placed(problem), point) or point
    state = State(problem, point, [problem.noise.rms(point)], Stage.PLACING)
    if checkpoint is not None:
        state = restored(checkpoint, state)
    return state if problem.motions or state.stage else _placed(state)


def _first_point(problem: Problem, start: Unknowns) -> Point:
    """Two threads compile its derivatives. A small fit's need not wait for its solve."""
    solved = cache(lambda: problem.first_point(start))
    small = problem.effort > 1 and not problem.forward.placement.devices
    like = problem.forward.blank(start) if small else solved()
    calls: list[Callable] = [
        solved,
        lambda: problem.cost().near(like).gradients(like),
        lambda: like.derivative(start),
    ]
    return Threads(problem).map(lambda call: call(), calls)[0]


def advance(state: State, minimiser: Minimiser) -> State:
    """The state after one more step. The last has a `stop_reason`."""
    problem, cost, stage = state.problem, state.cost(), state.stage
    laplace = problem.approximation(problem, cost, state.point, state.subspace)
    free = laplace.free()
    if stage == Stage.PLACING:
        free = {name: mask & (name in problem.motions) for name, mask in free.items()}
    better, promised = minimiser.step(laplace, free)
    if np.isnan(promised):
        return replace(state, stop_reason="a solve for the derivatives failed")

    reached = state.moved_to(better or state.point)
    value, steps = cost.at(reached.point), reached.steps_in_stage
    gained, little = laplace.value - value, tuning.SETTLED * (value + 1)
    overdue = steps >= tuning.LONGEST_STAGE
    if stage == Stage.PLACING:  # one step does for a linear model: it gains what it promised
        reached = _coarse(reached, tuning.CUTOFFS[0])
        return _placed(reached) if abs(promised - gained) < little or overdue else reached
    if stage == Stage.STRAIN:
        if steps < len(tuning.CUTOFFS) or not (max(promised, gained) < little or overdue):
            return _coarse(reached, tuning.CUTOFFS[min(steps, len(tuning.CUTOFFS) - 1)])
        if turned := choices.linearised(reached):
            return turned
        return _calibrated(reached.in_stage(Stage.CALIBRATING), laplace)
    if stage == Stage.CALIBRATING:
        return _calibrated(reached, laplace)
    lost = better is None and promised < _HALF_A_DEVIATION
    rests = better is not None and _moduli_rest(state, reached, promised)
    if has_converged(problem, max(promised, gained)) or lost or rests:
        return choices.anchored(reached) or replace(reached, converged=True, stop_reason=CONVERGED)
    return replace(reached, stop_reason=None if better else STUCK, subspace=laplace.known_subspace)


def has_converged(problem: Problem, gain: float) -> bool:
    """Whether the gain on offer is negligible."""
    count = sum(problem.start[name].size for name in (*problem.bounds, *problem.motions))
    return gain < tuning.CONVERGED * count


def windowed(state: State, minimiser: Minimiser, first: Problem) -> State | None:
    """A new start on the `first` problem, if the signal proves to be smoothed as the noise is.

    The proof is a lower cost, within as many steps as promise to reach it. The map has by then
    spread each edge over several steps, which its prior would not merge again.
    """
    if (forward := state.problem.forward.windowed(state.problem.noise)) is None:
        return None
    problem = replace(state.problem, forward=forward)
    if (point := problem.solve(state.point.unknowns, state.point)) is None:
        return None
    cost = lambda each: each.cost().at(each.point) + each.problem.noise.normaliser()
    other, target = State(problem, point, state.history, Stage.CALIBRATING), cost(state)
    gap = cost(other) - target
    if gap < 2 * np.sqrt(2 * state.cost().at(state.point)):  # within the cost's own scatter
        return None  # the map has no detail that a window would blur
    while not other.stop_reason:
        other = advance(other, minimiser)
        before, gap = gap, cost(other) - target
        if gap < 0 or gap > 2 * (before - gap):
            break
    if gap >= 0:
        return None
    return replace(first_state(replace(first, forward=forward), minimiser), history=state.history)


def _moduli_rest(before: State, after: State, promised: float) -> bool:
    """Whether nine in ten hardly moved, beside the error that the model's own leaves them.

    Cells that stand in for a slip would creep on, and so would the unseen boundary of a rubber.
    """
    problem, old, new = before.problem, before.point.unknowns, after.point.unknowns
    moved = max(np.quantile(np.abs(new[n] - old[n]), 0.9, method="higher") for n in problem.bounds)
    within = 2 * promised < sum(old[name].size for name in problem.motions)  # a deviation each
    least = _STILL * (within and not problem.forward.law.linear)
    return moved < max(
        np.sqrt(2 * tuning.CONVERGED) * problem.noise.unexplained(after.point), least
    )


def _placed(state: State) -> State:
    return choices.best_start(choices.scaled_to_forces(state.in_stage(Stage.STRAIN)))


def _coarse(state: State, cutoff: float) -> State:
    problem = state.problem
    return replace(state, problem=problem.with_noise(problem.noise.coarse(state.point, cutoff)))


def _calibrated(state: State, laplace: Laplace) -> State:
    """With better hyperparameters, from the point that a step on `laplace` has reached."""
    before, point, probe = state.problem, state.point, laplace.probes[0]
    residual = laplace.cost.near(point).residual
    # The prior shrinks edges, and what that leaves would pass for the model's error. It is what a
    # second fit, to the residual, takes away.
    drawn = laplace.refitted(probe.residual, probe.from_prior)
    left = [x.displacement for x in laplace.threads.map(laplace.refitted, (residual, drawn))]
    noise, prior = before.noise.calibrated(point, *left), before.prior
    steps = (point.unknowns[name] - laplace.point.unknowns[name] for name in prior.edges)
    linear = all(step.std() < tuning.SETTLED for step in steps)
    if linear and not noise.errs_more_than(before.noise):
        # Even after a short step, the true gradient would show little but the model's curvature.
        gradient = laplace.data_gradient_at(point.unknowns)
        probes = [each.from_data for each in laplace.probes]
        prior = prior.calibrated(Evidence(point.unknowns, gradient, probes, noise.doubt()))
    after = replace(before, prior=prior).with_noise(noise)
    over = linear and _alike(before, after) or state.steps_in_stage + 2 >= tuning.LONGEST_STAGE
    return replace(state.in_stage(Stage.FINAL) if over else state, problem=after)


def _alike(before: Problem, after: Problem) -> bool:
    old, new = ((p.noise.variances(), p.prior.stored()["gradual"][:, :2]) for p in (before, after))
    changes = [np.log(a / b) for a, b in zip(old, new)]
    flat = zip(before.prior.flatness.values(), after.prior.flatness.values())
    changes += [np.log1p(a) - np.log1p(b) for a, b in flat]
    return all(np.sum(change**2) <= tuning.SETTLED**2 * change.size for change in changes)
