"""The terms whose sum is minus the logarithm of a prior density."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from inverse.physics.parametrisation import Parametrisation
from inverse.physics.unknowns import Unknowns
from inverse.stats.modes import Modes


class Term(eqx.Module):
    """Half the sum of the squares of its `rows` has the gradient of its `value`."""

    def rows(self, unknowns: Unknowns) -> Array:
        raise NotImplementedError

    def value(self, unknowns: Unknowns) -> Array:
        return jnp.sum(self.rows(unknowns) ** 2) / 2


class Gaussian(Term):
    """Its weight is 1 / the standard deviation."""

    name: str = eqx.field(static=True)
    weight: Any
    mean: Any

    def rows(self, unknowns: Unknowns) -> Array:
        return self.weight * (unknowns[self.name] - self.mean)


class Spectral(Term):
    """The same for each mode."""

    name: str = eqx.field(static=True)
    weight: Any
    modes: Modes

    def rows(self, unknowns: Unknowns) -> Array:
        return self.weight * self.modes.to_modes(unknowns[self.name])


class Bending(Term):
    """The same for the second differences along an axis."""

    name: str = eqx.field(static=True)
    weight: Any
    axis: int = eqx.field(static=True)

    def rows(self, unknowns: Unknowns) -> Array:
        return self.weight * jnp.diff(unknowns[self.name], 2, self.axis)


class Residuals(Term):
    """The user's function of the fields."""

    function: Callable = eqx.field(static=True)
    parametrisation: Parametrisation

    def rows(self, unknowns: Unknowns) -> Array:
        return ravel_pytree(self.function(self.parametrisation.values(unknowns)))[0]
