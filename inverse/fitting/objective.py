"""The fit as a function, for an optimiser, a sampler or a prior of the user's own."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxmac as jm
from inverse import tuning
from inverse.assessment.outcome import make_result
from inverse.data.experiment import Experiment
from inverse.description import Description
from inverse.errors import FitError, InputError
from inverse.fitting.progress import Progress
from inverse.fitting.search import INTERRUPTED, Search, make_minimiser, surroundings
from inverse.fitting.setup import Experiments, checked, set_up
from inverse.infer import choices, minimise
from inverse.infer.guesses import placed
from inverse.infer.laplace import Laplace
from inverse.infer.preconditioner import Variables
from inverse.infer.state import Stage, State
from inverse.infer.variables import Loss, make_loss
from inverse.physics.laws import Material
from inverse.result import Result
from inverse.stats.problem import EXACT, Problem


@dataclass(frozen=True)
class _Aside:
    """What no compiled program reads. All compare equal, so that objectives share programs."""

    types: tuple[np.dtype, ...]  # of the loss's leaves
    experiments: list[Experiment] = field(compare=False)
    description: Description = field(compare=False)
    problem: Problem = field(compare=False)
    started: float = field(compare=False)


@jax.tree_util.register_pytree_node_class
class Objective:
    """What a fit minimises, as a pure function of the unknowns, and a pytree that holds the data.

    The value is √(1 + 2 cost), where cost = misfit + prior. The root has the same minimum. The
    cost's own gradient falls so far that Adam, which remembers the first ones, would stall.

    It takes the keywords of `Description`, and needs float64. Making one costs about a fit, which
    finds the hyperparameters of noise and prior. With `calibrate=False` they are taken from the
    data alone. It can be called under `jit`, `vmap`, `grad` and `jvp`, or be their argument, and
    gives NaN if the solve fails.

    Attributes:
        start: the unknowns of a uniform body: a pytree, scaled so that `optax.adam(0.05)` suits
            any units.
        data: each experiment's displacement, (N, d).
        forces: the forces and moments that were read, in the order in which they were given.
    """

    start: Variables
    data: list[Array]
    forces: Array

    def __init__(self, experiments: Experiments, *, calibrate: bool = True, **description: Any):
        if jnp.result_type(float) != np.float64:
            raise InputError(
                'an Objective needs float64; first call jax.config.update("jax_enable_x64", True)'
            )
        started, described = time.perf_counter(), Description.of(**description)
        listed = checked(experiments, described)
        with surroundings(described):
            problem = set_up(listed, described)
            problem, loss = _calibrated(problem, described) if calibrate else _plain(problem)
        types = tuple(np.asarray(leaf).dtype for leaf in jax.tree.leaves(loss))
        self._aside = _Aside(types, listed, described, problem, started)
        # `grad` takes no integers.
        inexact = lambda leaf: np.asarray(leaf) + np.float64(0)
        data = [each.experiment.displacement for each in problem.series]
        leaves = jax.tree.map(inexact, (loss.zeros(), data, problem.forward.forces_read, loss))
        self.start, self.data, self.forces, self._loss = jax.device_put(leaves)

    def tree_flatten(self) -> tuple[tuple, _Aside]:
        """For JAX."""
        return (self.start, self.data, self.forces, self._loss), self._aside

    @classmethod
    def tree_unflatten(cls, aside: _Aside, leaves: tuple) -> Self:
        """For JAX."""
        self = object.__new__(cls)
        self._aside, (self.start, self.data, self.forces, self._loss) = aside, leaves
        return self

    @property
    def grid(self) -> jm.Grid:
        """That on whose cells the moduli live."""
        return jm.Grid(*self._aside.problem.domain.nodes)

    def __call__(self, unknowns: Variables) -> Array:
        return jnp.sqrt(1 - 2 * self.log_density(unknowns))

    def log_density(self, unknowns: Variables) -> Array:
        """−(misfit + prior): the logarithm of the posterior density, but for a constant."""
        return _log_density(self, self._checked(unknowns))

    def with_data(self, data: Sequence[ArrayLike], forces: ArrayLike | None = None) -> Self:
        """The same for other `data`, and other `forces`. Points, weights and noise levels stay."""
        other = copy.copy(self)
        if [np.shape(x) for x in data] != (shapes := [x.shape for x in self.data]):
            raise InputError(f"with_data takes a list with an array per experiment, of {shapes}")
        other.data = [jnp.asarray(new, old.dtype) for new, old in zip(data, self.data)]
        if forces is not None:
            if np.shape(forces) != self.forces.shape:
                raise InputError(f"forces must be like objective.forces, {self.forces.shape}")
            other.forces = jnp.asarray(forces, self.forces.dtype)
        return other

    def material(self, unknowns: Variables) -> Material:
        """The material that the unknowns stand for, of the objective's law."""
        return _material(self, self._checked(unknowns))

    def misfit(self, material: Material) -> Array:
        """The data's part of the cost, for any material on `grid`: add a prior of your own.

        The measured sides stay where the data put them. Unless a force sets the scale, every
        multiple of a material has the same misfit.
        """
        law = self._loss.forward.law
        if law.values_of(material) is None:
            kind = type(jax.eval_shape(self.material, self.start)).__name__
            raise InputError(f"misfit takes a jaxmac.{kind}, such as objective.material(unknowns)")
        is_sheet = lambda m: getattr(getattr(m, "moduli", m), "plane", "stress") == "stress"
        if is_sheet(material) != is_sheet(jax.eval_shape(self.material, self.start)):
            raise InputError(f"the material must have the objective's plane, {law.plane!r}")
        return _misfit(self, material)

    def result(self, unknowns: Variables) -> Result:
        """The maps with their error bars and warnings; `converged` only at the minimum."""
        problem = self._problem()
        first = problem.first_point(jax.device_get(self._loss.origin))
        point = problem.solve(_unknowns(self, self._checked(unknowns)), first)
        if point is None:
            raise FitError("the solve fails for these unknowns; take smaller steps")
        state = State(problem, point, [problem.noise.rms(first)], Stage.FINAL)
        gain = Laplace(problem, state.cost(), point).remaining_gain()
        converged = minimise.has_converged(problem, gain)
        reason = (
            minimise.CONVERGED if converged else f"the cost can still fall by {gain:.3g} or more"
        )
        state = replace(state.moved_to(point), converged=converged, stop_reason=reason)
        settings = {"optimiser": "the user's own"}
        return make_result(state, settings, self._aside.started)

    def _typed(self) -> Loss:
        """With integers where they belong, and with the present data."""
        leaves, structure = jax.tree.flatten(self._loss)
        loss = jax.tree.unflatten(structure, map(jnp.astype, leaves, self._aside.types))
        cost = loss.cost._replace(misfit=loss.cost.misfit.measuring(self.data))
        return loss._replace(forward=loss.forward.measuring(self.data, self.forces), cost=cost)

    def _problem(self) -> Problem:
        """With the present data."""
        aside, (data, forces) = self._aside, jax.device_get((self.data, self.forces))
        problem = aside.problem
        held = jax.tree.leaves((self._loss.cost.prior, self._loss.forward))
        if not all(map(_same, held, jax.tree.leaves((problem.cost().prior, problem.forward)))):
            raise InputError("call result on an Objective as it was made, or on its with_data")
        problem = replace(problem, forward=problem.forward.measuring(data, forces))
        if all(map(_same, data, (each.experiment.displacement for each in problem.series))):
            return problem
        if any(experiment.displacement.ndim == 3 for experiment in aside.experiments):
            raise InputError("for the result of another load series, make another Objective")
        experiments = list(map(copy.copy, aside.experiments))
        for experiment, displacement in zip(experiments, data):
            experiment.displacement = displacement
        fresh = set_up(experiments, aside.description)
        return replace(
            problem, series=fresh.series, noise=fresh.noise.restored(problem.noise.stored())
        )

    def _checked(self, unknowns: Variables) -> Variables:
        shapes = lambda tree: (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree))))
        if shapes(unknowns) != shapes(self.start):
            raise InputError("the unknowns must have the structure and shapes of objective.start")
        return unknowns


