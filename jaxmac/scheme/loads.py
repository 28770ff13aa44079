"""Applied forces, and the forces with which the supports answer them."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, Vector, layer, on_layer, shape_at, spacing, volumes
from jaxmac.scheme.operators import Pair, SymmetricTensor, diff_to_centres
from jaxmac.scheme.supports import Supports, Tractions, free_on_sides, touching
from jaxmac.scheme.system import solid_volumes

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


def mean_shear(shear: dict[Pair, Array], i: int, j: int) -> Array | float:
    """What a solution reports as the prescribed part of the shear stress."""
    return (shear[i, j] + shear[j, i]) / 2 if (i, j) in shear else 0.0


class Loading(eqx.Module):
    """What acts on a body."""

    solid: Array  # the scalar true if there are no holes
    supports: Supports
    tractions: Tractions
    force: Vector | None

    @partial(jax.jit, static_argnums=(3, 4))
    def reaction(self, grid: Grid, stress: SymmetricTensor, axis: int, end: int) -> Array:
        """The force of the supports on one side."""
        shear = surface_shear(grid, self.solid, self.supports, self.tractions)
        applied = applied_forces(grid, self.solid, self.force, self.tractions, shear)

        def elastic(i: int, j: int) -> Array:
            return layer(stress[i, j] - mean_shear(shear, i, j), axis, end)

        def component(i: int) -> Array:
            if (axis, end, i) not in self.supports:
                return jnp.zeros((), stress[0, 0].dtype)
            area, traction = volumes(grid, (i,), without=axis), OUTWARD[end] * elastic(i, axis)
            if i == axis:  # the support also carries what acts on the half cell behind the face
                others = [j for j in range(grid.ndim) if j != i]
                sheared = sum(diff_to_centres(grid, elastic(i, j), j) for j in others)
                depth = layer(spacing(grid, axis, on_nodes=True), axis, end)
                force = area * (traction - depth * sheared) - layer(applied[i], axis, end)
            else:
                if (i, axis) in shear:
                    traction += OUTWARD[end] * layer(shear[i, axis], axis, end)
                force = area * (traction - self.tractions.get((axis, end, i), 0))
            return jnp.sum(jnp.where(self.supports[axis, end, i].held, force, 0))

        return jnp.stack([component(i) for i in range(grid.ndim)])
