"""The arguments of a solve, checked for shape and turned into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import (
    AXES,
    Grid,
    Pair,
    Place,
    SideKey,
    Vector,
    as_float,
    parse_side,
    points_on_side,
    shape_at,
    side_names,
    side_shape,
)
from jaxmac.problem.boundary import Boundary, Clamped, Condition, Displacement, Side, Value
from jaxmac.problem.material import Material, needs_pressure

Eigenstrain = Value | Mapping[Pair, Value]


class Patch(eqx.Module):
    """One component of one condition. Its arrays are one entry thick along the side's axis."""

    holds: bool = eqx.field(static=True)  # a displacement, not a traction
    values: Array | None  # None for Clamped, whose zeros need no work
    where: Array | None


class Problem(eqx.Module):
    """Everything that a solve depends on. A field that is the same everywhere stays a scalar."""

    grid: Grid
    material: Material
    patches: dict[SideKey, list[Patch]]
    force: Vector | None
    solid: Array | None
    eigenstrain: dict[Pair, Array]
    dilation: Array | None
    mixed: bool | None = eqx.field(static=True)  # whether a pressure is needed, if that is known


def pose(
    grid: Grid,
    material: Material,
    boundary: Boundary,
    force: Sequence[Value] | None = None,
    solid: Value | None = None,
    eigenstrain: Eigenstrain | None = None,
    dilation: Value | None = None,
) -> Problem:
    if not isinstance(grid, Grid) or not isinstance(material, Material):
        raise TypeError("solve takes a Grid, a Material and the boundary, in that order.")
    if material.plane and grid.ndim == 3:
        raise ValueError(f'plane="{material.plane}" has no meaning on a 3D grid; leave it out.')
    _sample(grid, material.mu, "mu")
    _sample(grid, material.lam, "lam")
    return Problem(
        grid,
        material,
        _patches(grid, boundary),
        None if force is None else _force(grid, force),
        None if solid is None else _sample(grid, solid, "solid"),
        {} if eigenstrain is None else _eigenstrain(grid, material, eigenstrain),
        None if dilation is None else _sample(grid, dilation, "dilation"),
        needs_pressure(material),
    )


def _sample(
    grid: Grid, value: Any, name: str, place: Place = (), side: tuple[int, int] | None = None
) -> Array:
    """A value on the points of a place, or on those of them that lie on a side."""
    shape = tuple(n for a, n in enumerate(shape_at(grid, place)) if side is None or a != side[0])
    if callable(value):
        value = value(*(grid.points(place) if side is None else points_on_side(grid, *side, place)))
    array = as_float(value)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}; give a number or shape {shape}.")
    return array if side is None or not array.ndim else jnp.expand_dims(array, side[0])


def _force(grid: Grid, force: Sequence[Value]) -> Vector:
    listed = isinstance(force, Sequence) or np.ndim(force) > 0
    if not listed or len(force) != grid.ndim:
        raise ValueError(f"force needs {grid.ndim} components, one per axis; use 0 for none.")
    return tuple(_sample(grid, f, f"force[{i}]", (i,)) for i, f in enumerate(force))


def _eigenstrain(grid: Grid, material: Material, value: Eigenstrain) -> dict[Pair, Array]:
    # Plane strain holds the third direction, so swelling along it causes stress in the plane.
    directions = range(2 if material.plane == "stress" else 3)
    normal = [(i, i) for i in directions]
    if not isinstance(value, Mapping):
        return dict.fromkeys(normal, _sample(grid, value, "eigenstrain"))
    allowed = normal + [(i, j) for j in range(grid.ndim) for i in range(j)]
    if unknown := [pair for pair in value if pair not in allowed]:
        raise ValueError(f"eigenstrain has no component {unknown[0]}; use any of {allowed}.")
    return {pair: _sample(grid, v, f"eigenstrain[{pair}]") for pair, v in value.items()}


def _patches(grid: Grid, boundary: Boundary) -> dict[SideKey, list[Patch]]:
    if isinstance(boundary, Clamped):
        boundary = dict.fromkeys(side_names(grid.ndim), boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError('boundary must be Clamped() or a dict such as {"x-": Displacement(x=0)}.')
    patches: dict[SideKey, list[Patch]] = {}
    for name, conditions in boundary.items():
        side = parse_side(name, grid.ndim)
        for condition in _conditions(conditions, name, grid.ndim):
            if isinstance(condition, Clamped):
                for i in range(grid.ndim):
                    _add(patches, (*side, i), Patch(True, None, None))
                continue
            where: Any = condition.where
            if where is not None:
                chosen = _sample(grid, where, f"where on {name}", (), side) != 0
                where = jnp.broadcast_to(chosen, side_shape(grid, side[0], ()))
            for i, value in enumerate((condition.x, condition.y, condition.z)):
                if value is not None:
                    values = _sample(grid, value, f"Component {AXES[i]} on {name}", (i,), side)
                    _add(
                        patches,
                        (*side, i),
                        Patch(isinstance(condition, Displacement), values, where),
                    )
    return patches


def _add(patches: dict[SideKey, list[Patch]], key: SideKey, patch: Patch) -> None:
    others = patches.setdefault(key, [])
    if patch.where is None and any(other.where is None for other in others):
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
                f"Side {name} has {item!r}; give Displacement, Traction, Clamped() or a list of "
                "them. A free side is left out."
            )
        if ndim == 2 and isinstance(item, Condition) and item.z is not None:
            raise ValueError(f"Side {name} has a z component, but the grid is 2D; leave it out.")
    return conditions


def in_one_precision(problem: Problem) -> Problem:
    """Every array in the precision of the grid and the material."""
    dtype = jnp.result_type(*jax.tree.leaves((problem.grid, problem.material)))
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(dtype), problem)
