"""Any optax optimiser in place of Gauss-Newton.

It works on whitened variables, in which the curvature is about 1 and the minimum a root mean
square distance of about 0.3 away, so that ordinary learning rates suit data in any units. The
weights of the objective change between rounds, so each round starts the optimiser afresh.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from inverse.model.prediction import Model, Unknowns
from inverse.objective.derivatives import Point
from inverse.objective.problem import Local, Problem
from inverse.search.newton import Free

STEPS_PER_ROUND = 40
_DISTANCE = 0.3
_RTOL = 1e-7


def optax_round(
    optimiser: optax.GradientTransformation, problem: Problem, local: Local, free: Free
) -> tuple[Point | None, float]:
    """The best point of a round, if it beats the start, and an estimate of the gain on offer."""
    start = local._replace(point=local.point._replace(derivative=None))  # type: ignore[arg-type]
    unknowns, promised = _round(optimiser, problem.model, start, free)
    point = problem.solve(unknowns, local.point.solutions)
    value = lambda point: sum(local.objective.terms(point))
    return point if point and value(point) < value(local.point) else None, float(promised)


@partial(jax.jit, static_argnums=0)
def _round(
    optimiser: optax.GradientTransformation, model: Model, local: Local, free: Free
) -> tuple[Unknowns, Array]:
    objective, point, gradient, blocks = local
    slope = {name: b.root_transposed(free[name] * gradient[name]) for name, b in blocks.items()}
    promised = optax.tree.norm(slope, squared=True) / 2
    unit = jnp.sqrt(2 * promised / optax.tree.size(slope)) / _DISTANCE

    def unknowns(whitened: Any) -> Unknowns:
        moves = {name: unit * free[name] * b.root(whitened[name]) for name, b in blocks.items()}
        moved = optax.tree.add(point.unknowns, moves)
        return moved | {name: m.bounded(moved[name]) for name, m in model.moduli.fitted.items()}

    def loss(whitened: Any) -> Array:
        x = unknowns(whitened)
        prediction, _ = model.predict(x, point.solutions, np.array(_RTOL))
        residual = objective.misfit.whiten(objective.misfit.difference(prediction))
        return (optax.tree.norm(residual, squared=True) / 2 + objective.penalty.value(x)) / unit**2

    def step(carry: Any, _: None) -> tuple[Any, None]:
        whitened, state, best, lowest = carry
        if optax.tree.get(state, "grad") is None:
            value, grad = jax.value_and_grad(loss)(whitened)
        else:  # a line search has left them there
            value, grad = optax.value_and_grad_from_state(loss)(whitened, state=state)
        best, lowest = optax.tree.where(value < lowest, (whitened, value), (best, lowest))
        updates, state = optax.with_extra_args_support(optimiser).update(
            grad, state, whitened, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(whitened, updates), state, best, lowest), None

    origin = optax.tree.zeros_like(slope)
    carry = origin, optimiser.init(origin), origin, jnp.array(np.inf)
    (_, _, best, _), _ = jax.lax.scan(step, carry, length=STEPS_PER_ROUND)
    return unknowns(best), promised
