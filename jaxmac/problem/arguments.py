"""The arguments of a solve, checked for shape and turned into arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import (
    Grid,
    Pair,
    PeriodicGrid,
    SideKey,
    Staggered,
    SymmetricTensor,
    Vector,
    as_float,
    as_number,
    seams_of,
    shape_at,
)
from jaxmac.problem.boundary import (
    Boundary,
    PointForce,
    Value,
)
from jaxmac.problem.laws.law import AtRest, Law
from jaxmac.problem.material import Material, needs_pressure
from jaxmac.problem.patches import Patch, patches_of, sample, split_seams, unsampled_in

LEAST_FRACTION = 1e-6  # a cell with less is empty, and a fraction may be out of range by as much

Eigenstrain = Value | Mapping[Pair, Value] | SymmetricTensor


class Problem(eqx.Module):
    """Everything that a solve depends on. A field that is the same everywhere stays a scalar."""

    grid: Grid
    material: Material  # beside a law, the isotropic material nearest to it
    patches: dict[SideKey, list[Patch]]
    force: Vector | None
    point_forces: PointForce | None  # all in one
    hole_pressure: Array | None
    solid: Array | None
    fraction: Array | None
    eigenstrain: dict[Pair, Array]  # per cell
    eigenshear: dict[Pair, Array]  # the components that were given on the points of the shear
    dilation: Array | None
    mixed: bool | None = eqx.field(static=True)  # whether a pressure is needed, if that is known
    keeps_loose: bool = eqx.field(static=True, default=False)  # no piece can carry a net load
    deflated: bool = eqx.field(static=True, default=True)  # null vectors are taken out, not locally
    law: Law | None = None
    shear: dict[Pair, Array] = eqx.field(default_factory=dict)  # a law's moduli, if not μ
    stable: Array | None = None  # per cell, whether a law is, unless `material` tells
    bed: Array | None = None
    density: Array | None = None
    frequency: Array | None = None  # None in a static problem
    unsampled: Array | None = None  # the dilation that sampling misses, if the body may be sealed

    @property
    def finite(self) -> bool:
        return self.law is not None and self.law.finite

    @property
    def harmonic(self) -> bool:
        return self.frequency is not None

    @property
    def dtype(self) -> np.dtype:
        """The precision, as a real type."""
        return jnp.finfo(jnp.result_type(*jax.tree.leaves((self.grid, self.material)))).dtype

    def shear_modulus(self, pair: Pair) -> Array:
        return self.shear.get(pair, self.material.mu)

    def filled(self) -> Array | None:
        """The cells that hold material, or None if all do."""
        masks = [] if self.solid is None else [self.solid != 0]
        masks += [] if self.fraction is None else [self.fraction > LEAST_FRACTION]
        return jnp.broadcast_to(masks[0] & masks[-1], self.grid.shape) if masks else None


def pose(
    grid: Grid,
    material: Material | Law,
    boundary: Boundary,
    force: Sequence[Value] | None = None,
    solid: Value | None = None,
    eigenstrain: Eigenstrain | None = None,
    dilation: Value | None = None,
    fraction: Value | None = None,
    point_forces: PointForce | Sequence[PointForce] | None = None,
    hole_pressure: Value | None = None,
    density: Value | None = None,
    frequency: ArrayLike | None = None,
    bed: Value | None = None,
) -> Problem:
    if not isinstance(grid, Grid) or not isinstance(material, Material | Law):
        raise TypeError("solve takes a Grid, a Material or a law, and the boundary, in that order.")
    law, shear, stable = None, {}, None
    if isinstance(material, Law):
        law = material.on(grid)
        _refuse_loads(law, eigenstrain=eigenstrain, dilation=dilation, hole_pressure=hole_pressure)
        material, shear, stable = _at_rest(law, grid)
    assert isinstance(material, Material)
    if grid.ndim == 3 and material.plane not in (None, law and "strain"):
        raise ValueError(f'plane="{material.plane}" has no meaning on a 3D grid; leave it out.')
    sample(grid, material.mu, "mu")
    sample(grid, material.lam, "lam")
    if hole_pressure is not None and solid is None and fraction is None:
        raise ValueError("hole_pressure needs a hole; make one with fraction= or solid=.")
    seams, boundary = split_seams(boundary, grid.ndim)
    if seams or seams_of(grid):
        grid = PeriodicGrid(grid, seams)
    # Plane strain holds the third direction, so swelling along it causes stress in the plane.
    directions = grid.ndim if law or material.plane == "stress" else 3
    problem = Problem(
        grid,
        material,
        patches_of(grid, boundary),
        None if force is None else _force(grid, force),
        None if point_forces is None else _point_forces(grid, point_forces),
        None if hole_pressure is None else sample(grid, hole_pressure, "hole_pressure"),
        None if solid is None else _solid(grid, solid),
        None if fraction is None else as_float(sample(grid, fraction, "fraction")),
        *_eigenstrain(grid, directions, {} if eigenstrain is None else eigenstrain),
        None if dilation is None else sample(grid, dilation, "dilation"),
        needs_pressure(material) if law is None else law.needs_pressure(material),
        law=law,
        shear=shear,
        stable=stable,
        bed=None if bed is None else as_float(sample(grid, bed, "bed")),
    )
    if problem.mixed is not False and not problem.finite:
        given = eigenstrain if isinstance(eigenstrain, Mapping) else {}
        swellings = [given.get((i, i), eigenstrain) for i in range(directions)]
        missed = unsampled_in(grid, boundary, problem.patches, [dilation, *swellings])
        problem = replace(problem, unsampled=missed)
    if density is not None or frequency is not None:
        return _harmonic(problem, density, frequency)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(problem))):
        raise ValueError(
            "A modulus, load or boundary value is complex, but the problem is static. Give real "
            "numbers, or solve with density= and frequency=."
        )
    return problem


def _harmonic(problem: Problem, density: Value | None, frequency: ArrayLike | None) -> Problem:
    """Inertia holds every piece, so none is loose."""
    if problem.bed is not None:
        raise ValueError("bed is for static solves; leave it out, or leave frequency out.")
    if density is None or frequency is None:
        raise ValueError("density and frequency go together; give both, or neither.")
    if problem.law is not None:
        raise ValueError(f"frequency needs a Material, not {type(problem.law).__name__}.")
    if (hertz := as_float(frequency)).ndim:
        raise ValueError(f"frequency has shape {hertz.shape}; give one number, or use jax.vmap.")
    mass = as_float(sample(problem.grid, density, "density"))
    return replace(problem, density=mass, frequency=hertz, keeps_loose=True)


@jax.jit
def _at_rest(law: Law, grid: Grid) -> AtRest:
    return law.at_rest(grid)


def _refuse_loads(law: Law, **loads: Any) -> None:
    for name in loads if law.finite else ["dilation"]:
        if loads[name] is not None:
            other = "a Material" if name == "dilation" else "a Material or Anisotropic"
            raise ValueError(f"{name} needs {other}; leave it out with {type(law).__name__}.")


def _force(grid: Grid, force: Sequence[Value]) -> Vector:
    listed = isinstance(force, Sequence) or np.ndim(force) > 0
    if not listed or len(force) != grid.ndim:
        raise ValueError(f"force needs {grid.ndim} components, one per axis; use 0 for none.")
    return tuple(sample(grid, f, f"force[{i}]", (i,)) for i, f in enumerate(force))


def _point_forces(grid: Grid, loads: PointForce | Sequence[PointForce]) -> PointForce | None:
    listed = list(loads) if isinstance(loads, list | tuple) else [loads]
    for load in listed:
        if not isinstance(load, PointForce):
            raise TypeError("point_forces must be a PointForce(at, force), or a list of them.")
        if load.at.shape != load.force.shape or load.at.shape[-1:] != (grid.ndim,):
            raise ValueError(
                f"A PointForce has shapes {load.at.shape} and {load.force.shape}; give its point "
                f"and its force both as ({grid.ndim},), or both as (N, {grid.ndim})."
            )
    rows = [jax.tree.map(lambda x: x.reshape(-1, grid.ndim), load) for load in listed]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *rows) if rows else None


def _solid(grid: Grid, value: Value) -> Array:
    solid = as_float(sample(grid, value, "solid"))
    if callable(value):  # a signed function is negative outside
        return jnp.where(jnp.min(solid) < 0, jnp.sign(jnp.maximum(solid, 0)), solid)
    return solid


def _eigenstrain(grid: Grid, directions: int, value: Eigenstrain) -> tuple[Staggered, Staggered]:
    """The components per cell, and those on the points of the shear."""
    normal = [(i, i) for i in range(directions)]
    if isinstance(value, SymmetricTensor):
        value = value.components
    if not isinstance(value, Mapping):
        return dict.fromkeys(normal, sample(grid, value, "eigenstrain")), {}
    allowed = normal + [(i, j) for j in range(grid.ndim) for i in range(j)]
    if unknown := [pair for pair in value if pair not in allowed]:
        raise ValueError(f"eigenstrain has no component {unknown[0]}; use any of {allowed}.")
    cells, nodes = {}, {}
    for (i, j), given in value.items():
        if i != j and not callable(given) and as_number(given).shape == shape_at(grid, (i, j)):
            nodes[i, j] = as_number(given)
        else:
            cells[i, j] = sample(grid, given, f"eigenstrain[{i, j}]")
    return cells, nodes


def in_one_precision(problem: Problem) -> Problem:
    """Every array in the precision of the grid and the material. In waves, moduli are complex."""
    real = problem.dtype
    both = jnp.promote_types(real, jnp.complex64)

    def cast(leaf: Array) -> Array:
        return leaf if leaf.dtype == bool else leaf.astype(both if jnp.iscomplexobj(leaf) else real)

    problem = jax.tree.map(cast, problem)
    if not problem.harmonic:
        return problem
    # A product with an infinite λ may have left NaN in its imaginary part.
    plain = lambda x: jnp.where(x.real == jnp.inf, x.real, x).astype(both)
    return replace(problem, material=jax.tree.map(plain, problem.material))
