"""Gradient descent: the cost as a plain function through `jaxmac.solve`, and optax on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from inverse import tuning
from inverse.errors import InputError
from inverse.infer.guesses import placed
from inverse.infer.krylov import Free
from inverse.infer.laplace import Laplace
from inverse.infer.newton import Minimiser
from inverse.infer.preconditioner import Preconditioner
from inverse.physics.backends.point import Point
from inverse.physics.forward import Forward, Guess
from inverse.physics.laws import Material
from inverse.physics.placement import Placement
from inverse.physics.unknowns import Unknowns
from inverse.stats.problem import Cost, Problem

Variables = dict[str, list[Array]]

_NAMED = {"adam": optax.adam(0.05), "lbfgs": optax.lbfgs()}
_RTOL = 1e-7
_TRIES = 4  # rounds without any gain, each with steps so many times shorter


class Loss(eqx.Module):
    """The cost in whitened variables, which are zero at the origin.

    In them the curvature is about the same in all directions, and the minimum is `tuning.DISTANCE`
    away, so that ordinary learning rates suit data in any units.
    """

    forward: Forward
    cost: Cost
    origin: Unknowns
    guesses: list[Guess] | list[None]
    whitening: Preconditioner
    unit: Any  # per unknown

    def zeros(self) -> Variables:
        whitened = jax.eval_shape(Preconditioner.root_transposed, self.whitening, self.origin)
        zeros = jax.tree.map(lambda x: np.zeros(x.shape), whitened)
        return {" and ".join(group): jax.device_put(x) for group, x in zeros.items()}

    def unknowns(self, variables: Variables) -> Unknowns:
        whitened = {group: variables[" and ".join(group)] for group in self.whitening.blocks}
        change = self.whitening.root(whitened)
        return {name: x + self.unit[name] * change[name] for name, x in self.origin.items()}

    def __call__(self, variables: Variables) -> Array:
        unknowns = self.unknowns(variables)
        prediction, _ = self.forward.predict(unknowns, self.guesses, np.array(_RTOL))
        return self.cost(unknowns, prediction)

    def misfit(self, material: Material) -> Array:
        """With the boundary at the origin."""
        prediction, _ = self.forward.predict(self.origin, self.guesses, np.array(_RTOL), material)
        count, weights = len(self.forward.loading.readings), self.cost.misfit.constraints
        if self.forward.relative is not None:
            weights = jnp.delete(weights, count)
        return replace(self.cost.misfit, constraints=weights).value(prediction)


class Descent(Minimiser):
    """Each step is a round of an optax optimiser, on the gradient through `jaxmac.solve`."""

    name = "optax"

    def __init__(self, optimiser: Any) -> None:
        optimiser = _NAMED.get(optimiser, optimiser) if isinstance(optimiser, str) else optimiser
        if not all(callable(getattr(optimiser, part, None)) for part in ("init", "update")):
            raise InputError(
                'optimiser must be an optax optimiser, such as optax.adam(0.05), or "adam"'
            )
        self._optimiser, self._clocks, self._stretch = optimiser, list[Any](), 1.0
        try:
            trial = {"x": [jnp.zeros((2, 2))]}
            _round.trace(
                optimiser, Placement((), "space"), Partial(optax.tree.sum), trial, self._clocks
            )
        except (AttributeError, TypeError, ValueError) as error:
            name = getattr(optimiser.update, "__qualname__", "this optimiser").partition(".")[0]
            raise InputError(
                f"{name} cannot run on a plain gradient ({error!s:.120}); choose another, such as "
                "optax.adam(0.05), or write a loop around inverse.Objective"
            ) from None

    def start(self, problem: Problem) -> Unknowns:
        return placed(problem)

    def step(self, laplace: Laplace, free: Free) -> tuple[Point | None, float]:
        problem, here, cost = laplace.problem, laplace.point, laplace.cost
        # The gain on offer sets the unit of the variables, and nothing else.
        offered, value = laplace.solve(laplace.gradient, free)[1], cost.at(here)
        if not offered > 0:
            return None, offered
        count, placement = sum(mask.sum() for mask in free.values()), problem.forward.placement
        for _ in range(_TRIES):
            unit = np.sqrt(2 * offered / count) / tuning.DISTANCE * self._stretch
            units = {name: unit * mask for name, mask in free.items()}
            parts = problem.forward, cost, here.unknowns, here.solutions, laplace.preconditioner
            loss = placement.put(Loss(*parts, units))
            excess = Partial(_excess, loss, np.array(value - offered), np.array(unit))
            given = excess, loss.zeros(), self._clocks
            best, self._clocks = _round(self._optimiser, placement, *given)
            point = problem.solve(jax.jit(Loss.unknowns)(loss, best), here)
            if point is not None and cost.at(point) < value:
                # Smooth patterns need long steps, so these grow until a round overshoots. Until
                # then the gain that is left lies in few patterns, where a little is a large error.
                self._stretch = min(self._stretch * np.sqrt(2), _TRIES**2)
                return point, offered * max(self._stretch, 1)
            self._stretch /= _TRIES
        return None, offered


def _excess(loss: Loss, least: Array, unit: Array, variables: Variables) -> Array:
    """The cost above its expected minimum, at a curvature of about 1."""
    return (loss(variables) - least) / unit**2


def _is_clock(state: Any) -> bool:
    return isinstance(state, optax.ScaleByScheduleState)


@partial(jax.jit, static_argnums=0)
def _round(
    optimiser: Any, placement: Placement, function: Callable, start: Variables, clocks: list
) -> tuple:
    """The best variables of a round, and the clocks of the optimiser's schedules after it.

    Each round has variables of its own, so nothing else of the optimiser's state is kept.
    """
    start = placement.divide(start, "space")
    paired = optax.LookaheadParams.init_synced(start)
    looks_ahead = isinstance(jax.eval_shape(optimiser.init, paired), optax.LookaheadState)
    first, running = paired if looks_ahead else start, iter(clocks)
    resumed = lambda state: next(running, state) if _is_clock(state) else state
    memory = jax.tree.map(resumed, optimiser.init(first), is_leaf=_is_clock)
    searches = bool(optax.tree.get_all_with_path(memory, "grad"))

    def step(carry: Any, _: None) -> tuple[Any, None]:
        params, memory, best, lowest = carry
        variables = params.fast if looks_ahead else params
        if searches:  # a line search has left them there
            value, grad = optax.value_and_grad_from_state(function)(variables, state=memory)
        else:
            value, grad = jax.value_and_grad(function)(variables)
        best, lowest = optax.tree.where(value < lowest, (variables, value), (best, lowest))
        plain = lambda variables: function(variables)  # optax inspects its signature
        if not isinstance(optimiser, optax.GradientTransformationExtraArgs):
            extras = {}
        elif searches:
            extras = {"value": value, "grad": grad, "value_fn": plain}
        else:  # Polyak's step asks for the value, and Sophia for the function
            extras = {"value": value, "grad": grad, "value_fn": plain, "obj_fn": plain}
        updates, memory = optimiser.update(grad, memory, params, **extras)
        params = placement.divide(optax.apply_updates(params, updates), "space")
        return (params, memory, best, lowest), None

    carry = first, memory, start, jnp.array(np.inf)
    (_, memory, best, _), _ = jax.lax.scan(step, carry, length=tuning.ROUND)
    return placement.gather((best, list(filter(_is_clock, jax.tree.leaves(memory, _is_clock)))))
