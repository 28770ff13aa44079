"""What no step can find: the scale and the angle to start from, and how the data were moved."""

from dataclasses import replace

import numpy as np
import scipy.special

from inverse import tuning
from inverse.errors import InputError
from inverse.infer.laplace import Laplace
from inverse.infer.state import State
from inverse.physics.unknowns import added


def scaled_to_forces(state: State) -> State:
    """With the stiffness under which the placed boundary gives forces of the size that was read."""
    problem, point = state.problem, state.point
    loading = problem.forward.loading
    leads = np.array([reading.leads for reading in loading.readings], bool) & (loading.forces != 0)
    read, felt = loading.forces * leads, problem.forward.forces(point.prediction) * leads
    if not felt.any():
        return state
    factor = float(np.linalg.norm(read) / np.linalg.norm(felt))
    for reading, force, product in zip(loading.readings, read, factor * felt * read):
        if product < -0.2 * force**2:
            raise InputError(
                f"{reading.name} in experiment {reading.experiment + 1} opposes the displacement. "
                f"Check its sign: it is the force on the body, positive along +{reading.name[1]}"
            )
    if not problem.scalable:
        return state
    scaled = problem.forward.parametrisation.scaled(point.unknowns, factor)
    return replace(state, point=problem.solve(scaled, point) or point)


def best_start(state: State) -> State:
    """The misfit has false minima in an angle, so the fit starts where a step promises most."""
    problem, here = state.problem, state.point
    parameters = problem.forward.law.parameters
    moves = [{name: step} for name in problem.bounds for step in parameters[name].restarts]
    points = (problem.solve(added(here.unknowns, move), here) for move in moves)
    others = [replace(state, point=point) for point in points if point is not None]
    return min(state, *others, key=_least_cost) if others else state


def anchored(state: State) -> State | None:
    """The state without the motion that the supports rule out, unless a test at 1 % finds some.

    Allowing for such a motion can double the error of constants, so it has to show itself.
    """
    motions = state.problem.static and state.problem.data.supported_motions
    if not motions or state.problem.noise.anchored or not _can_test(state):
        return None
    held = _with(state, anchored=True)
    loss = _least_cost(held) - state.cost().at(state.point)
    return held if 2 * loss < scipy.special.chdtri(motions, 0.01) else None


def linearised(state: State) -> State | None:
    """The state with the data's turn left as it was given, if that explains them clearly better."""
    problem = state.problem
    finite = problem.forward.law.finite
    if not problem.data.turn.any() or problem.noise.linearised or finite or not _can_test(state):
        return None
    other = _with(state, linearised=True)
    exact, linear = _least_cost(state), _least_cost(other)
    # The noise is not known yet, so the cost itself is the measure of the errors.
    needed = 2 * tuning.EVIDENCE * linear / np.count_nonzero(problem.data.weights)
    return other if exact - linear > needed else None


def _can_test(state: State) -> bool:
    """A field can take up either answer, and is not solved exactly enough to compare them."""
    return not state.problem.forward.parametrisation.fields


def _with(state: State, anchored: bool = False, linearised: bool = False) -> State:
    noise = state.problem.noise
    noise = replace(noise, anchored=anchored, linearised=noise.linearised or linearised)
    return replace(state, problem=replace(state.problem, noise=noise))


def _least_cost(state: State) -> float:
    laplace = Laplace(state.problem, state.cost(), state.point)
    return laplace.cost.at(state.point) - laplace.remaining_gain()
