"""Boundary conditions and point loads, as users write them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmac.grid import as_float, as_number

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
    of their centres' coordinates that is true or positive there, or one boolean for each.
    """


class Traction(Condition):
    """Prescribes the force per area that acts on a side, by component along the grid's axes.

    Values and `where` are as for `Displacement`, which wins where the two overlap.
    """


class Foundation(Condition):
    """Rests a side on springs, whose traction is −stiffness × displacement in each component.

    A stiffness is a force per area and length. Values and `where` are as for `Displacement`, which
    wins where the two overlap. A `Traction` acts in addition.
    """


class Clamped(eqx.Module):
    """Zero displacement: of one side, or of all of them when it is the whole boundary."""


class Periodic(eqx.Module):
    """Joins opposite sides: of one axis, as `{"x": Periodic()}`, or as the whole boundary."""


class PointForce(eqx.Module):
    """A force at a point, both of shape (d,), or (N, d) for several. In 2D it is per depth."""

    at: Array
    force: Array

    def __init__(self, at: ArrayLike | Sequence[Any], force: ArrayLike | Sequence[Any]):
        self.at, self.force = as_float(at), as_number(force)


Side = Condition | Clamped | Periodic | Sequence[Condition | Clamped]
Boundary = Clamped | Periodic | Mapping[str, Side]