def _same(one: Any, other: Any) -> bool:
    return np.array_equal(one, other, equal_nan=True)


@jax.jit
def _log_density(objective: Objective, variables: Variables) -> Array:
    return -objective._typed()(variables)


@jax.jit
def _unknowns(objective: Objective, variables: Variables) -> Any:
    return objective._typed().unknowns(variables)


@jax.jit
def _material(objective: Objective, variables: Variables) -> Material:
    parametrisation = objective._typed().forward.parametrisation
    return parametrisation.law.material(parametrisation.values(_unknowns(objective, variables)))


@jax.jit
def _misfit(objective: Objective, material: Material) -> Array:
    loss = objective._typed()
    prediction, _ = loss.forward.predict(loss.origin, loss.guess, EXACT, material)
    return loss.cost._replace(prior=[])(loss.origin, prediction)


def _calibrated(problem: Problem, description: Description) -> tuple[Problem, Loss]:
    """With a fit's hyperparameters, boundary and mean fields, and scaled by its curvature."""
    state = Search(make_minimiser(None, description)).minimum(problem, Progress(hidden=True))
    if state.stop_reason == INTERRUPTED:
        raise KeyboardInterrupt
    if state.stage != Stage.FINAL:
        raise FitError(f"the hyperparameters could not be found: {state.stop_reason}")
    problem, cost, fitted = state.problem, state.cost(), state.point
    uniform = problem.start | {name: fitted.unknowns[name] for name in problem.motions}
    for name, part in problem.forward.parametrisation.fields.items():
        uniform[name] = np.full(part.shape, fitted.unknowns[name][part.labels >= 0].mean())
    origin = problem.solve(uniform, fitted) or fitted
    laplace = Laplace(problem, cost, fitted)
    fall = max(cost.at(origin) - laplace.value, 1)
    # Whitened at the minimum, steps lead straight there. Half as long, they end four times as near.
    loss = _scaled(laplace, fall)
    unit = {name: x / 2 for name, x in loss.unit.items()}
    return problem, loss._replace(origin=origin.unknowns, unit=unit)


def _plain(problem: Problem) -> tuple[Problem, Loss]:
    point = problem.first_point(placed(problem))
    point = choices.scaled_to_forces(State(problem, point, [], Stage.STRAIN)).point
    problem = problem.with_noise(problem.noise.coarse(point, tuning.CUTOFFS[-1]))
    laplace = Laplace(problem, problem.cost(), point)
    return problem, _scaled(laplace, laplace.value)


def _scaled(laplace: Laplace, fall: float) -> Loss:
    """For a minimum that is lower by so much."""
    return make_loss(laplace, {n: np.ones(x.shape) for n, x in laplace.gradient.items()}, fall)[0]
