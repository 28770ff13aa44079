"""Everything that stays the same during a fit, and the objective of each of its steps."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import jaxmac as jm
from inverse.errors import FitError, InputError
from inverse.model.domain import Domain
from inverse.model.prediction import Guess, Model, Unknowns
from inverse.objective.data import Data, Weighing
from inverse.objective.derivatives import Objective, Point, compile_ahead, evaluate
from inverse.objective.misfit import Misfit, make_blur, make_high_pass
from inverse.objective.preconditioner import Preconditioner, learn, make_basis
from inverse.objective.regularisers import automatic_weight, make_penalty
from inverse.sides import AXES

# A grid cannot follow an edge within a cell: the error of the displacement there, in units of
# strain × spacing. Constants have no edges to overfit, so they only need a floor above zero.
_MODEL_ERROR = {"fields": 0.03, "constants": 1e-4}
# Nor is any specimen linear, isotropic and of the given Poisson's ratio to better than this share
# of its strain. Over a long way that adds up to far more than the noise.
_STRAIN_ERROR = 0.01
_GAUGE_TOLERANCE = 1e-3
_VALUE_TOLERANCES = (1e-8, 1e-6)  # round-off can keep a slender body from the first
_DERIVATIVE_TOLERANCE = {"fields": 1e-3, "constants": 1e-6}
_PROBES = 3


class Stage(NamedTuple):
    """A part of a fit. It ends when a step gains less than `share` of the penalty."""

    share: float
    cutoff: float = 0.0  # of the misfit's high pass
    placing: bool = False  # only the measured sides move
    anchored: bool = False  # the supports are trusted to rule rigid motion out
    scouting: bool = False  # the automatic weight holds, so that the residual shows the noise
    excess: Any = 1.0  # per experiment: the factor on its noise that stands for shared errors


class Local(NamedTuple):
    """The quadratic model of an objective around a point."""

    objective: Objective
    point: Point
    gradient: Unknowns
    preconditioner: Preconditioner


class Problem:
    """The model, the data and the penalty. A `weight` of None is chosen at each step."""

    def __init__(
        self,
        domain: Domain,
        data: Data,
        model: Model,
        stiffness: float,
        regulariser: str,
        weight: float | None,
    ) -> None:
        self.domain, self.data, self.weight = domain, data, weight
        self.put = model.placement.put
        self.moduli = moduli = model.moduli
        self.kind = "fields" if moduli.fields else "constants"
        self.start = {name: m.start(stiffness) for name, m in moduli.fitted.items()}
        self.start |= model.side_unknowns()
        cells = [np.ravel_multi_index(domain.cell_of(p), domain.solid.shape) for p in data.points]
        self.model, self._penalty, self._bases, self._blur = self.put(
            (
                model,
                make_penalty(regulariser, domain, moduli, self.start),
                {
                    name: make_basis(x.shape, name in moduli.fields)
                    for name, x in self.start.items()
                },
                make_blur(domain.solid.shape, np.stack(cells)) if moduli.fields else None,
            )
        )

    def first_point(self, unknowns: Unknowns) -> Point:
        guesses = self.put(self.model.at_rest())
        compile_ahead(self.model, self.put(unknowns), guesses)
        point = self.solve(unknowns, guesses)
        if point is None:
            try:  # again, for the solver's own account of the cause
                self.model.explain_failure(unknowns)
            except ValueError as error:
                raise InputError(f"the boundary conditions cannot be met: {error}") from None
            except jm.SolveError as error:
                raise FitError(f"the first solve failed: {error}") from None
            raise FitError("the first solve failed; check the grid, the holes and the boundary")
        return point

    def solve(self, unknowns: Unknowns, guesses: list[Guess]) -> Point | None:
        """The model at the nearest unknowns within the bounds, or None if the solve fails."""
        bounded = {
            n: np.clip(np.asarray(unknowns[n]), *m.bounds) for n, m in self.moduli.fitted.items()
        }
        for rtol in _VALUE_TOLERANCES:
            point = evaluate(self.model, self.put(unknowns | bounded), guesses, np.array(rtol))
            if np.isfinite(point.prediction.displacement).all():
                return point
        return None

    def check_directions(self, point: Point) -> None:
        """Refuse a normal force that opposes the motion, which no stiffness could reconcile."""
        errors, forces = np.asarray(point.prediction.gauges), np.asarray(self.model.forces)
        for (n, side, component), error, force in zip(self.model.readings, errors, forces):
            if AXES[component] == side[0] and error * np.sign(force) < -1.2:
                raise InputError(
                    f"f{side[0]} on {side} in experiment {n + 1} opposes the displacement. Check "
                    f"its sign: it is the force on the body, positive along +{side[0]}"
                )

    def mean_strain(self, point: Point) -> np.ndarray:
        """Per experiment; the data's own while the model is still at rest."""
        strain = np.asarray(point.strain)[:, self.domain.solid].mean(axis=1)
        return np.where(strain > 0, strain, self.data.strain)

    def weigh(self, point: Point, stage: Stage) -> Weighing:
        # Points in one cell share the model's error, so it does not average out among them.
        crowding = np.maximum(self.data.inside.sum(axis=1) / self.domain.solid.sum(), 1)
        floor = _MODEL_ERROR[self.kind] * self.domain.spacing * self.mean_strain(point)
        predicted = np.asarray(point.prediction.displacement)
        return self.data.weigh(
            predicted, floor * np.sqrt(crowding), stage.excess, stage.cutoff > 0, stage.anchored
        )

    def objective(
        self, point: Point, previous: Unknowns, stage: Stage
    ) -> tuple[Objective, Weighing]:
        """The objective with the weights that suit this point."""
        weighing = self.weigh(point, stage)
        information = self._information(point, weighing)
        automatic = automatic_weight(information, len(self.domain.nodes))
        weight = automatic if stage.scouting or self.weight is None else self.weight
        cutoff = np.array(max(stage.cutoff, self.least_cutoff(point, weighing)))
        high_pass = self._blur and make_high_pass(
            self._blur, *self.put((weighing.precision, cutoff))
        )
        precision = np.array(0.0 if stage.placing else 1 / _GAUGE_TOLERANCE)
        misfit = Misfit(
            self.data.displacement, weighing.precision, weighing.motions, high_pass, precision
        )
        penalty = replace(self._penalty, weight=np.array(weight), previous=previous)
        return self.put(Objective(misfit, penalty)), weighing

    def least_cutoff(self, point: Point, weighing: Weighing) -> float:
        """The wavenumber below which the model's error of strain outweighs the noise."""
        return _STRAIN_ERROR * np.sqrt(
            self._information(point, weighing) / self.data.measured.sum()
        )

    def _information(self, point: Point, weighing: Weighing) -> float:
        """Σ (strain × spacing / noise)² over the values in an average cell."""
        signal = self.domain.spacing * self.mean_strain(point)[:, None, None]
        return float(np.sum((signal * weighing.precision) ** 2) / self.domain.solid.sum())

    def linearise(self, objective: Objective, point: Point) -> Local:
        # The same program again: it finds its guess good enough, and returns a looser derivative.
        rtol = np.array(_DERIVATIVE_TOLERANCE[self.kind])
        loose = evaluate(self.model, point.unknowns, point.solutions, rtol)
        point = point._replace(derivative=loose.derivative)
        probes = [objective.probe(point, seed) for seed in range(_PROBES)]
        return Local(objective, point, objective.gradient(point), learn(self._bases, probes))
