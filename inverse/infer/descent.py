"""Gradient descent: rounds of any optax optimiser, on the gradient through `jaxmac.solve`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from inverse import tuning
from inverse.errors import InputError
from inverse.infer.guesses import placed
from inverse.infer.krylov import Free
from inverse.infer.laplace import Laplace
from inverse.infer.minimise import has_converged
from inverse.infer.newton import Minimiser
from inverse.infer.preconditioner import Variables
from inverse.infer.variables import Loss, make_loss
from inverse.physics.derivatives import compiled
from inverse.physics.model import Point
from inverse.physics.unknowns import Unknowns, dot
from inverse.stats.problem import Problem

_NAMED = {"adam": optax.adam(0.05), "lbfgs": optax.lbfgs(linesearch=None)}
_MEMORY = 10  # steps, over which the cost must fall


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: Any


class Descent(Minimiser):
    """Each round has variables of its own, so of the optimiser's state only its clocks are kept."""

    name = "optax"

    def __init__(self, optimiser: Any) -> None:
        optimiser = _NAMED.get(optimiser, optimiser) if isinstance(optimiser, str) else optimiser
        if not all(callable(getattr(optimiser, part, None)) for part in ("init", "update")):
            raise InputError(
                'optimiser must be an optax optimiser, such as optax.adam(0.05), or "adam"'
            )
        self._optimiser = _Static(optimiser)
        self._forget()
        try:
            trial = {"x": [jnp.zeros((2, 2))]}
            first = jax.eval_shape(partial(_begun, optimiser), trial, [])
            jax.eval_shape(
                partial(_updated, optimiser, lambda x: optax.tree.sum(x)), first, 1.0, trial
            )
        except (AttributeError, TypeError, ValueError) as error:
            name = getattr(optimiser.update, "__qualname__", "this optimiser").partition(".")[0]
            raise InputError(
                f"{name} cannot run on a plain gradient ({error!s:.120}); choose another, such as "
                "optax.adam(0.05), or write a loop around inverse.Objective"
            ) from None

    def start(self, problem: Problem) -> Unknowns:
        self._forget()
        return placed(problem)

    def _forget(self) -> None:
        """What one fit has learnt must not steer the next."""
        self._clocks, self._stretch, self._owed = list[Any](), 1.0, 0.0

    def step(self, laplace: Laplace, free: Free) -> tuple[Point | None, float]:
        """A round. It ends early if the cost no longer falls."""
        slope = jax.tree.map(np.multiply, laplace.gradient, free)
        offered = dot(slope, laplace.preconditioner(slope)) / 2
        if not offered > 0:
            return None, offered
        loss, unit = make_loss(laplace, free, offered)
        best, values = laplace.point, [laplace.value]
        # Smooth patterns need long steps, so these grow from round to round until they overshoot.
        self._stretch *= 2
        path = self._path(laplace, loss, unit, best)
        for _ in range(tuning.ROUND):
            point, value = next(path)
            if not value < max(values[-_MEMORY:]) + offered:
                self._stretch /= 2
                path = self._path(laplace, loss, unit, best)
                continue
            best, values = point if value < min(values) else best, [*values, value]
            gain = _MEMORY * np.ptp(values[-_MEMORY:])
            if len(values) > _MEMORY and has_converged(laplace.problem, gain):
                break
        # While nothing moves, the noise is estimated ever larger, and less seems to be on offer.
        gain = laplace.value - min(values)
        self._owed = max(self._owed, offered) * (gain < 1e-6 * offered)  # that is round-off
        return (None, self._owed) if self._owed else (best, gain)

    def _path(self, laplace: Laplace, loss: Loss, unit: float, point: Point) -> Iterator[tuple]:
        """The optimiser's points from this one on, with their costs."""
        problem, put = laplace.problem, laplace.problem.forward.placement.put
        units = {name: self._stretch * x for name, x in loss.unit.items()}
        loss = jax.device_put(put(loss._replace(origin=point.unknowns, unit=units)))
        near = laplace.cost.near(point)
        state = _begun(self._optimiser.value, put(loss.zeros()), self._clocks)
        step = compiled(_step, problem.domain.solid.size)
        while True:
            laplace.threads.before_solve()
            gradient = near.gradients(point)[1]
            gradient = jax.tree.map(np.multiply, gradient, problem.free(point.unknowns, gradient))
            given = put((np.array(self._stretch * unit), np.array(near.value), gradient))
            state, unknowns = step(self._optimiser, loss, state, *given)
            self._clocks = list(filter(_is_clock, jax.tree.leaves(state, _is_clock)))
            if (point := problem.solve(unknowns, point)) is None:
                yield None, np.inf
                return
            near = laplace.cost.near(point)
            yield point, near.value


def _is_clock(state: Any) -> bool:
    return isinstance(state, optax.ScaleByScheduleState)


@partial(jax.jit, static_argnums=0)
def _begun(optimiser: Any, variables: Variables, clocks: list) -> tuple:
    """The optimiser's parameters and its memory."""
    paired, running = optax.LookaheadParams.init_synced(variables), iter(clocks)
    looks_ahead = isinstance(jax.eval_shape(optimiser.init, paired), optax.LookaheadState)
    params = paired if looks_ahead else variables
    resumed = lambda state: next(running, state) if _is_clock(state) else state
    memory = jax.tree.map(resumed, optimiser.init(params), is_leaf=_is_clock)
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), (params, memory))


def _updated(optimiser: Any, function: Callable, state: tuple, value: Any, grad: Any) -> tuple:
    params, memory = state
    extras = {}
    if isinstance(optimiser, optax.GradientTransformationExtraArgs):
        extras = {"value": value, "grad": grad, "value_fn": function}
        if not optax.tree.get_all_with_path(memory, "grad"):  # a line search takes no more
            extras["obj_fn"] = function
    updates, memory = optimiser.update(grad, memory, params, **extras)
    return optax.apply_updates(params, updates), memory


def _step(
    optimiser: _Static, loss: Loss, state: tuple, unit: Any, value: Any, gradient: Unknowns
) -> tuple[tuple, Unknowns]:
    """The optimiser sees a curvature of about 1. Only one with a line search solves in here."""
    (grad,) = jax.vjp(loss.unknowns, loss.zeros())[1](gradient)
    placement, scaled = loss.forward.placement, lambda variables: loss(variables) / unit**2
    state = _updated(optimiser.value, scaled, state, *optax.tree.scale(unit**-2, (value, grad)))
    variables = getattr(state[0], "fast", state[0])
    return placement.divide(state, "space"), placement.gather(loss.unknowns(variables))
