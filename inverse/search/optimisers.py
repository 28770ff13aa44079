"""The cost as a plain function for any optimiser, and optax in place of Gauss-Newton."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from inverse.errors import InputError
from inverse.model.arrays import Unknowns
from inverse.model.laws import Law
from inverse.model.prediction import Guess, Model
from inverse.objective.cost import Cost
from inverse.objective.posterior import Posterior
from inverse.search.newton import remaining_gain
from inverse.search.points import linearise, solve
from inverse.search.preconditioner import Preconditioner
from inverse.search.stages import CONVERGED, STUCK, calibrated, cost_of, tolerance
from inverse.search.state import Stage, State
from inverse.solvers.point import Point

Variables = dict[str, list[Array]]

_STEPS_PER_ROUND = 40
_DISTANCE = 0.6
_PLACED = 0.05  # the scale of the measured sides, which start where they belong
_RTOL = 1e-7
_PROGRESS = 0.1  # a round that takes less of the gain on offer halves the next one's steps
_PATIENCE = 4  # rounds without any gain


class Loss(eqx.Module):
    """√(1 + 2 cost) in whitened variables, which are zero at the origin.

    In them the curvature is about the same in all directions, and the minimum a root mean square
    distance of about 0.6 away, so that ordinary learning rates suit data in any units. The cost's
    own gradient falls so far that Adam, which remembers the first ones, would stall.
    """

    model: Model
    cost: Cost
    origin: Unknowns
    guesses: list[Guess]
    preconditioner: Preconditioner
    unit: Array

    def zeros(self) -> Variables:
        whitened = self.preconditioner.root_transposed(self.origin)
        return {" and ".join(group): optax.tree.zeros_like(x) for group, x in whitened.items()}

    def unknowns(self, variables: Variables) -> Unknowns:
        whitened = {group: variables[" and ".join(group)] for group in self.preconditioner.blocks}
        return optax.tree.add_scale(self.origin, self.unit, self.preconditioner.root(whitened))

    def __call__(self, variables: Variables) -> Array:
        unknowns = self.unknowns(variables)
        prediction, _ = self.model.predict(unknowns, self.guesses, np.array(_RTOL))
        cost = self.cost.misfit.value(prediction) + self.cost.prior.value(unknowns)
        return jnp.sqrt(1 + 2 * cost)

    def misfit(self, material: Law) -> Array:
        """With the measured sides at the origin."""
        prediction, _ = self.model.predict(self.origin, self.guesses, np.array(_RTOL), material)
        return self.cost.misfit.value(prediction)


def make_loss(posterior: Posterior, fitted: State, origin: Point) -> Loss:
    """With the levels of a state, and scaled by the curvature there."""
    model, cost = posterior.model, cost_of(posterior, fitted)
    local = linearise(model, cost, fitted.point)
    fall = max(
        sum(cost.terms(origin)) - sum(cost.terms(fitted.point)), remaining_gain(model, local), 1e-3
    )
    size = sum(x.size for name, x in origin.unknowns.items() if name in model.moduli.fitted)
    unit = np.sqrt(2 * fall / size) / _DISTANCE
    blocks = {
        group: replace(block, gain=_PLACED * block.gain)
        if group[0] in model.side_unknowns()
        else block
        for group, block in local.preconditioner.blocks.items()
    }
    loss = Loss(model, cost, origin.unknowns, fitted.point.solutions, Preconditioner(blocks), unit)
    return model.placement.put(loss)


def uniform_point(posterior: Posterior, fitted: State) -> Point:
    """A uniform body, with the measured sides and the mean of each field as this fit has them."""
    model, sides = posterior.model, posterior.model.side_unknowns()
    unknowns = posterior.start | {name: fitted.point.unknowns[name] for name in sides}
    for name, modulus in model.moduli.fields.items():
        mean = fitted.point.unknowns[name][modulus.labels >= 0].mean()
        unknowns[name] = np.full(modulus.labels.shape, mean)
    return solve(model, unknowns, fitted.point.solver) or fitted.point


def judged(posterior: Posterior, state: State, cost: Cost) -> tuple[State, float]:
    """The state, marked as converged if it is, and the gain that is still on offer."""
    gain = remaining_gain(posterior.model, linearise(posterior.model, cost, state.point))
    if gain < tolerance(posterior, cost.terms(state.point)[1]):
        return replace(state, converged=True, stop_reason=CONVERGED), gain
    return state, gain


def steps_with(optimiser: optax.GradientTransformation) -> Callable[..., Iterator[State]]:
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError("optimiser must be an optax optimiser, such as optax.lbfgs()")
    return partial(_steps, optimiser)


def _steps(
    optimiser: optax.GradientTransformation, posterior: Posterior, state: State
) -> Iterator[State]:
    """The best state so far after each round of steps.

    A state whose levels are not final yet gets them first, and goes back to a uniform body.
    """
    fitted = state
    if state.stage != Stage.FINAL:
        fitted = calibrated(posterior, state)
        origin = uniform_point(posterior, fitted)
        state = fitted.restarted_at(origin, posterior.misfit(origin, fitted.levels))
    loss, cost = make_loss(posterior, fitted, state.point), cost_of(posterior, fitted)
    variables = loss.zeros()
    memory, scale, idle = optimiser.init(variables), 1.0, 0
    while state.stop_reason is None:
        variables, memory, best = _round(optimiser, loss, variables, memory, scale)
        point = solve(posterior.model, loss.unknowns(best), state.point.solver) or state.point
        fall = sum(cost.terms(state.point)) - sum(cost.terms(point))
        point, idle = (point, 0) if fall > 0 else (state.point, idle + 1)
        state = state.moved_to(point, posterior.misfit(point, state.levels))
        state, gain = judged(posterior, state, cost)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(variables)):
            variables, memory = best, optimiser.init(best)  # a step so wild that the solve failed
        if not fall > _PROGRESS * gain:
            scale /= 2
        if idle >= _PATIENCE and not state.converged:
            state = replace(state, stop_reason=STUCK)
        yield state


@partial(jax.jit, static_argnums=0)
def _round(
    optimiser: optax.GradientTransformation, loss: Loss, start: Variables, memory: Any, scale: Any
) -> tuple[Variables, Any, Variables]:
    """The last variables and the optimiser's state there, and the best variables."""
    searches = optax.tree.get(memory, "grad") is not None
    # A line search does best on the cost itself, at a curvature of about 1.
    scaled = lambda x: (loss(x) / loss.unit) ** 2 / 2 if searches else loss(x) / loss.unit

    def step(carry: Any, _: None) -> tuple[Any, None]:
        variables, memory, best, lowest = carry
        if searches:  # a line search has left them there, and has chosen the step's length
            value, grad = optax.value_and_grad_from_state(scaled)(variables, state=memory)
        else:
            value, grad = jax.value_and_grad(scaled)(variables)
        best, lowest = optax.tree.where(value < lowest, (variables, value), (best, lowest))
        updates, memory = optax.with_extra_args_support(optimiser).update(
            grad, memory, variables, value=value, grad=grad, value_fn=scaled
        )
        variables = optax.tree.add_scale(variables, 1.0 if searches else scale, updates)
        return (variables, memory, best, lowest), None

    carry = start, memory, start, jnp.array(np.inf)
    (variables, memory, best, _), _ = jax.lax.scan(step, carry, length=_STEPS_PER_ROUND)
    return variables, memory, best
