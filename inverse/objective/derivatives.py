"""Misfit plus penalty, with its derivatives at one point.

Three compiled programs hold a solve each: `evaluate`, and the derivative that it returns applied
forwards (`push`) and backwards (`pull`). Everything else is built from them on the host.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from inverse.model.prediction import Guess, Model, Prediction, Unknowns
from inverse.objective.misfit import Misfit
from inverse.objective.regularisers import Penalty

# XLA's older code generator for the CPU compiles these programs a quarter sooner.
_jit = partial(jax.jit, compiler_options={"xla_cpu_use_fusion_emitters": False})


class Point(NamedTuple):
    """The model, solved and linearised at one value of the unknowns."""

    unknowns: Unknowns
    prediction: Prediction
    derivative: Callable[[Unknowns], Prediction]
    solutions: list[Guess]
    strain: Array  # (experiments, *cells): the Frobenius norm


@_jit
def evaluate(model: Model, unknowns: Unknowns, guesses: list[Guess], rtol: Any) -> Point:
    """`rtol` holds for the solve and for its derivative."""
    predict = lambda unknowns: model.predict(unknowns, guesses, rtol)
    prediction, derivative, solutions = jax.linearize(predict, unknowns, has_aux=True)
    reached = [Guess(solution.displacement, solution.pressure) for solution in solutions]
    reached, strain = model.placement.gather((reached, model.strain(solutions)))
    return Point(unknowns, prediction, derivative, reached, strain)


def compile_ahead(model: Model, unknowns: Unknowns, guesses: list[Guess]) -> None:
    """Compile the three programs side by side, ahead of their first calls."""

    def build(lowered: jax.stages.Lowered) -> None:
        with jax.enable_x64(True):  # each thread has its own setting
            lowered.compile()

    with ThreadPoolExecutor() as pool:
        lowered = evaluate.lower(model, unknowns, guesses, np.array(0.0))
        first, point = pool.submit(build, lowered), lowered.out_info
        if model.placement.devices:  # the compiler decides how the derivative is divided
            first.result()
            point = lowered.compile().out_info
        pool.submit(build, _push.lower(point.derivative, point.unknowns))
        build(_pull.lower(point.derivative, point.prediction, point.unknowns))


class Objective(eqx.Module):
    """What one step of a fit lowers: all weights are held fixed."""

    misfit: Misfit
    penalty: Penalty

    def terms(self, point: Point) -> tuple[float, float]:
        """The values of the misfit and of the penalty."""
        misfit, penalty = _terms(self.residual(point), self.penalty, point.unknowns)
        return float(misfit), float(penalty)

    def residual(self, point: Point) -> Prediction:
        return _whiten(self.misfit, self.misfit.difference(point.prediction))

    def gradient(self, point: Point) -> Unknowns:
        return self.pull(
            point, self.residual(point), _penalty_gradient(self.penalty, point.unknowns)
        )

    def push(self, point: Point, change: Unknowns) -> Prediction:
        """The change of the whitened residual."""
        return _whiten(self.misfit, _push(point.derivative, change))

    def pull(self, point: Point, residual: Prediction, offset: Unknowns) -> Unknowns:
        """The transpose of `push`, plus an offset."""
        return _pull(point.derivative, _whiten_transposed(self.misfit, residual), offset)

    def penalty_curvature(self, point: Point, change: Unknowns) -> Unknowns:
        return _penalty_curvature(self.penalty, point.unknowns, change)

    def curvature(self, point: Point, change: Unknowns) -> Unknowns:
        """The Gauss-Newton approximation of the Hessian, applied to a change."""
        return self.pull(point, self.push(point, change), self.penalty_curvature(point, change))

    def probe(self, point: Point, seed: int) -> Unknowns:
        """A random vector whose covariance is the curvature."""
        return self.pull(point, *_noise(self.penalty, point.unknowns, point.prediction, seed))


@jax.jit
def _terms(residual: Prediction, penalty: Penalty, unknowns: Unknowns) -> tuple[Array, Array]:
    return optax.tree.norm(residual, squared=True) / 2, penalty.value(unknowns)


@jax.jit
def _penalty_gradient(penalty: Penalty, unknowns: Unknowns) -> Unknowns:
    return jax.grad(penalty.value)(unknowns)


@_jit
def _push(derivative: Callable, change: Unknowns) -> Prediction:
    return derivative(change)


@_jit
def _pull(derivative: Callable, cotangent: Prediction, offset: Unknowns) -> Unknowns:
    return optax.tree.add(jax.linear_transpose(derivative, offset)(cotangent)[0], offset)


@_jit
def _whiten(misfit: Misfit, change: Prediction) -> Prediction:
    return misfit.whiten(change)


@_jit
def _whiten_transposed(misfit: Misfit, residual: Prediction) -> Prediction:
    return jax.linear_transpose(misfit.whiten, residual)(residual)[0]


@jax.jit
def _penalty_curvature(penalty: Penalty, unknowns: Unknowns, change: Unknowns) -> Unknowns:
    return jax.grad(lambda v: optax.tree.norm(penalty.root(unknowns, v), squared=True) / 2)(change)


@_jit
def _noise(
    penalty: Penalty, unknowns: Unknowns, like: Prediction, seed: int
) -> tuple[Prediction, Unknowns]:
    rows, transposed = jax.vjp(lambda change: penalty.root(unknowns, change), unknowns)
    flat, unflatten = ravel_pytree((like, rows))
    for_data, for_penalty = unflatten(jax.random.normal(jax.random.key(seed), flat.shape))
    return for_data, transposed(for_penalty)[0]
