"""`jaxmac.solve` under JAX's derivatives, for any size and on any devices.

Three compiled programs hold a solve each: `_evaluate`, and the derivative that it returns applied
forwards (`_jvp`) and backwards (`_vjp`).
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from inverse import tuning
from inverse.physics.backends.compiling import build, jit
from inverse.physics.backends.point import Point
from inverse.physics.forward import Forward, Guess, Prediction
from inverse.physics.loading import Motion
from inverse.physics.placement import Placement, unpacked
from inverse.physics.unknowns import Unknowns

_VALUE_TOLERANCES = (1e-8, 1e-6)  # round-off can keep a slender body from the first
_DERIVATIVE_TOLERANCE = 1e-3  # with an unknown per cell; fewer are known better, and need less
_ROUGHER = (150, 30)


class Iterative(NamedTuple):
    forward: Forward
    inputs: Unknowns  # the unknowns that the forward model reads
    guesses: list[Guess]

    @classmethod
    def at_rest(cls, forward: Forward, motions: dict[str, Motion], start: Unknowns) -> "Iterative":
        """It compiles the three programs side by side, ahead of their first calls."""
        inputs = {name: start[name] for name in (*forward.parametrisation.fitted, *motions)}
        guesses = forward.placement.put(forward.at_rest())
        given = forward.placement.put((forward, inputs))
        with ThreadPoolExecutor() as pool:
            lowered = _evaluate.lower(*given, guesses, np.array(0.0))
            first, (prediction, *_, derivative) = pool.submit(build, lowered), lowered.out_info
            if forward.placement.devices:  # the compiler decides how the derivative is divided
                prediction, *_, derivative = first.result().out_info
            pool.submit(build, _jvp.lower(derivative, given[1]))
            build(_vjp.lower(derivative, prediction, _shapes(inputs)))
        return cls(forward, inputs, guesses)

    def solve(self, unknowns: Unknowns) -> Point | None:
        moved = self._replace(inputs={name: unknowns[name] for name in self.inputs})
        for rtol in _VALUE_TOLERANCES:
            # Not the derivative, which is large, and more accurate than any step needs.
            *found, guesses = moved._evaluated(rtol)[:3]
            prediction, fields, solutions = jax.device_get((*found, guesses))
            if np.isfinite(prediction.displacement).all():
                backend = moved._replace(guesses=guesses)
                return Point(unknowns, prediction, fields, solutions, backend)
        return None

    def linearise(self, looser: float = 1.0) -> "_Jacobian":
        """The same program again: it finds its guess good enough, and gives a looser derivative."""
        size = self.forward.parametrisation.size
        # A step with few unknowns is solved in full, so it feels the error of its derivatives.
        share = min(size / math.prod(self.forward.grid.shape), 1) if size > tuning.FEW else 0
        rtol = looser * max(_DERIVATIVE_TOLERANCE * share, _VALUE_TOLERANCES[1])
        return _Jacobian(self._evaluated(rtol)[-1], self.forward.placement, _shapes(self.inputs))

    def rougher(self) -> Iterator["_Jacobian"]:
        return map(self.linearise, _ROUGHER)

    def _evaluated(self, rtol: float) -> tuple:
        given = self.forward.placement.put((self.forward, self.inputs))
        return _evaluate(*given, self.guesses, np.array(rtol))


class _Jacobian(NamedTuple):
    derivative: Callable[[Unknowns], Prediction]
    placement: Placement
    shapes: tuple  # of the unknowns that it takes

    def jvp(self, change: Unknowns) -> Prediction:
        inputs = {name: change[name] for name, _ in self.shapes}
        return jax.device_get(_jvp(self.derivative, self.placement.put(inputs)))

    def vjp(self, cotangent: Prediction) -> Unknowns:
        return jax.device_get(_vjp(self.derivative, self.placement.put(cotangent), self.shapes))


def _shapes(unknowns: Unknowns) -> tuple:
    return tuple(sorted((name, x.shape) for name, x in unknowns.items()))


@jit
def _evaluate(forward: Forward, unknowns: Unknowns, guesses: list[Guess], rtol: Any) -> tuple:
    """`rtol` holds for the solve and for its derivative."""
    predict = lambda unknowns: forward.predict(unknowns, guesses, rtol)
    prediction, derivative, solutions = jax.linearize(predict, unknowns, has_aux=True)
    derivative = forward.placement.packed(derivative, forward.grid.shape)
    return prediction, *forward.placement.gather(forward.summary(solutions)), derivative


@jit
def _jvp(derivative: Callable, change: Unknowns) -> Prediction:
    return unpacked(derivative)(change)


@partial(jit, static_argnums=2)
def _vjp(derivative: Callable, cotangent: Prediction, shapes: tuple) -> Unknowns:
    like = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes}
    return jax.linear_transpose(unpacked(derivative), like)(cotangent)[0]
