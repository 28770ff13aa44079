"""Factors or a multigrid, whichever suits values that are known only when the program runs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.linear.coarsening import Evening
from jaxmac.linear.krylov import Krylov, Outcome, Tolerance
from jaxmac.linear.operator import Operator


class Undecided(NamedTuple):
    """In place of a `Method`."""

    hard: Array  # whether factors pay. Under `vmap` it must be one for the whole batch.
    evening: Evening


class Either(NamedTuple):
    """A solver like `Krylov`. Both kinds are compiled, and one runs."""

    hard: Array
    factors: Krylov
    multigrid: Krylov

    @classmethod
    def of(cls, operator: Operator, tolerance: Tolerance, method: Undecided) -> "Either":
        factorise = lambda: Krylov(operator, tolerance, None).inverse
        unused = lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise))
        methods = jax.lax.cond(method.hard, factorise, unused), method.evening
        return cls(method.hard, *(Krylov(operator, tolerance, each) for each in methods))

    def solve(self, load: Any, guess: Any = None) -> tuple[Any, Outcome]:
        by = lambda krylov: lambda: krylov.solve(load, guess)
        return jax.lax.cond(self.hard, by(self.factors), by(self.multigrid))

    def around(self, x: Any) -> "Either":
        return Either(self.hard, self.factors.around(x), self.multigrid.around(x))
