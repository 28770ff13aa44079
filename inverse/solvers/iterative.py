"""`jaxmac.solve` under JAX's derivatives, for any size and on any devices.

Three compiled programs hold a solve each: `_evaluate`, and the derivative that it returns applied
forwards (`_push`) and backwards (`_pull`).
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from inverse.model.arrays import Unknowns
from inverse.model.placement import unpacked
from inverse.model.prediction import Guess, Model, Prediction
from inverse.solvers.compiling import build, jit
from inverse.solvers.point import Point

_VALUE_TOLERANCES = (1e-8, 1e-6)  # round-off can keep a slender body from the first
_DERIVATIVE_TOLERANCE = {"fields": 1e-3, "constants": 1e-6}
_ROUGH_TOLERANCES = {"fields": (5e-2, 1e-2), "constants": ()}


class Iterative(NamedTuple):
    model: Model
    guesses: list[Guess]
    derivative: Callable[[Unknowns], Prediction] | None = None
    shapes: tuple = ()  # of the unknowns that it takes

    @classmethod
    def at_rest(cls, model: Model, unknowns: Unknowns) -> "Iterative":
        """It compiles the three programs side by side, ahead of their first calls."""
        guesses = model.placement.put(model.at_rest())
        given = model.placement.put((model, model.inputs(unknowns)))
        with ThreadPoolExecutor() as pool:
            lowered = _evaluate.lower(*given, guesses, np.array(0.0))
            first, (prediction, *_, derivative) = pool.submit(build, lowered), lowered.out_info
            if model.placement.devices:  # the compiler decides how the derivative is divided
                prediction, *_, derivative = first.result().out_info
            pool.submit(build, _push.lower(derivative, given[1]))
            build(_pull.lower(derivative, prediction, _shapes(given[1])))
        return cls(model, guesses)

    def solve(self, model: Model, unknowns: Unknowns) -> Point | None:
        for rtol in _VALUE_TOLERANCES:
            # Not the derivative, which is large, and more accurate than any step needs.
            *found, guesses = self._evaluated(model, unknowns, rtol)[:3]
            prediction, strain, solutions = jax.device_get((*found, guesses))
            if np.isfinite(prediction.displacement).all():
                return Point(unknowns, prediction, strain, solutions, Iterative(model, guesses))
        return None

    def for_derivatives(self, model: Model, unknowns: Unknowns) -> "Iterative":
        return self._loosened(model, unknowns, _DERIVATIVE_TOLERANCE[model.moduli.kind])

    def rougher(self, model: Model, unknowns: Unknowns) -> Iterator["Iterative"]:
        return (self._loosened(model, unknowns, t) for t in _ROUGH_TOLERANCES[model.moduli.kind])

    def push(self, change: Unknowns) -> Prediction:
        change = self.model.placement.put(self.model.inputs(change))
        return jax.device_get(_push(self.derivative, change))

    def pull(self, cotangent: Prediction) -> Unknowns:
        return jax.device_get(
            _pull(self.derivative, self.model.placement.put(cotangent), self.shapes)
        )

    def _loosened(self, model: Model, unknowns: Unknowns, rtol: float) -> "Iterative":
        """The same program again: it finds its guess good enough, and gives a looser derivative."""
        derivative = self._evaluated(model, unknowns, rtol)[-1]
        return Iterative(model, self.guesses, derivative, _shapes(model.inputs(unknowns)))

    def _evaluated(self, model: Model, unknowns: Unknowns, rtol: float) -> tuple:
        given = model.placement.put((model, model.inputs(unknowns)))
        return _evaluate(*given, self.guesses, np.array(rtol))


def _shapes(unknowns: Unknowns) -> tuple:
    return tuple(sorted((name, x.shape) for name, x in unknowns.items()))


@jit
def _evaluate(model: Model, unknowns: Unknowns, guesses: list[Guess], rtol: Any) -> tuple:
    """`rtol` holds for the solve and for its derivative."""
    predict = lambda unknowns: model.predict(unknowns, guesses, rtol)
    prediction, derivative, solutions = jax.linearize(predict, unknowns, has_aux=True)
    derivative = model.placement.packed(derivative, model.grid.shape)
    return prediction, *model.placement.gather(model.summary(solutions)), derivative


@jit
def _push(derivative: Callable, change: Unknowns) -> Prediction:
    return unpacked(derivative)(change)


@partial(jit, static_argnums=2)
def _pull(derivative: Callable, cotangent: Prediction, shapes: tuple) -> Unknowns:
    like = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes}
    return jax.linear_transpose(unpacked(derivative), like)(cotangent)[0]
