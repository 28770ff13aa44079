"""Applied forces, and the forces with which the supports answer them."""

import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, Vector, layer, on_layer, shape_at, side_names, volumes
from jaxmac.operators import Pair, SymmetricTensor, diff_to_centres
from jaxmac.system import solid_volumes
from jaxmac.walls import Supports, Tractions, free_on_sides, touching

OUTWARD = (-1, 1)


def surface_shear(
    grid: Grid, solid: Array, supports: Supports, tractions: Tractions
) -> dict[Pair, Array]:
    """The shear stress that tractions prescribe; entry (i, j) is the one that acts on u[i].

    (i, j) and (j, i) differ only where two sides meet and ask for different values. There each
    side keeps its own, so that its total force is exact.
    """

    def prescribed(i: int, j: int) -> Array:
        shape = shape_at(grid, (i, j))
        total = jnp.zeros(shape, grid.nodes[0].dtype)
        for end in (0, 1):
            if (j, end, i) in tractions:
                total += jnp.where(on_layer(shape, j, end), OUTWARD[end] * tractions[j, end, i], 0)
        return total

    def acting(i: int, j: int) -> Array:
        mirrored = free_on_sides(grid, supports, j, i) & ~touching(~solid, i, j)
        other = jnp.where(mirrored, prescribed(j, i), 0)
        return jnp.where(free_on_sides(grid, supports, i, j), prescribed(i, j), other)

    loaded = {pair for j, _, i in tractions if i != j for pair in ((i, j), (j, i))}
    return {pair: acting(*pair) for pair in sorted(loaded)}


def applied_forces(
    grid: Grid,
    solid: Array,
    force: Vector | None,
    tractions: Tractions,
    shear: dict[Pair, Array],
) -> Vector:
    """The force on each face from the body force and the tractions."""
    result = []
    for i in range(grid.ndim):
        volume = solid_volumes(grid, solid, i)
        total = volume * (0 if force is None else jnp.where(volume > 0, force[i], 0))
        for end in (0, 1):
            if (i, end, i) in tractions:
                push = volumes(grid, without=i) * tractions[i, end, i]
                total += jnp.where(on_layer(total.shape, i, end), push, 0)
        for j in range(grid.ndim):
            if (i, j) in shear:
                total += volumes(grid, (i,)) * diff_to_centres(grid, shear[i, j], j)
        result.append(total)
    return tuple(result)


def with_surface_shear(stress: SymmetricTensor, shear: dict[Pair, Array]) -> SymmetricTensor:
    total = {(i, j): stress[i, j] + (shear[i, j] + shear[j, i]) / 2 for i, j in shear if i < j}
    return SymmetricTensor(stress.components | total)


def reactions(
    grid: Grid,
    supports: Supports,
    tractions: Tractions,
    stress: SymmetricTensor,
    shear: dict[Pair, Array],
    unbalanced: Vector,
) -> Array:
    """Per side and component, the force of the supports. `unbalanced` is each face's net force."""
    totals = [[jnp.zeros((), stress[0, 0].dtype)] * grid.ndim for _ in side_names(grid.ndim)]
    for (axis, end, i), support in supports.items():
        if i == axis:
            force = -layer(unbalanced[i], axis, end)
        else:
            along_side = OUTWARD[end] * layer(stress[i, axis] + shear.get((i, axis), 0), axis, end)
            area = volumes(grid, (i,), without=axis)
            force = area * (along_side - tractions.get((axis, end, i), 0))
        totals[2 * axis + end][i] = jnp.sum(jnp.where(support.held, force, 0))
    return jnp.array(totals)
