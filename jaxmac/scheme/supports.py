"""Boundary conditions on the points where the scheme needs them."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmac.grid import (
    Grid,
    Pair,
    SideKey,
    Vector,
    beside,
    layer,
    neighbours,
    on_layer,
    seams_of,
    shape_at,
    side_shape,
    spacing,
    total,
    touching,
    volumes,
)
from jaxmac.problem.boundary import Foundation
from jaxmac.problem.patches import Patch
from jaxmac.scheme.cells import sharpened, shear_weight
from jaxmac.scheme.operators import Ends, mean_to_nodes


class Support(eqx.Module):
    """Where one component is prescribed on one side, and its values, zero elsewhere."""

    held: Array
    values: Array


Supports = dict[SideKey, Support]
PerArea = dict[SideKey, Array]
Patches = dict[SideKey, list[Patch]]


def resolve(grid: Grid, patches: Patches, solid: Array | None) -> Supports:
    """Merges the displacements of each side and component, on the faces of solid cells."""
    supports: Supports = {}
    for key, listed in patches.items():
        axis, end, i = key
        tangents = () if i == axis else (i,)
        shape = side_shape(grid, axis, tangents)
        faces = None if solid is None else layer(solid, axis, end)
        held, values = jnp.zeros(shape, bool), jnp.zeros(shape, grid.nodes[0].dtype)
        for patch in (patch for patch in listed if patch.holds):
            cover = _both(faces, patch.where)
            points = True if cover is None else touching(grid, cover, *tangents)
            held |= points
            values = jnp.where(points, 0 if patch.values is None else patch.values, values)
            supports[key] = Support(held, _alike_on_seam(grid, values, i))
    return supports


def per_area(
    grid: Grid, patches: Patches, kind: type, solid: Array | None, fraction: Array | None
) -> PerArea:
    """Sums the tractions or the springs, each times the share of the area on which it acts."""
    result: PerArea = {}
    dtype = grid.nodes[0].dtype
    for key, listed in patches.items():
        axis, end, i = key
        tangents = () if i == axis else (i,)
        cells, shape = (side_shape(grid, axis, place) for place in ((), tangents))
        unheld = None if solid is None else layer(solid, axis, end)
        for patch in (patch for patch in listed if patch.holds):
            unheld = _both(unheld, jnp.zeros(cells, bool) if patch.where is None else ~patch.where)
        for patch in (patch for patch in listed if patch.kind is kind):
            assert patch.values is not None
            cover, share = _both(unheld, patch.where), jnp.ones(shape, dtype)
            if cover is not None:
                share = cover.astype(dtype)
                if fraction is not None:
                    share *= sharpened(grid, layer(fraction, axis, end), without=axis)
                share = mean_to_nodes(grid, share, *tangents)
            result[key] = result.get(key, 0) + _alike_on_seam(grid, share * patch.values, i)
    return result


def _alike_on_seam(grid: Grid, values: Array, axis: int) -> Array:
    if axis not in seams_of(grid):
        return values
    ends = on_layer(values.shape, axis, 0) | on_layer(values.shape, axis, 1)
    return jnp.where(ends, (layer(values, axis, 0) + layer(values, axis, 1)) / 2, values)


def _both(a: Array | None, b: Array | None) -> Array | None:
    """None stands for everywhere, at no cost."""
    return b if a is None else a if b is None else a & b


def held_on_sides(grid: Grid, supports: Supports, i: int, j: int) -> Array:
    """Where u[i] is prescribed on the sides normal to j, as a mask over the place (i, j)."""
    shape = shape_at(grid, (i, j))
    mask = jnp.zeros(shape, bool)
    for end in (0, 1):
        if (j, end, i) in supports:
            mask |= on_layer(shape, j, end) & supports[j, end, i].held
    return mask


def free_on_sides(grid: Grid, supports: Supports, i: int, j: int) -> Array:
    """The rest of those sides, where a traction, if only zero, is prescribed."""
    shape = shape_at(grid, (i, j))
    if j in seams_of(grid):
        return jnp.zeros(shape, bool)
    return (on_layer(shape, j, 0) | on_layer(shape, j, 1)) & ~held_on_sides(grid, supports, i, j)


def bare(grid: Grid, supports: Supports, i: int, j: int) -> Array:
    """The shear points ij whose stress a traction prescribes."""
    return free_on_sides(grid, supports, i, j) | free_on_sides(grid, supports, j, i)


def pushed_across(grid: Grid, solid: Array, supports: Supports, forces: Vector) -> Array:
    """The cells that are pushed along an axis on which nothing holds them."""
    pushed = jnp.zeros_like(solid)
    for i, force in enumerate(forces):
        joined = jnp.logical_and(*beside(grid, solid, i)) | held_on_sides(grid, supports, i, i)
        for j in (j for j in range(grid.ndim) if j != i):
            carries = shear_weight(grid, solid.astype(grid.nodes[0].dtype), i, j) > 0
            joined |= jnp.logical_or(*neighbours(carries & ~bare(grid, supports, i, j), j))
        pushed |= (total(neighbours(force, i)) != 0) & ~jnp.logical_or(*neighbours(joined, i))
    return pushed & solid


def with_held_faces(u: tuple[Array, ...], supports: Supports) -> tuple[Array, ...]:
    """A displacement with the prescribed values written into its boundary faces."""
    result = list(u)
    for (axis, end, i), support in supports.items():
        if i == axis:
            held = on_layer(u[i].shape, axis, end) & support.held
            result[i] = jnp.where(held, support.values, result[i])
    return tuple(result)


def common_shift(supports: Supports, patches: Patches) -> dict[int, Array]:
    """Per component, the translation that all its supports share, unless one is fixed at zero."""
    shifts = {}
    for i in {key[2] for key in supports}:
        listed = [patch for key in patches if key[2] == i for patch in patches[key]]
        if any(patch.values is None or patch.kind is Foundation for patch in listed):
            continue
        sides = [support for key, support in supports.items() if key[2] == i]
        held, values = (
            jnp.concatenate([part.ravel() for part in parts])
            for parts in zip(*((side.held, stop_gradient(side.values)) for side in sides))
        )
        first = values[jnp.argmax(held)]
        values = jnp.where(held, values, first)
        shifts[i] = jnp.clip(0, values.min(), values.max())
    return shifts


def tangential_ends(supports: Supports) -> dict[Pair, Ends]:
    """The prescribed values along the sides, as `operators.strain` takes them."""
    values = {key: support.values for key, support in supports.items()}
    return {(i, j): (values.get((j, 0, i)), values.get((j, 1, i))) for j, _, i in values if i != j}


def matched_to_scheme(grid: Grid, key: SideKey, support: Support) -> Support:
    """Shifts curved boundary values by O(h²), so that the stress stays second order beside them.

    Along an axis where it sits on centres, the scheme's solution follows u − h²u″/8 rather than u.
    On an irregular grid that term is rough, and boundary values without it cost half an order.
    Only the rough part is added: it is zero on a uniform grid, and moves no net volume.
    """
    axis, _, i = key
    shift = jnp.zeros_like(support.values)
    for a, n in enumerate(grid.shape):
        if a in (axis, i) or n < 3:
            continue
        width = spacing(grid, a, on_nodes=False)
        gap = total(neighbours(width, a)) / 2
        curvature = jnp.diff(jnp.diff(support.values, axis=a) / gap, axis=a)
        curvature /= total(neighbours(gap, a)) / 2
        known = jnp.logical_and(*neighbours(jnp.logical_and(*neighbours(support.held, a)), a))
        ends = [(int(b == a),) * 2 for b in range(grid.ndim)]
        curvature = jnp.pad(jnp.where(known, curvature, 0), ends, mode="edge")
        shift -= (width**2 - 1 / jnp.mean(width**-2)) / 8 * curvature
    if i == axis:
        area = volumes(grid, without=axis) * support.held
        shift -= jnp.sum(area * shift) / jnp.where(support.held.any(), jnp.sum(area), 1)
    return Support(support.held, support.values + jnp.where(support.held, shift, 0))
