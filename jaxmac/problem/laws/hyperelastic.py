"""A law from the user's own energy."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Grid, as_float
from jaxmac.problem.laws import matrices
from jaxmac.problem.laws.anisotropic import Anisotropic
from jaxmac.problem.laws.law import AtRest, Law
from jaxmac.problem.laws.matrices import VOIGT, Matrix
from jaxmac.problem.material import Plane

THICKNESS_STEPS = 20


class Hyperelastic(Law):
    """`energy(F, parameters)` is the energy per unloaded volume at one point; F has shape (3, 3).

    `parameters` is a pytree of numbers and arrays. An array with the cells' axes in front has a
    value per cell. A 2D grid is in plane strain unless `plane` is "stress".
    """

    energy: Callable[[Array, Any], Array] = eqx.field(static=True)
    parameters: Any
    plane: Plane = eqx.field(static=True)

    def __init__(
        self, energy: Callable[[Array, Any], Array], parameters: Any = (), plane: Plane = "strain"
    ):
        if not callable(energy):
            raise TypeError("energy must be a function of F and the parameters.")
        if plane not in ("stress", "strain", None):
            raise ValueError(f'plane must be "stress" or "strain", not {plane!r}.')
        self.energy, self.parameters = energy, jax.tree.map(as_float, parameters)
        self.plane = plane

    def density(self, gradient: Matrix) -> Array:
        """`energy` at every point."""
        return self._everywhere(self._at_point, matrices.stacked(gradient))

    def thickness(self, F: Matrix) -> Array | float:
        """The stretch across a sheet in plane stress."""
        return (
            jnp.exp(self._everywhere(self._log_thickness, matrices.stacked(F)))
            if self.plane == "stress"
            else 1.0
        )

    def at_rest(self, grid: Grid) -> AtRest:
        """The stiffness is the second derivative of the energy."""
        if self.plane == "stress" and grid.ndim == 3:
            raise ValueError('plane="stress" has no meaning on a 3D grid; leave it out.')
        eye, leaves = np.eye(grid.ndim, dtype=grid.nodes[0].dtype), jax.tree.leaves(self.parameters)
        shapes = np.array([np.outer(eye[i], eye[j]) for i, j in VOIGT[grid.ndim]])
        shapes = (shapes + shapes.mT) / 2

        def stiffness(F: Array, leaves: list[Array]) -> Array:
            strained = lambda e: self._at_point(F + jnp.sum(e[:, None, None] * shapes, 0), leaves)
            return jax.hessian(strained)(jnp.zeros(len(shapes), F.dtype))

        varies = any(leaf.shape[: grid.ndim] == grid.shape for leaf in leaves)
        F = jnp.broadcast_to(eye, grid.shape * varies + eye.shape)
        return Anisotropic(self._everywhere(stiffness, F)).at_rest(grid)

    def _everywhere(self, function: Callable, F: Array) -> Array:
        cells, leaves = F.shape[:-2], jax.tree.leaves(self.parameters)
        for _ in cells:
            axes = [0 if leaf.shape[: len(cells)] == cells else None for leaf in leaves]
            function = jax.vmap(function, (0, axes))
        return function(F, leaves)

    def _at_point(self, F: Array, leaves: list[Array]) -> Array:
        return self._energy(
            F, leaves, self._log_thickness(F, leaves) if self.plane == "stress" else 0.0
        )

    def _energy(self, F: Array, leaves: list[Array], log_thickness: Any) -> Array:
        if len(F) == 2:
            F = jnp.pad(F, (0, 1)) + np.diag([False, False, True]) * jnp.exp(log_thickness)
        value = self.energy(F, jax.tree.unflatten(jax.tree.structure(self.parameters), leaves))
        if jnp.shape(value) != ():
            raise ValueError(
                f"energy returns shape {jnp.shape(value)}; it must return one number. A parameter "
                "that varies needs the shape of the grid's cells."
            )
        return value

    def _log_thickness(self, F: Array, leaves: list[Array]) -> Array:
        """At which the faces are free of stress, by Newton's method; NaN if that fails."""

        def step(s: Array, *point: Any) -> Array:
            slope, curvature = jax.value_and_grad(jax.grad(self._energy, 2), 2)(*point, s)
            return s - jnp.clip(slope / jnp.abs(curvature), -0.25, 0.25)

        fixed = jax.lax.stop_gradient((F, leaves))
        s = -jnp.log(matrices.det(matrices.entries(fixed[0])))
        s = jax.lax.fori_loop(0, THICKNESS_STEPS, lambda _, s: step(s, *fixed), s)
        last = step(s, F, leaves)  # at a minimum, one more step carries the energy's derivatives
        return last + jnp.where(jnp.abs(last - s) < 1e-3, 0, jnp.nan)
