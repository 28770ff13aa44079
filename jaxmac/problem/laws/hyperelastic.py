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
    _varying: tuple[bool, ...] = eqx.field(static=True)  # per leaf, once there is a grid

    def __init__(
        self, energy: Callable[[Array, Any], Array], parameters: Any = (), plane: Plane = "strain"
    ):
        if not callable(energy):
            raise TypeError("energy must be a function of F and the parameters.")
        if plane not in ("stress", "strain", None):
            raise ValueError(f'plane must be "stress" or "strain", not {plane!r}.')
        self.energy, self.parameters = energy, jax.tree.map(as_float, parameters)
        self.plane, self._varying = plane, ()

    def density(self, gradient: Matrix, J: Array) -> Array:
        """`energy` at every point."""
        return self._everywhere(self._at_point, gradient)

    def thickness(self, F: Matrix, J: Array) -> Array | float:
        """The stretch across a sheet in plane stress."""
        return jnp.exp(self._everywhere(self._log_thickness, F)) if self.plane == "stress" else 1.0

    def at_rest(self, grid: Grid) -> AtRest:
        """The stiffness is the second derivative of the energy."""
        if self.plane == "stress" and grid.ndim == 3:
            raise ValueError('plane="stress" has no meaning on a 3D grid; leave it out.')
        law, eye = self.on_quarters(grid.shape), np.eye(grid.ndim)
        shapes = np.array([np.outer(eye[i], eye[j]) for i, j in VOIGT[grid.ndim]])
        shapes = (shapes + shapes.mT) / 2

        def stiffness(F: Array, leaves: list[Array]) -> Array:
            strained = lambda e: law._at_point(F + jnp.sum(e[:, None, None] * shapes, 0), leaves)
            return jax.hessian(strained)(jnp.zeros(len(shapes), F.dtype))

        cells = grid.shape if any(law._varying) else ()
        F = jnp.broadcast_to(eye.astype(grid.nodes[0].dtype), cells + eye.shape)
        shapes = shapes.astype(F.dtype)
        return Anisotropic(law._over_cells(stiffness, len(cells))(F, law._leaves())).at_rest(grid)

    def on_quarters(self, cells: tuple[int, ...]) -> "Hyperelastic":
        """It maps over cells and quarters, so it only notes which parameters vary."""
        law = Hyperelastic(self.energy, self.parameters, self.plane)
        vars(law).update(_varying=tuple(x.shape[: len(cells)] == cells for x in self._leaves()))
        return law

    def _leaves(self) -> list[Array]:
        return jax.tree.leaves(self.parameters)

    def _over_cells(self, function: Callable, ndim: int) -> Callable:
        for _ in range(ndim):
            function = jax.vmap(function, (0, [0 if v else None for v in self._varying]))
        return function

    def _everywhere(self, function: Callable, F: Matrix) -> Array:
        on_cells = self._over_cells(function, len(F))
        return jax.vmap(on_cells, (0, None))(matrices.stacked(F), self._leaves())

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
