"""A sparse factorisation, which the fifty or so solves of a Gauss–Newton step then share.

With the equations R(state, inputs) = 0, a change of the inputs moves the state by −K⁻¹ B change,
where K and B are the derivatives of R by the state and by the inputs.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

from inverse.physics.backends.colouring import NotLocal
from inverse.physics.backends.factors import Factors
from inverse.physics.backends.point import Point
from inverse.physics.backends.program import Evaluation, Program
from inverse.physics.forward import Forward, Prediction
from inverse.physics.loading import Motion
from inverse.physics.unknowns import Unknowns

_TOLERANCES = (1e-9, 1e-6)  # on a step, relative to the displacement; and where round-off stops it
_MOST_STEPS = 20
_SLOW = 0.2  # if steps shrink by less, the factors are renewed
_LEAST_RISES = (1 / 64, 1 / 4)  # at finite strain: on the way from rest, and from another solution
_NEAR = 0.05  # a change of the inputs for which the old factors serve
_NUDGE = 1e-6


class Direct:
    """It is its own `Jacobian`."""

    def __init__(
        self, program: Program, interpolation: csr_array, at: Evaluation, level: float
    ) -> None:
        self._program, self._interpolation = program, interpolation
        self._at, self._level = at, level

    @classmethod
    def at_rest(cls, forward: Forward, motions: dict[str, Motion], start: Unknowns) -> "Direct":
        program = Program(forward, motions, start)
        still = start | {name: np.zeros_like(start[name]) for name in motions}
        at = program(np.r_[np.zeros(program.size), program.inputs(still)], 0.0)
        return cls(program, program.interpolation(at), at, 0.0)

    def solve(self, unknowns: Unknowns) -> Point | None:
        inputs, size = self._program.inputs(unknowns), self._program.size
        try:
            if self._program.finite:
                found = self._continued(inputs)
            else:
                near = self._level and np.abs(inputs - self._at.vector[size:]).max() < _NEAR
                vector = np.r_[self._at.vector[:size], inputs]
                found = self._settled(vector, 1.0, self._factors if near else None)
            if found is None:
                return None
            _ = found._factors, found._derivatives  # here, where a failure is caught
        except (NotLocal, RuntimeError):  # the latter is SuperLU's word for a singular matrix
            return None
        at = found._at
        prediction = Prediction(self._smoothed(at.displacement), at.constraints)
        return Point(unknowns, prediction, at.fields, at.solutions, found)

    def linearise(self) -> "Direct":
        return self

    def rougher(self) -> Iterator["Direct"]:
        return iter(())

    def jvp(self, change: Unknowns) -> Prediction:
        inputs, (by_inputs, constraints) = self._program.inputs(change), self._derivatives
        vector = np.concatenate([-self._factors.solve(by_inputs @ inputs), inputs])
        displacement = (self._interpolation @ vector).reshape(self._at.displacement.shape)
        return Prediction(self._smoothed(displacement), constraints @ vector)

    def vjp(self, cotangent: Prediction) -> Unknowns:
        displacement, window = cotangent.displacement, self._program.window
        if window is not None:
            displacement = np.asarray(_smooth_transposed(window, displacement))
        interpolation, by_inputs, constraints = self._transposes
        vector = interpolation @ displacement.ravel() + constraints @ cotangent.constraints
        state, inputs = vector[: self._program.size], vector[self._program.size :]
        return self._program.named(inputs - by_inputs @ self._factors.solve(state))

    @cached_property
    def _transposes(self) -> list[Any]:
        return [matrix.T for matrix in (self._interpolation, *self._derivatives)]

    @cached_property
    def _derivatives(self) -> tuple[csr_array, csr_array]:
        return self._program.derivatives(self._at)

    @cached_property
    def _factors(self) -> Factors:
        program = self._program
        return Factors(program.stiffness(self._at), program.pressures, program.motions)

    def _moved(self, vector: np.ndarray, level: float) -> "Direct":
        return Direct(self._program, self._interpolation, self._program(vector, level), level)

    def _settled(
        self, vector: np.ndarray, level: float, factors: Factors | None = None
    ) -> "Direct | None":
        """Newton's method, which keeps its factors for as long as they serve."""
        size, moves, before = self._program.size, self._program.moves, np.inf
        exact = False  # a linear law's own factors hold for any state
        for _ in range(_MOST_STEPS):
            here = self._moved(vector, level)
            if not all(np.isfinite(x).all() for x in (here._at.residual, here._at.displacement)):
                return None
            step = None if factors is None else -factors.solve(here._at.residual)
            length = np.inf if step is None else np.linalg.norm(step[moves])
            slow = not length < _SLOW * before
            moved = max(np.linalg.norm(vector[:size][moves]), self._program.reach)
            if length <= _TOLERANCES[slow] * moved:
                if exact and factors:
                    here._factors = factors
                return here
            if slow and exact:
                return None
            if slow or step is None:
                factors, exact = here._factors, not self._program.finite
                step = -factors.solve(here._at.residual)
                if np.linalg.norm(step[moves]) > before:
                    return None
            vector, before = (
                np.r_[vector[:size] + step, vector[size:]],
                float(np.linalg.norm(step[moves])),
            )
        return None

    def _continued(self, inputs: np.ndarray) -> "Direct | None":
        """Goes from this solution to the one for other inputs. The data vouch for its stability."""
        size, start = self._program.size, self._level
        change = np.r_[np.zeros(size), inputs - self._at.vector[size:]]
        here, done, rise = self, 0.0, 1.0
        while done < 1 and rise >= _LEAST_RISES[int(start)]:
            rise, at = min(rise, 1 - done), here._at
            nudged = here._moved(at.vector + _NUDGE * change, here._level + _NUDGE * (1 - start))
            vector = at.vector + rise * change
            vector[:size] -= rise / _NUDGE * here._factors.solve(nudged._at.residual - at.residual)
            found = self._settled(vector, max(start, done + rise), here._factors)
            if found is not None:
                here, done = found, done + rise
            else:
                rise /= 2
        return here if done == 1 else None

    def _smoothed(self, displacement: np.ndarray) -> np.ndarray:
        window = self._program.window
        return displacement if window is None else np.asarray(_smooth(window, displacement))


@jax.jit
def _smooth(window: Any, values: Any) -> Any:
    return window(values)


@jax.jit
def _smooth_transposed(window: Any, values: Any) -> Any:
    return jax.vjp(window, values)[1](values)[0]
