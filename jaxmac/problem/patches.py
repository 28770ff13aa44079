"""Boundary conditions as arrays, by side and component."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    AXES,
    Grid,
    Place,
    SideKey,
    as_float,
    as_number,
    parse_side,
    points_on_side,
    seams_of,
    shape_at,
    side_names,
    side_shape,
)
from jaxmac.problem.boundary import (
    Boundary,
    Clamped,
    Condition,
    Displacement,
    Foundation,
    Periodic,
    Side,
    Traction,
)
from jaxmac.problem.sealing import unsampled_swelling

KINDS = Displacement, Traction, Foundation


class Patch(eqx.Module):
    """One component of one condition. Its arrays are one entry thick along the side's axis."""

    kind: type[Condition] = eqx.field(static=True)
    values: Array | None  # None for Clamped, whose zeros need no work
    where: Array | None

    @property
    def holds(self) -> bool:
        return self.kind is Displacement


def sample(
    grid: Grid, value: Any, name: str, place: Place = (), side: tuple[int, int] | None = None
) -> Array:
    """A value on the points of a place, or on those of them that lie on a side."""
    shape = tuple(n for a, n in enumerate(shape_at(grid, place)) if side is None or a != side[0])
    if callable(value):
        value = value(*(grid.points(place) if side is None else points_on_side(grid, *side, place)))
    array = as_number(value)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}; give a number or shape {shape}.")
    return array if side is None or not array.ndim else jnp.expand_dims(array, side[0])


def split_seams(boundary: Boundary, ndim: int) -> tuple[list[int], Mapping[str, Side]]:
    """The periodic axes, and the conditions on the other sides."""
    if isinstance(boundary, Clamped | Periodic):
        boundary = dict.fromkeys(side_names(ndim), boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError('boundary must be Clamped() or a dict such as {"x-": Displacement(x=0)}.')
    seams, others = [], dict(boundary)
    for axis, name in enumerate(AXES[:ndim]):
        named = [key for key in (name, name + "-", name + "+") if key in boundary]
        joined = [key for key in named if isinstance(boundary[key], Periodic)]
        if not joined:
            continue
        if joined != named or joined in ([name + "-"], [name + "+"]):
            raise ValueError(
                f'A periodic side needs a periodic partner. Give {{"{name}": Periodic()}}, and no '
                f"other condition on {name}- or {name}+."
            )
        seams.append(axis)
        others = {key: side for key, side in others.items() if key not in joined}
    return seams, others


def patches_of(grid: Grid, boundary: Mapping[str, Side]) -> dict[SideKey, list[Patch]]:
    patches: dict[SideKey, list[Patch]] = {}
    for name, conditions in boundary.items():
        side = parse_side(name, grid.ndim)
        for condition in _conditions(conditions, name, grid.ndim):
            if isinstance(condition, Clamped):
                for i in range(grid.ndim):
                    _add(patches, (*side, i), Patch(Displacement, None, None))
                continue
            where: Any = condition.where
            if where is not None:
                chosen = as_float(sample(grid, where, f"where on {name}", (), side)) > 0
                where = jnp.broadcast_to(chosen, side_shape(grid, side[0], ()))
            for i, value in enumerate((condition.x, condition.y, condition.z)):
                if value is not None:
                    values = sample(grid, value, f"Component {AXES[i]} on {name}", (i,), side)
                    kind = next(kind for kind in KINDS if isinstance(condition, kind))
                    _add(patches, (*side, i), Patch(kind, values, where))
    return patches


def unsampled_in(
    grid: Grid, boundary: Mapping[str, Side], patches: dict[SideKey, list[Patch]], dilations: list
) -> Array | None:
    """The swelling that sampling misses, if the boundary may seal the body."""
    held = {}
    for name, conditions in boundary.items():
        axis, end = parse_side(name, grid.ndim)
        listed = _conditions(conditions, name, grid.ndim)
        values = [0 if isinstance(c, Clamped) else getattr(c, AXES[axis]) for c in listed]
        given = zip([v for v in values if v is not None], patches.get((axis, end, axis), []))
        held[axis, end] = [(value, patch.where) for value, patch in given if patch.holds]
    sealable = sum(map(bool, held.values())) == 2 * (grid.ndim - len(seams_of(grid)))
    return unsampled_swelling(grid, held, dilations) if sealable else None


def _add(patches: dict[SideKey, list[Patch]], key: SideKey, patch: Patch) -> None:
    others = patches.setdefault(key, [])
    rivals = [other for other in others if {other.kind, patch.kind} != {Traction, Foundation}]
    if patch.where is None and any(other.where is None for other in rivals):
        axis, end, i = key
        raise ValueError(
            f"Component {AXES[i]} on {side_names(3)[2 * axis + end]} is given twice; drop one, "
            "or limit it with where=."
        )
    others.append(patch)


def _conditions(side: Side, name: str, ndim: int) -> list[Condition | Clamped]:
    conditions: list = list(side) if isinstance(side, list | tuple) else [side]
    for item in conditions:
        if not isinstance(item, Condition | Clamped):
            raise TypeError(
                f"Side {name} has {item!r}; give Displacement, Traction, Foundation, Clamped() or "
                "a list of them. A free side is left out."
            )
        if ndim == 2 and isinstance(item, Condition) and item.z is not None:
            raise ValueError(f"Side {name} has a z component, but the grid is 2D; leave it out.")
    return conditions
