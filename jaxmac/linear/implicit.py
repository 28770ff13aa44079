"""The one differentiation rule.

If A(x) = b, then K dx = db − dA, where K is the derivative of A by x, and dA its change at fixed x.
That is a linear solve with a symmetric operator, so its transpose is too: a tangent or a gradient
costs one more solve, and stores no iterations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxmac.errors import Fault, raise_when_run
from jaxmac.grid import standard_promotion, total

State = Any  # a tree with one leaf per unknown field


class System(Protocol):
    """The solver's operator in a form that JAX can differentiate."""

    def apply(self, x: State) -> State: ...

    def tangent(self, x: State) -> Callable[[State], State]: ...

    def balanced(self, load: State) -> State: ...


class Solver(Protocol):
    def solve(self, load: State, guess: State | None = None) -> tuple[State, Any]: ...

    def around(self, x: State) -> "Solver": ...


def implicit_solve(
    throw: bool, system: System, load: State, solver: Solver, guess: State | None
) -> tuple[State, Any]:
    """The solution of `system.apply(x) = load`. `solver` and `guess` must not be differentiated."""
    x, outcome = solver.solve(jax.lax.stop_gradient(load), guess)
    return _solution(throw, system, load, solver, x), outcome


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(throw: bool, system: System, load: State, solver: Solver, x: State) -> State:
    """x, as a function of the system and the load. With the solve in here, it is traced twice."""
    return x


@partial(_solution.defjvp, symbolic_zeros=True)
@standard_promotion()
def _solution_jvp(throw: bool, primals: tuple, tangents: tuple) -> tuple[State, State]:
    (system, load, solver, _), x = primals, _solution(throw, *primals)
    krylov, tangent = solver.around(jax.lax.stop_gradient(x)), system.tangent(x)

    # What does not vary, as the grid seldom does, would cost as much to differentiate as the rest.
    varies = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[:2])
    varying, fixed = eqx.partition((system, load), varies)

    def residual(varying: tuple[System, State]) -> State:
        system, load = eqx.combine(varying, fixed)
        return jax.tree.map(jnp.subtract, system.balanced(load), system.apply(x))

    def solve(_: object, load: State) -> State:
        # JAX drops whatever else a transposed solve returns, so a failure must show in the result.
        dx, outcome = krylov.solve(load)
        validity = jnp.where(outcome.converged, 1, jnp.nan).astype(outcome.residual.dtype)
        if throw:  # NaN that came in, from the loss or a failed solve, has a cause elsewhere
            failed = ~outcome.converged & jnp.isfinite(outcome.residual)
            validity = raise_when_run(validity, failed * int(Fault.DERIVATIVE))
        return jax.tree.map(lambda leaf: leaf * validity, dx)

    _, change = jax.jvp(residual, (varying,), (eqx.filter(tangents[:2], varies),))
    # The outer tie is for the right-hand side of the transpose.
    return x, _tied(jax.lax.custom_linear_solve(tangent, _tied(change), solve, symmetric=True))


def _tied(state: State) -> State:
    """The same values, each leaf depending on all in a way that the compiler removes.

    JAX can neither transpose nor differentiate a solve if only parts of its right-hand side vary.
    """
    link = total(leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(state))
    return jax.tree.map(lambda leaf: jnp.where(False, link, leaf), state)
