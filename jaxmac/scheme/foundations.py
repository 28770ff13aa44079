"""Springs on the sides.

A spring normal to its side acts on the face there. One along its side acts on no unknown: it is in
series with the half cell behind it, and so softens the modulus of the shear point between them.
Where that point can carry no shear, as at a corner, the spring acts on the nearest face.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Pair,
    SideKey,
    Vector,
    layer,
    on_layer,
    seams_of,
    shape_at,
    spacing,
    volumes,
)
from jaxmac.scheme.supports import PerArea, Supports


class Foundations(eqx.Module):
    direct: PerArea  # the stiffness that acts on faces
    series: PerArea  # the modulus of the shear points that carry the rest
    passed: PerArea  # the share of a traction there that the springs leave to the body

    def __init__(
        self, grid: Grid, springs: PerArea, supports: Supports, shear_mu: dict[Pair, Array]
    ):
        """`shear_mu` is what the shear points would have if every side were held."""
        self.direct, self.series, self.passed = {}, {}, {}
        for key, stiffness in springs.items():
            axis, end, i = key
            if i == axis:
                self.direct[key] = stiffness
                continue
            if key in supports:
                stiffness = jnp.where(supports[key].held, 0, stiffness)
            mu = layer(shear_mu[min(i, axis), max(i, axis)], axis, end)
            carries = mu.real > 0
            if i not in seams_of(grid):
                carries &= ~on_layer(mu.shape, i, 0) & ~on_layer(mu.shape, i, 1)
            spring = stiffness * layer(spacing(grid, axis, on_nodes=True), axis, end)
            self.passed[key] = jnp.where(carries, mu / jnp.where(carries, mu + spring, 1), 1)
            self.series[key] = jnp.where(carries, spring * self.passed[key], 0)
            self.direct[key] = jnp.where(carries, 0, stiffness)

    def shear_mu(self, grid: Grid, i: int, j: int) -> Array:
        """What the springs add to the modulus of the shear points ij."""
        result = jnp.zeros(shape_at(grid, (i, j)), grid.nodes[0].dtype)
        for (axis, end, component), mu in self.series.items():
            if {axis, component} == {i, j}:
                result += jnp.where(on_layer(result.shape, axis, end), mu, 0)
        return result

    def on_faces(self, grid: Grid) -> Vector:
        """Per face, the force that a unit displacement calls up."""
        result = [jnp.zeros(shape_at(grid, (i,)), x.dtype) for i, x in enumerate(grid.nodes)]
        for (axis, end, i), stiffness in self.direct.items():
            spring = volumes(grid, (i,), without=axis) * stiffness
            result[i] += jnp.where(on_layer(result[i].shape, axis, end), spring, 0)
        return tuple(result)

    def grip(self, key: SideKey) -> Array:
        return self.direct[key] + self.series.get(key, 0) > 0
