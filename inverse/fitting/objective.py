"""The fit as a function, for an optimiser or a prior of the user's own."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

import jaxmac as jm
from inverse import tuning
from inverse.assessment.outcome import make_result
from inverse.assessment.uncertainty import estimate_uncertainty
from inverse.errors import FitError, InputError
from inverse.fitting.setup import Experiments, part, set_up
from inverse.infer import minimise
from inverse.infer.descent import Loss, Variables
from inverse.infer.guesses import placed, rough_whitening
from inverse.infer.laplace import Laplace
from inverse.infer.newton import Minimiser
from inverse.infer.state import Stage, State
from inverse.physics.laws import Material
from inverse.physics.unknowns import Unknowns
from inverse.result import Result
from inverse.stats.problem import Problem

_PLACED = 0.05  # the unit of the boundary's motion beside the others', as it starts in place
_CONTRAST = 1.0  # in its coordinate, that a parameter may have before any fit

_value = jax.jit(lambda loss, variables: jnp.sqrt(1 + 2 * loss(variables)))
_misfit = jax.jit(Loss.misfit)


class Objective:
    """What a fit minimises, as a fixed and pure function of the unknowns.

    The value is √(1 + 2 cost), where cost = misfit + prior is minus the logarithm of the posterior
    density. The root has the same minimum. The cost's own gradient falls so far that Adam, which
    remembers the first ones, would stall.

    It takes `fit`'s arguments for the specimen, the unknowns and the prior, and needs float64.
    Making one costs about a fit, which finds the hyperparameters of noise and prior. With
    `calibrate=False` they are taken from the data alone, and nothing is solved. A call works under
    `jit`, `grad` and `jvp`, and gives NaN if the solve fails.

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
        law: str | Callable[..., Any] = "isotropic",
        E1: Any = None,
        E2: Any = None,
        G12: Any = None,
        nu12: Any = None,
        angle: Any = None,
        parameters: Mapping[str, Any] | None = None,
        start: Mapping[str, float] | None = None,
        prior: Callable[[dict[str, Any]], Any] | None = None,
        parts: Sequence[type] = (),
        outline: Any = None,
        holes: Sequence[Any] | None = None,
        cracks: Sequence[Any] | None = None,
        calibrate: bool = True,
        **named: Any,
    ) -> None:
        arguments = {k: v for k, v in locals().items() if k not in ("self", "calibrate", "named")}
        if jax.numpy.result_type(float) != np.float64:
            raise InputError(
                'an Objective needs float64; first call jax.config.update("jax_enable_x64", True)'
            )
        self._started = time.perf_counter()
        with threadpool_limits(1):
            problem = set_up(**arguments, **named, cutoff=tuning.CUTOFFS[0 if calibrate else -1])
            if not problem.static:
                raise InputError(
                    "an Objective is for static data; fit waves with inverse.fit, or write a loss "
                    "around jaxmac.solve(..., frequency=)"
                )
            made = _calibrated(problem, part(parts, Minimiser)()) if calibrate else _plain(problem)
        self._problem, self._loss = made[0], jax.device_put(made[1])
        self.start, self.grid = self._loss.zeros(), self._loss.forward.grid

    def __call__(self, unknowns: Variables) -> Array:
        return _value(self._loss, self._checked(unknowns))

    def material(self, unknowns: Variables) -> Material:
        """The material that the unknowns stand for, of the objective's law."""
        parametrisation = self._loss.forward.parametrisation
        values = parametrisation.values(self._loss.unknowns(self._checked(unknowns)))
        return parametrisation.law.material(values)

    def misfit(self, material: Material) -> Array:
        """The data's part of the cost, for any material on `grid`: add a prior of your own.

        The measured sides stay where the data put them. Unless a force sets the scale, every
        multiple of a material has the same misfit.
        """
        law = self._loss.forward.law
        if law.values_of(material) is None:
            kind = type(jax.eval_shape(self.material, self.start)).__name__
            raise InputError(f"misfit takes a jaxmac.{kind}, such as objective.material(unknowns)")
        plane = getattr(getattr(material, "moduli", material), "plane", "stress")
        if (plane == "stress") != (law.plane == "stress"):
            raise InputError(f"the material must have the objective's plane, {law.plane!r}")
        return _misfit(self._loss, material)

    def result(self, unknowns: Variables) -> Result:
        """The maps with their error bars and warnings; `converged` only at the minimum."""
        problem, origin = self._problem, jax.device_get(self._loss.origin)
        first = problem.first_point(origin)
        point = problem.solve(self._loss.unknowns(self._checked(unknowns)), first)
        if point is None:
            raise FitError("the solve fails for these unknowns; take smaller steps")
        state = State(problem, point, [problem.rms(first)], Stage.FINAL)
        gain = Laplace(problem, state.cost(), point).remaining_gain()
        converged = minimise.has_converged(problem, gain)
        reason = (
            minimise.CONVERGED if converged else f"the cost can still fall by {gain:.3g} or more"
        )
        state = replace(state.moved_to(point), converged=converged, stop_reason=reason)
        settings = {"optimiser": "the user's own"}
        return make_result(state, estimate_uncertainty(state), settings, self._started)

    def _checked(self, unknowns: Variables) -> Variables:
        shapes = lambda tree: (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree))))
        if shapes(unknowns) != shapes(self.start):
            raise InputError("the unknowns must have the structure and shapes of objective.start")
        return unknowns


def _calibrated(problem: Problem, minimiser: Minimiser) -> tuple[Problem, Loss]:
    """With a fit's hyperparameters, boundary and mean fields, and scaled by its curvature."""
    state = minimise.first_state(problem, minimiser)
    while state.stop_reason is None and state.iterations < minimise.MOST_STEPS:
        state = minimise.advance(state, minimiser)
    if state.stage != Stage.FINAL:
        raise FitError(f"the hyperparameters could not be found: {state.stop_reason}")
    problem, cost, fitted = state.problem, state.cost(), state.point
    uniform = problem.start | {name: fitted.unknowns[name] for name in problem.motions}
    for name, field in problem.forward.parametrisation.fields.items():
        uniform[name] = np.full(field.shape, fitted.unknowns[name][field.labels >= 0].mean())
    origin = problem.solve(uniform, fitted) or fitted
    laplace = Laplace(problem, cost, fitted)
    fall = max(cost.at(origin) - cost.at(fitted), laplace.remaining_gain(), tuning.CONVERGED)
    units = _units(problem, np.sqrt(2 * fall / problem.forward.parametrisation.size))
    parts = origin.unknowns, fitted.solutions, laplace.preconditioner, units
    return problem, Loss(problem.forward, cost, *parts)


def _plain(problem: Problem) -> tuple[Problem, Loss]:
    cost, forward = problem.cost(), problem.forward
    whitening, random = rough_whitening(problem, cost), np.random.default_rng(tuning.SEED)
    white = {name: random.normal(size=x.shape) for name, x in problem.start.items()}
    moved = whitening.root(jax.tree.map(np.sign, whitening.root_transposed(white)))
    spread = max(np.sqrt(np.mean(moved[name] ** 2)) for name in problem.bounds)
    guesses = [None] * len(forward.loading.batches)
    units = _units(problem, _CONTRAST / spread)
    return problem, Loss(forward, cost, placed(problem), guesses, whitening, units)


def _units(problem: Problem, distance: float) -> Unknowns:
    """For a minimum that lies so many standard deviations away in each unknown."""
    unit = distance / tuning.DISTANCE
    return {
        name: np.array(unit * (_PLACED if name in problem.motions else 1)) for name in problem.start
    }
