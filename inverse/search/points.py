"""Solving the model at given unknowns, and the quadratic model of a cost around such a point."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

import jaxmac as jm
from inverse.data.sides import AXES
from inverse.errors import FitError, InputError
from inverse.model.arrays import Unknowns, added, dot
from inverse.model.prediction import Model
from inverse.objective.cost import Cost, Probe
from inverse.objective.prior import Root
from inverse.search.preconditioner import Preconditioner, learn, make_bases
from inverse.solvers.colouring import NotLocal
from inverse.solvers.direct import Direct, suits
from inverse.solvers.iterative import Iterative
from inverse.solvers.point import Point, Solver

PROBES = 4
_ROUGHNESS = 0.005  # the error that the curvature may have; at 0.02, error bars begin to shrink


class Local(NamedTuple):
    """The quadratic model of a cost around a point."""

    cost: Cost
    point: Point
    gradient: Unknowns
    root: Root
    probes: list[Probe]
    preconditioner: Preconditioner
    rough: Point  # the same point, with the quickest derivatives that will do for the curvature

    def prior_curvature(self, change: Unknowns) -> Unknowns:
        return self.root.transposed(self.root(change))

    def curvature(self, change: Unknowns) -> Unknowns:
        """The Gauss-Newton approximation of the Hessian, applied to a change."""
        moved = self.cost.push(self.rough, change)
        return self.cost.pull(self.rough, moved, self.prior_curvature(change))


def first_point(model: Model, unknowns: Unknowns) -> Point:
    """The direct solver needs loads in exact balance, and equations that are all local."""
    if suits(model):
        with suppress(NotLocal):
            if point := solve(model, unknowns, Direct.at_rest(model, unknowns)):
                return point
        _explain_failure(model, unknowns)
    if point := solve(model, unknowns, Iterative.at_rest(model, unknowns)):
        return point
    _explain_failure(model, unknowns)
    raise FitError("the first solve failed; check the grid, the holes and the boundary")


def _explain_failure(model: Model, unknowns: Unknowns) -> None:
    try:
        model.explain_failure(unknowns)
    except ValueError as error:
        raise InputError(f"the boundary conditions cannot be met: {error}") from None
    except jm.SolveError as error:
        raise FitError(f"the first solve failed: {error}") from None


def solve(model: Model, unknowns: Unknowns, start: Solver) -> Point | None:
    """The model at the nearest unknowns within the bounds, or None if the solve fails."""
    unknowns = {name: np.asarray(x) for name, x in unknowns.items()}
    return start.solve(
        model, unknowns | {n: np.clip(unknowns[n], *b) for n, b in model.bounds.items()}
    )


def linearise(model: Model, cost: Cost, point: Point) -> Local:
    point = point.differentiable(model)
    root = cost.prior.root(point.unknowns)
    probes = [cost.probe(point, root, seed) for seed in range(PROBES)]
    shapes = tuple((name, x.shape) for name, x in point.unknowns.items())
    bases = make_bases(shapes, tuple(model.moduli.fields))
    blocks = learn(bases, [probe.gradient for probe in probes])
    local = Local(cost, point, cost.gradient(point), root, probes, blocks, point)
    rougher = (point._replace(solver=s) for s in point.solver.rougher(model, point.unknowns))
    return local._replace(rough=next((p for p in rougher if _will_do(local, p)), point))


def _will_do(local: Local, rough: Point) -> bool:
    """A residual says little about a solve's error, so a probe is solved again and compared."""
    probe = local.probes[0]
    error = added(local.cost.pull(rough, probe.noise, probe.from_prior), probe.gradient, -1)
    wrong, whole = (dot(x, local.preconditioner(x)) for x in (error, probe.gradient))
    return wrong < _ROUGHNESS**2 * whole


def unbound(model: Model, local: Local) -> dict[str, np.ndarray]:
    """Per unknown, whether it may move: all may, but those that press against a bound."""
    unknowns, gradient = local.point.unknowns, local.gradient
    free = {name: np.ones(x.shape, dtype=bool) for name, x in unknowns.items()}
    for name, (low, high) in model.bounds.items():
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
