"""A law from the user's own energy."""

from collections.abc import Callable, Sequence
from itertools import chain, repeat
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import Grid, as_float, is_traced
from jaxmac.problem.laws import matrices
from jaxmac.problem.laws.anisotropic import Anisotropic
from jaxmac.problem.laws.law import AtRest, Law
from jaxmac.problem.laws.matrices import VOIGT, Matrix
from jaxmac.problem.laws.parameters import cell_parameters
from jaxmac.problem.laws.thickness import relaxed, root
from jaxmac.problem.material import Material, Plane
from jaxmac.sharding import is_on_mesh

STIFFEST = 1e3  # the K/μ at which stability at rest is tested in place of a larger one


class Hyperelastic(Law):
    """`energy(F, parameters)` is the energy per unloaded volume at one point; F has shape (3, 3).

    `parameters` is a pytree of numbers and arrays. `per_cell` says which arrays have the cells'
    axes in front: True for all, False for none, or a tree of those, such as {"mu": True,
    "weights": False}. It may be left out if the energy can take its parameters in only one way.

    A 2D grid is in plane strain unless `plane` is "stress".

    `bulk` is K, a number or one per cell, and adds K/2 (J − 1)² to the energy. It may be inf.
    """

    energy: Callable[[Array, Any], Array] = eqx.field(static=True)
    parameters: Any
    plane: Plane = eqx.field(static=True)
    bulk: Array | None
    _incompressible: bool = eqx.field(static=True)  # if that is known, a sheet compiles sooner
    _per_cell: tuple[bool, ...] | None = eqx.field(static=True)  # per leaf of the parameters

    def __init__(
        self,
        energy: Callable[[Array, Any], Array],
        parameters: Any = (),
        plane: Plane = "strain",
        bulk: ArrayLike | None = None,
        per_cell: Any = None,
    ):
        if not callable(energy):
            raise TypeError("energy must be a function of F and the parameters.")
        if plane not in ("stress", "strain", None):
            raise ValueError(f'plane must be "stress" or "strain", not {plane!r}.')
        self.energy, self.parameters = energy, jax.tree.map(as_float, parameters)
        self.plane, self.bulk = plane, None if bulk is None else as_float(bulk)
        self._incompressible = isinstance(bulk, float) and bulk == np.inf
        self._per_cell = None
        if per_cell is not None:
            try:
                marks = jax.tree.leaves(jax.tree.broadcast(per_cell, self.parameters))
            except ValueError:
                marks = [None]
            if not all(isinstance(mark, bool | np.bool_) for mark in marks):
                raise ValueError("per_cell must be True, False, or a tree of them like parameters.")
            self._per_cell = tuple(map(bool, marks))

    def on(self, grid: Grid) -> Self:
        """With `per_cell` settled."""
        marks = self._per_cell
        if marks is None:
            marks = cell_parameters(self.energy, self.parameters, grid.shape)
        bulk = np.inf if self._incompressible else self.bulk
        law = Hyperelastic(self.energy, self.parameters, self.plane, bulk, self._like(marks))
        for leaf, varies in zip(jax.tree.leaves(self.parameters), law.varying()):
            if varies and leaf.shape[: grid.ndim] != grid.shape:
                raise ValueError(
                    f"A parameter that is per_cell has shape {leaf.shape}; it must begin with "
                    f"the cells' {grid.shape}."
                )
        return cast(Self, law)

    def varying(self) -> list[bool]:
        """Per leaf, whether it has the cells' axes in front."""
        marks = chain(self._per_cell or (), repeat(True))  # bulk is the last leaf
        return [mark and array for mark, array in zip(marks, super().varying())]

    def _like(self, leaves: Sequence[bool]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.parameters), leaves)

    @property
    def volumetric(self) -> bool:
        """In plane stress the thickness takes up the change of area, and K is in `density`."""
        return self.bulk is not None and self.plane != "stress"

    def dilation(self, J: Array) -> Array:
        """J − 1 with `bulk`, and else ln J."""
        return J - 1 if self.volumetric else jnp.log(J)

    def needs_pressure(self, at_rest: Material) -> bool | None:
        """An infinite K tells, even if μ is traced."""
        known = self.volumetric and not is_traced(self.bulk) and not is_on_mesh(self.bulk)
        if known and np.isposinf(np.asarray(self.bulk)).any():
            return True
        return super().needs_pressure(at_rest)

    def density(self, gradient: Matrix) -> Array:
        """`energy` at every point."""
        return self._everywhere(_at_point, matrices.stacked(gradient))

    def thickness(self, F: Matrix) -> Array | float:
        """The stretch across a sheet in plane stress."""
        if self.plane != "stress":
            return 1.0
        if self._incompressible:
            return 1 / matrices.det(F)
        log_J = self._everywhere(_log_volume, matrices.stacked(F))
        return jnp.exp(log_J) / matrices.det(F)

    def at_rest(self, grid: Grid) -> AtRest:
        """The stiffness is the second derivative of the energy."""
        if self.plane == "stress" and grid.ndim == 3:
            raise ValueError('plane="stress" has no meaning on a 3D grid; leave it out.')
        if self.bulk is not None and self.bulk.shape not in ((), grid.shape):
            raise ValueError(f"bulk has shape {self.bulk.shape}; give a number or {grid.shape}.")
        eye = np.eye(grid.ndim, dtype=grid.nodes[0].dtype)
        shapes = np.array([np.outer(eye[i], eye[j]) for i, j in VOIGT[grid.ndim]])
        shapes = (shapes + shapes.mT) / 2

        def stiffness(law: Hyperelastic, F: Array) -> Array:
            def slope(strain: Array) -> tuple[Array, tuple[Array, Array]]:
                strained = lambda e: F + jnp.sum(e[:, None, None] * shapes, 0)
                both = jax.value_and_grad(lambda e: _at_point(law, strained(e)))(strain)
                return both[1], both

            C, (energy, stress) = jax.jacfwd(slope, has_aux=True)(jnp.zeros(len(shapes), F.dtype))
            if self.volumetric:  # the pressure that cancels a stress at rest stiffens the shear
                C += jnp.mean(stress[: len(F)]) * np.diag(np.sum(shapes**2, (1, 2)))
            return jnp.where(jnp.isfinite(energy + jnp.sum(stress)), C, jnp.nan)

        varies = any(self.varying())
        C = self._everywhere(stiffness, jnp.broadcast_to(eye, grid.shape * varies + eye.shape))
        material, shear, stable = Anisotropic(C).at_rest(grid)
        if self.bulk is None:
            return AtRest(material, shear, stable)
        if self.volumetric:  # an isochoric energy is stable only together with K
            traces, K = np.trace(shapes, axis1=1, axis2=2), self.bulk
            capped = jnp.tensordot(
                jnp.minimum(K, STIFFEST * material.mu), np.outer(traces, traces), 0
            )
            material, stable = Material(K, material.mu), Anisotropic(C + capped).at_rest(grid)[2]
        return AtRest(material, shear, (self.bulk >= 0) & jnp.asarray(stable))

    def _everywhere(self, function: Callable[[Self, Array], Array], F: Array) -> Array:
        """The function gets the law and F at one point."""
        cells, (leaves, structure) = F.shape[:-2], jax.tree.flatten(self)
        mapped = lambda leaves, F: function(jax.tree.unflatten(structure, leaves), F)
        axes = [0 if varies else None for varies in self.varying()]
        for _ in cells:
            mapped = jax.vmap(mapped, (axes, 0))
        return mapped(leaves, F)


