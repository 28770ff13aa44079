"""The forces with which the supports answer the loads."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, SideKey, SymmetricTensor, layer, points_on_side, spacing, volumes
from jaxmac.scheme.loads import OUTWARD, Loading, mean_shear
from jaxmac.scheme.operators import diff_to_centres, shear_pairs
from jaxmac.scheme.supports import PerArea


class Reactions(eqx.Module):
    loading: Loading
    springs: PerArea  # the traction of foundations
    stress: (
        SymmetricTensor | None
    )  # nominal and times the weights, if that is not what the solution reports

    @partial(jax.jit, static_argnums=(3, 4))
    def force(self, grid: Grid, stress: SymmetricTensor, axis: int, end: int) -> Array:
        parts = (self._forces(grid, stress, (axis, end, i)) for i in range(grid.ndim))
        return jnp.stack([jnp.sum(part) for part in parts])

    @partial(jax.jit, static_argnums=(3, 4))
    def moment(
        self,
        grid: Grid,
        stress: SymmetricTensor,
        axis: int,
        end: int,
        about: Array,
        moved: Callable[[Array], Array] | None,
    ) -> Array:
        """`moved` gives the displacement of points, if that is to count."""

        def turning(i: int, j: int) -> Array:
            """The sum of arm i times force j."""
            points = jnp.stack(points_on_side(grid, axis, end, (j,)), axis=-1)
            if moved is not None:
                points += jnp.nan_to_num(moved(points.reshape(-1, grid.ndim))).reshape(points.shape)
            arm = jnp.expand_dims(points[..., i], axis) - about[i]
            return jnp.sum(arm * self._forces(grid, stress, (axis, end, j)))

        xy, *others = (turning(i, j) - turning(j, i) for i, j in shear_pairs(grid.ndim))
        return jnp.stack([others[1], -others[0], xy]) if others else xy

    def _forces(self, grid: Grid, stress: SymmetricTensor, key: SideKey) -> Array:
        """One component of the force on each point of a side."""
        (axis, end, i), loading = key, self.loading
        area = volumes(grid, (i,), without=axis)
        sprung = area * self.springs.get(key, 0)
        if key not in loading.supports:
            return sprung
        stress, shear = self.stress or stress, loading.shear(grid)

        def elastic(j: int) -> Array:
            return layer(stress[i, j] - mean_shear(shear, i, j), axis, end)

        traction = OUTWARD[end] * elastic(axis)
        if i == axis:  # the support also carries what acts on the half cell behind the face
            sheared = sum(diff_to_centres(grid, elastic(j), j) for j in range(grid.ndim) if j != i)
            depth = layer(spacing(grid, axis, on_nodes=True), axis, end)
            force = area * (traction - depth * sheared) - layer(loading.applied(grid)[i], axis, end)
        else:
            if (i, axis) in shear:
                traction += OUTWARD[end] * layer(shear[i, axis], axis, end)
            force = area * (traction - loading.tractions.get(key, 0))
        return jnp.where(loading.supports[key].held, force, sprung)
