"""Misfit plus prior, with its derivatives at one point.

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
from inverse.objective.prior import Prior

# XLA's older code generator for the CPU compiles these programs a quarter sooner.
_jit = partial(jax.jit, compiler_options={"xla_cpu_use_fusion_emitters": False})


class Point(NamedTuple):
    """The model, solved and linearised at one value of the unknowns."""

    unknowns: Unknowns
    prediction: Prediction
    derivative: Callable[[Unknowns], Prediction]
    solutions: list[Guess]
    strain: Array  # (experiments, *cells): the Frobenius norm


class Probe(NamedTuple):
    """A draw of the errors that the statistical model expects."""

    noise: Prediction  # whitened, as a residual
    from_prior: Unknowns  # the prior's part of the gradient
    gradient: Unknowns  # its covariance is the curvature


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


class Cost(eqx.Module):
    """What one step of a fit lowers: all weights are held fixed."""

    misfit: Misfit
    prior: Prior

    def terms(self, point: Point) -> tuple[float, float]:
        """The values of the misfit and of the prior."""
        misfit, prior = _terms(self.residual(point), self.prior, point.unknowns)
        return float(misfit), float(prior)

    def residual(self, point: Point) -> Prediction:
        return _residual(self.misfit, point.prediction)

    def gradient(self, point: Point) -> Unknowns:
        return self.pull(point, self.residual(point), _prior_gradient(self.prior, point.unknowns))

    def push(self, point: Point, change: Unknowns) -> Prediction:
        """The change of the whitened residual."""
        return _whiten(self.misfit, _push(point.derivative, change))

    def pull(self, point: Point, residual: Prediction, offset: Unknowns) -> Unknowns:
        """The transpose of `push`, plus an offset."""
        return _pull(point.derivative, _whiten_transposed(self.misfit, residual), offset)

    def prior_curvature(self, point: Point, change: Unknowns) -> Unknowns:
        return _prior_curvature(self.prior, point.unknowns, change)

    def curvature(self, point: Point, change: Unknowns) -> Unknowns:
        """The Gauss-Newton approximation of the Hessian, applied to a change."""
        return self.pull(point, self.push(point, change), self.prior_curvature(point, change))

    def probe(self, point: Point, seed: int) -> Probe:
        noise, from_prior = _noise(self, point.unknowns, point.prediction, seed)
        return Probe(noise, from_prior, self.pull(point, noise, from_prior))


@jax.jit
def _terms(residual: Prediction, prior: Prior, unknowns: Unknowns) -> tuple[Array, Array]:
    return optax.tree.norm(residual, squared=True) / 2, prior.value(unknowns)


@jax.jit
def _prior_gradient(prior: Prior, unknowns: Unknowns) -> Unknowns:
    return jax.grad(prior.value)(unknowns)


@_jit
def _push(derivative: Callable, change: Unknowns) -> Prediction:
    return derivative(change)


@_jit
def _pull(derivative: Callable, cotangent: Prediction, offset: Unknowns) -> Unknowns:
    return optax.tree.add(jax.linear_transpose(derivative, offset)(cotangent)[0], offset)


@_jit
def _residual(misfit: Misfit, prediction: Prediction) -> Prediction:
    return misfit.residual(prediction)


@_jit
def _whiten(misfit: Misfit, change: Prediction) -> Prediction:
    return misfit.whiten(change)


@_jit
def _whiten_transposed(misfit: Misfit, residual: Prediction) -> Prediction:
    return jax.linear_transpose(misfit.whiten, residual)(residual)[0]


@jax.jit
def _prior_curvature(prior: Prior, unknowns: Unknowns, change: Unknowns) -> Unknowns:
    return jax.grad(lambda v: optax.tree.norm(prior.root(unknowns, v), squared=True) / 2)(change)


@_jit
def _noise(
    cost: Cost, unknowns: Unknowns, like: Prediction, seed: int
) -> tuple[Prediction, Unknowns]:
    rows, transposed = jax.vjp(lambda change: cost.prior.root(unknowns, change), unknowns)
    flat, unflatten = ravel_pytree((like, rows))
    noise, for_prior = unflatten(jax.random.normal(jax.random.key(seed), flat.shape))
    measured = noise.displacement * (cost.misfit.whitening.precision > 0)
    return Prediction(cost.misfit.without_motions(measured), noise.gauges), transposed(for_prior)[0]
