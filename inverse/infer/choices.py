"""What no step can find: the scale and the angle to start from, and how the data were moved."""

from dataclasses import replace

import numpy as np
import scipy.special

from inverse import tuning
from inverse.infer.laplace import Laplace
from inverse.infer.state import State
from inverse.physics.unknowns import added
from inverse.stats.likelihood import Likelihood


def scaled_to_forces(state: State) -> State:
    scaled = state.problem.forward.rescaled(state.point)
    return replace(state, point=scaled and state.problem.solve(scaled, state.point) or state.point)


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
    if not (rival := state.problem.noise.held()) or not _can_test(state):
        return None
    held, motions = _with(state, rival[0]), rival[1]
    loss = _least_cost(held) - state.cost().at(state.point)
    return held if 2 * loss < scipy.special.chdtri(motions, 0.01) else None


def linearised(state: State) -> State | None:
    """The state with the data's turn left as it was given, if that explains them clearly better."""
    problem = state.problem
    if not (noise := problem.noise.turned()) or problem.forward.law.finite or not _can_test(state):
        return None
    other = _with(state, noise)
    exact, linear = _least_cost(state), _least_cost(other)
    # The noise is not known yet, so the cost itself is the measure of the errors.
    needed = 2 * tuning.EVIDENCE * linear / np.count_nonzero(noise.data.weights)
    return other if exact - linear > needed else None


def _can_test(state: State) -> bool:
    """A field can take up either answer, and is not solved exactly enough to compare them."""
    return not state.problem.forward.parametrisation.fields


def _with(state: State, noise: Likelihood) -> State:
    return replace(state, problem=replace(state.problem, noise=noise))


def _least_cost(state: State) -> float:
    laplace = Laplace(state.problem, state.cost(), state.point)
    return laplace.value - laplace.remaining_gain()
