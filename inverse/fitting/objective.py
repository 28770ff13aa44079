"""The fit as a function, for an optimiser or a prior of the user's own."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxmac as jm
from inverse.assessment.outcome import make_result
from inverse.assessment.uncertainty import estimate_uncertainty
from inverse.errors import FitError, InputError
from inverse.fitting.setup import Experiments, set_up
from inverse.model.laws import LAWS, Law, material_of
from inverse.model.placement import make_placement
from inverse.result import Result
from inverse.search.optimisers import Loss, Variables, judged, make_loss, uniform_point
from inverse.search.points import solve
from inverse.search.stages import calibrated, cost_of
from inverse.search.state import State

_value = jax.jit(Loss.__call__)
_misfit = jax.jit(Loss.misfit)


class Objective:
    """What a fit minimises, as a fixed and pure function of the unknowns.

    The value is √(1 + 2 cost), where cost = misfit + prior is minus the logarithm of the posterior
    density. The root has the same minimum, and optimisers such as Adam reach it sooner.

    It takes `fit`'s arguments for the specimen, the unknowns and the prior, and needs float64.
    Making one costs about a fit, which finds the levels of noise, model error and prior. A call
    works under `jit`, `grad` and `jvp`, and gives NaN if the solve fails.

    Attributes:
        start: the unknowns of a uniform body: a pytree, scaled so that `optax.adam(0.05)` suits
            any units.
        grid: the `jaxmac.Grid` on whose cells the moduli live.
    """

    start: Variables
    grid: jm.Grid

    def __init__(
        self,
        experiments: Experiments,
        *,
        plane: str | None = None,
        thickness: float = 1.0,
        grid: Any = None,
        solid: Any = None,
        E: Any = None,
        nu: Any = None,
        lam: Any = None,
        mu: Any = None,
        regions: Any = None,
        known: Mapping[str, Mapping[str, float]] | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        regulariser: str = "tv",
        weight: float | None = None,
        law: str = "isotropic",
        E1: Any = None,
        E2: Any = None,
        G12: Any = None,
        nu12: Any = None,
        angle: Any = None,
    ) -> None:
        if jax.numpy.result_type(float) != np.float64:
            raise InputError(
                'an Objective needs float64; first call jax.config.update("jax_enable_x64", True)'
            )
        self._started = time.perf_counter()
        self._setup = set_up(
            experiments,
            make_placement(None, "space"),
            {"E": E, "nu": nu, "lam": lam, "mu": mu}
            | {"E1": E1, "E2": E2, "G12": G12, "nu12": nu12, "angle": angle},
            law=law,
            plane=plane,
            thickness=thickness,
            grid=grid,
            solid=solid,
            regions=regions,
            known=known,
            bounds=bounds,
            regulariser=regulariser,
            weight=weight,
        )
        posterior = self._setup.posterior
        fitted = calibrated(posterior)
        origin = uniform_point(posterior, fitted)
        self._loss = make_loss(posterior, fitted, origin)
        self._state = fitted.restarted_at(origin, posterior.misfit(origin, fitted.levels))
        self._cost, self._solver = cost_of(posterior, fitted), fitted.point.solver
        self.start, self.grid = self._loss.zeros(), self._loss.model.grid

    def __call__(self, unknowns: Variables) -> Array:
        return _value(self._loss, self._checked(unknowns))

    def material(self, unknowns: Variables) -> Law:
        """The material that the unknowns stand for, of the objective's law."""
        moduli = self._loss.model.moduli
        own = moduli.own(self._loss.unknowns(self._checked(unknowns)))
        return material_of(moduli.law, moduli.plane, own)

    def misfit(self, material: Law) -> Array:
        """The data's part of the cost, for any material on `grid`: add a prior of your own.

        The measured sides stay where the data put them. Unless a force sets the scale, every
        multiple of a material has the same misfit.
        """
        moduli = self._loss.model.moduli
        if not isinstance(material, kind := LAWS[moduli.law]):
            raise InputError(
                f"misfit takes a jaxmac.{kind.__name__}, such as objective.material(unknowns)"
            )
        plane = getattr(getattr(material, "moduli", material), "plane", "stress")
        if (plane == "stress") != (moduli.plane == "stress"):
            raise InputError(f"the material must have the objective's plane, {moduli.plane!r}")
        return _misfit(self._loss, material)

    def result(self, unknowns: Variables) -> Result:
        """The maps with their error bars and warnings; `converged` only at the minimum."""
        posterior, loss = self._setup.posterior, self._loss
        point = solve(posterior.model, loss.unknowns(self._checked(unknowns)), self._solver)
        if point is None:
            raise FitError("the solve fails for these unknowns; take smaller steps")
        state: State = self._state.moved_to(point, posterior.misfit(point, self._state.levels))
        state, gain = judged(posterior, state, self._cost)
        reason = state.stop_reason or f"the cost can still fall by {gain:.3g} or more"
        return make_result(
            posterior,
            self._setup.reduced,
            replace(state, stop_reason=reason),
            estimate_uncertainty(posterior.model, self._cost, point),
            self._setup.settings | {"optimiser": "the user's own"},
            self._started,
        )

    def _checked(self, unknowns: Variables) -> Variables:
        shapes = lambda tree: (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree))))
        if shapes(unknowns) != shapes(self.start):
            raise InputError("the unknowns must have the structure and shapes of objective.start")
        return unknowns