def _at_point(law: Hyperelastic, F: Array) -> Array:
    if law.plane != "stress":
        return _energy(law, F, 1.0)
    if law._incompressible:
        return _energy(law, F, 1 / matrices.det(matrices.entries(F)))
    return relaxed(_of_sheet, _slope, _explicit(law, F), F)


def _log_volume(law: Hyperelastic, F: Array) -> Array:
    return root(_slope, _explicit(law, F), F)


def _explicit(law: Hyperelastic, F: Array) -> Hyperelastic:
    """Traced values that the energy closes over become parameters, as a derivative rule needs."""
    eye = jnp.eye(3, dtype=jnp.result_type(F, *jax.tree.leaves(law)))
    energy, closed = jax.closure_convert(law.energy, eye, law.parameters)
    explicit = lambda F, values: energy(F.astype(eye.dtype), *values)
    return Hyperelastic(explicit, (law.parameters, *closed), law.plane, law.bulk)


def _energy(law: Hyperelastic, F: Array, thickness: Array | float) -> Array:
    if len(F) == 2:
        F = jnp.pad(F, (0, 1)) + np.diag(np.array([0, 0, 1], F.dtype)) * thickness
    value = law.energy(F, law.parameters)
    if jnp.shape(value) != ():
        raise ValueError(
            f"energy returns shape {jnp.shape(value)}; it must return one number. A parameter "
            "that varies needs the shape of the grid's cells."
        )
    return value


def _of_sheet(log_J: Array, law: Hyperelastic, F: Array) -> Array:
    """With ln J as the unknown, and not the thickness, a large K costs no digits."""
    energy = _energy(law, F, jnp.exp(log_J) / matrices.det(matrices.entries(F)))
    if law.bulk is None:
        return energy
    return energy + jnp.where(jnp.isinf(law.bulk), 0, law.bulk) / 2 * jnp.expm1(log_J) ** 2


def _slope(log_J: Array, law: Hyperelastic, F: Array) -> Array:
    slope = jax.grad(_of_sheet)(log_J, law, F)
    return slope if law.bulk is None else jnp.where(jnp.isinf(law.bulk), log_J, slope)
