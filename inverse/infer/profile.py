"""Which constants the data determine. The curvature at the minimum cannot tell.

Displacement goes with compliance, so the cost levels off towards a stiff modulus, however sharply
it curves where noise has put the minimum. So each doubtful modulus is held far to either side, and
the rest is fitted again (a profile likelihood).
"""

from itertools import product

import numpy as np

from inverse import tuning
from inverse.infer.laplace import Laplace
from inverse.infer.newton import Minimiser
from inverse.physics.model import Point
from inverse.physics.unknowns import added

_STEPS = 3


def profiled(laplace: Laplace) -> tuple[np.ndarray, np.ndarray]:
    """The constants' covariance, and whether each is determined."""
    posterior, here = laplace.posterior, laplace.point.unknowns
    constants = laplace.problem.forward.parametrisation.constants
    places = [(name, k) for name, part in constants.items() for k in range(len(part.names))]
    covariance, far = posterior.covariance, tuning.LONGEST_STEP
    if not laplace.problem.forward.law.linear:  # its solves fail so far away, and slowly
        return covariance, levels_off_late(covariance)
    # Moduli whose cost could not rise by the evidence if it levelled off within a tenth of the way.
    moduli = [laplace.problem.forward.law.parameters[name].stiffness for name, _ in places]
    doubtful = np.flatnonzero(2 * tuning.EVIDENCE * np.diag(covariance) * moduli > (far / 10) ** 2)
    determined, moves = np.diag(covariance) < tuning.UNDETERMINED**2, np.zeros(len(places))
    for index, side in product(doubtful, (1, -1)):
        name, k = places[index]
        variance = posterior.responses[index][name][k]
        # What the bar allows beyond the errors that the cost knows of, the evidence must outweigh.
        enough = laplace.value + tuning.EVIDENCE * max(covariance[index, index] / variance, 1)
        if (point := _held(laplace, name, k, side * far, enough)) is not None:
            move = np.array([point.unknowns[n][j] - here[n][j] for n, j in places])
            determined[index] &= abs(move[index]) < far / 2  # a bound may have stopped it
            moves = np.maximum(moves, np.abs(move) * (abs(move[index]) >= far / 2))
    # The others are as uncertain as they were ready to follow.
    extra = np.maximum((moves / 2) ** 2 - np.diag(covariance), 0)
    return covariance + np.diag(extra), determined


def levels_off_late(covariance: np.ndarray) -> np.ndarray:
    """Whether each constant's cost would rise by the evidence before it levels off, a unit away."""
    return 2 * tuning.EVIDENCE * np.diag(covariance) < 1


def _held(laplace: Laplace, name: str, k: int, change: float, enough: float) -> Point | None:
    """A point with one constant changed, whose cost is low `enough`, if one is found."""
    problem, cost, here = laplace.problem, laplace.cost, laplace.point
    one = np.arange(len(here.unknowns[name])) == k
    point = problem.solve(added(here.unknowns, {name: change * one}), here)
    for _ in range(_STEPS):
        if point is None or cost.at(point) < enough:
            break
        near = Laplace(problem, cost, point)
        free = near.free()
        point, promised = Minimiser().step(near, free | {name: free[name] & ~one})
        if near.value - 2 * promised > enough:
            return None
    return point if point is not None and cost.at(point) < enough else None
