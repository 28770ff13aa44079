"""Boundary conditions, as users write them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jax.tree_util import Partial
from jax.typing import ArrayLike

Value = ArrayLike | Callable[..., ArrayLike]
"""A number, an array on the quantity's own points, or a function of the coordinates."""


def _for_jit(value: Value | None) -> Any:
    """As a Partial, a function passes through jit together with the numbers beside it."""
    return Partial(value) if callable(value) else value


class Condition(eqx.Module):
    x: Value | None = eqx.field(default=None, converter=_for_jit)
    y: Value | None = eqx.field(default=None, converter=_for_jit)
    z: Value | None = eqx.field(default=None, converter=_for_jit)
    where: Value | None = eqx.field(default=None, converter=_for_jit, kw_only=True)


class Displacement(Condition):
    """Prescribes components of the displacement on a side. Those not named are left free.

    A value is a number, an array on `grid.side_points(side, component)`, or a function of the
    coordinates. `where` limits the condition to some of the side's cell faces: it is a function
    of their centres' coordinates, or one boolean for each.
    """


class Traction(Condition):
    """Prescribes the force per area that acts on a side, by component along the grid's axes.

    Values and `where` are as for `Displacement`, which wins where the two overlap.
    """


class Clamped(eqx.Module):
    """Zero displacement: of one side, or of all of them when it is the whole boundary."""


Side = Condition | Clamped | Sequence[Condition | Clamped]
Boundary = Clamped | Mapping[str, Side]
