"""Solving the model at given unknowns, and the quadratic model of a cost around such a point."""

from typing import NamedTuple

import jax
import numpy as np

import jaxmac as jm
from inverse.data.sides import AXES
from inverse.errors import FitError, InputError
from inverse.model.prediction import Guess, Model, Unknowns
from inverse.objective.cost import Cost, Point, Probe, compile_ahead, evaluate
from inverse.search.preconditioner import Preconditioner, learn, make_bases

_VALUE_TOLERANCES = (1e-8, 1e-6)  # round-off can keep a slender body from the first
_DERIVATIVE_TOLERANCE = {"fields": 1e-3, "constants": 1e-6}
_PROBES = 4


class Local(NamedTuple):
    """The quadratic model of a cost around a point."""

    cost: Cost
    point: Point
    gradient: Unknowns
    probes: list[Probe]
    preconditioner: Preconditioner


def first_point(model: Model, unknowns: Unknowns) -> Point:
    guesses = model.placement.put(model.at_rest())
    compile_ahead(model, model.placement.put(unknowns), guesses)
    point = solve(model, unknowns, guesses)
    if point is None:
        try:  # again, for the solver's own account of the cause
            model.explain_failure(unknowns)
        except ValueError as error:
            raise InputError(f"the boundary conditions cannot be met: {error}") from None
        except jm.SolveError as error:
            raise FitError(f"the first solve failed: {error}") from None
        raise FitError("the first solve failed; check the grid, the holes and the boundary")
    return point


def solve(model: Model, unknowns: Unknowns, guesses: list[Guess]) -> Point | None:
    """The model at the nearest unknowns within the bounds, or None if the solve fails."""
    bounded = {n: np.clip(np.asarray(unknowns[n]), *np.asarray(b)) for n, b in model.bounds.items()}
    for rtol in _VALUE_TOLERANCES:
        point = evaluate(model, model.placement.put(unknowns | bounded), guesses, np.array(rtol))
        if np.isfinite(point.prediction.displacement).all():
            return point
    return None


def linearise(model: Model, cost: Cost, point: Point) -> Local:
    # The same program again: it finds its guess good enough, and returns a looser derivative.
    rtol = np.array(_DERIVATIVE_TOLERANCE[model.moduli.kind])
    loose = evaluate(model, point.unknowns, point.solutions, rtol)
    point = point._replace(derivative=loose.derivative)
    probes = [cost.probe(point, seed) for seed in range(_PROBES)]
    shapes = tuple((name, x.shape) for name, x in point.unknowns.items())
    bases = model.placement.put(make_bases(shapes, tuple(model.moduli.fields)))
    blocks = learn(bases, [probe.gradient for probe in probes])
    return Local(cost, point, cost.gradient(point), probes, blocks)


def unbound(model: Model, local: Local) -> dict[str, np.ndarray]:
    """Per unknown, whether it may move: all may, but those that press against a bound."""
    unknowns, gradient = jax.device_get((local.point.unknowns, local.gradient))
    free = {name: np.ones(x.shape, dtype=bool) for name, x in unknowns.items()}
    for name, (low, high) in jax.device_get(model.bounds).items():
        x, slope = unknowns[name], gradient[name]
        free[name] = ~((x <= low) & (slope > 0) | (x >= high) & (slope < 0))
    return free


def check_directions(model: Model, point: Point) -> None:
    """Refuse a normal force that opposes the motion, which no stiffness could reconcile."""
    errors, forces = model.force_errors(point.prediction), np.asarray(model.forces)
    for (n, side, component), error, force in zip(model.readings, errors, forces):
        if AXES[component] == side[0] and error * np.sign(force) < -1.2:
            raise InputError(
                f"f{side[0]} on {side} in experiment {n + 1} opposes the displacement. Check "
                f"its sign: it is the force on the body, positive along +{side[0]}"
            )
