"""Boundary conditions, as users write them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jax.tree_util import Partial
from jax.typing import ArrayLike

Value = ArrayLike | Callable[..., ArrayLike]
"""A number, an array on the quantity's own points, or a function of the coordinates."""


class Condition(eqx.Module):
    x: Any
    y: Any
    z: Any
    where: Any

    def __init__(
        self,
        x: Value | None = None,
        y: Value | None = None,
        z: Value | None = None,
        *,
        where: Value | None = None,
    ):
        # As a Partial, a function passes through jit together with the numbers beside it.
        self.x, self.y, self.z, self.where = (
            Partial(value) if callable(value) else value for value in (x, y, z, where)
        )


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
