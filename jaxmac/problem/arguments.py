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
    AXES,
    Grid,
    Pair,
    PeriodicGrid,
    Place,
    SideKey,
    Staggered,
    SymmetricTensor,
    Vector,
    as_float,
    as_number,
    parse_side,
    points_on_side,
    seams_of,
    shape_at,
    side_names,
    side_shape,
)
from jaxmac.problem.boundary import (
    Boundary,
    Clamped,
    Condition,
    Displacement,
    Foundation,
    Periodic,
    PointForce,
    Side,
    Traction,
    Value,
)
from jaxmac.problem.laws.law import AtRest, Law
from jaxmac.problem.material import Material, needs_pressure
from jaxmac.problem.sealing import unsampled_swelling

LEAST_FRACTION = 1e-6  # a cell with less is empty, and a fraction may be out of range by as much
KINDS = Displacement, Traction, Foundation

Eigenstrain = Value | Mapping[Pair, Value] | SymmetricTensor


class Patch(eqx.Module):
    """One component of one condition. Its arrays are one entry thick along the side's axis."""

    kind: type[Condition] = eqx.field(static=True)
    values: Array | None  # None for Clamped, whose zeros need no work
    where: Array | None

    @property
    def holds(self) -> bool:
        return self.kind is Displacement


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
    _sample(grid, material.mu, "mu")
    _sample(grid, material.lam, "lam")
    if hole_pressure is not None and solid is None and fraction is None:
        raise ValueError("hole_pressure needs a hole; make one with fraction= or solid=.")
    seams, boundary = _seams(boundary, grid.ndim)
    if seams or seams_of(grid):
        grid = PeriodicGrid(grid, seams)
    # Plane strain holds the third direction, so swelling along it causes stress in the plane.
    directions = grid.ndim if law or material.plane == "stress" else 3
    problem = Problem(
        grid,
        material,
        _patches(grid, boundary),
        None if force is None else _force(grid, force),
        None if point_forces is None else _point_forces(grid, point_forces),
        None if hole_pressure is None else _sample(grid, hole_pressure, "hole_pressure"),
        None if solid is None else _solid(grid, solid),
        None if fraction is None else as_float(_sample(grid, fraction, "fraction")),
        *_eigenstrain(grid, directions, {} if eigenstrain is None else eigenstrain),
        None if dilation is None else _sample(grid, dilation, "dilation"),
        needs_pressure(material) if law is None else law.needs_pressure(material),
        law=law,
        shear=shear,
        stable=stable,
        bed=None if bed is None else as_float(_sample(grid, bed, "bed")),
    )
    if problem.mixed is not False and not problem.finite:
        given = eigenstrain if isinstance(eigenstrain, Mapping) else {}
        swellings = [given.get((i, i), eigenstrain) for i in range(directions)]
        problem = replace(problem, unsampled=_unsampled(problem, boundary, [dilation, *swellings]))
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
    mass = as_float(_sample(problem.grid, density, "density"))
    return replace(problem, density=mass, frequency=hertz, keeps_loose=True)


@jax.jit
def _at_rest(law: Law, grid: Grid) -> AtRest:
    return law.at_rest(grid)


def _refuse_loads(law: Law, **loads: Any) -> None:
    for name in loads if law.finite else ["dilation"]:
        if loads[name] is not None:
            other = "a Material" if name == "dilation" else "a Material or Anisotropic"
            raise ValueError(f"{name} needs {other}; leave it out with {type(law).__name__}.")


def _sample(
    grid: Grid, value: Any, name: str, place: Place = (), side: tuple[int, int] | None = None
) -> Array:
    """A value on the points of a place, or on those of them that lie on a side."""
    shape = tuple(n for a, n in enumerate(shape_at(grid, place)) if side is None or a != side[0])
    if callable(value):
        value = value(*(grid.points(place) if side is None else points_on_side(grid, *side, place)))
    array = as_number(value)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}; give a number or shape {shape}.")
    return array if side is None or not array.ndim else jnp.expand_dims(array, side[0])


def _force(grid: Grid, force: Sequence[Value]) -> Vector:
    listed = isinstance(force, Sequence) or np.ndim(force) > 0
    if not listed or len(force) != grid.ndim:
        raise ValueError(f"force needs {grid.ndim} components, one per axis; use 0 for none.")
    return tuple(_sample(grid, f, f"force[{i}]", (i,)) for i, f in enumerate(force))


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
    solid = as_float(_sample(grid, value, "solid"))
    if callable(value):  # a signed function is negative outside
        return jnp.where(jnp.min(solid) < 0, jnp.sign(jnp.maximum(solid, 0)), solid)
    return solid


def _eigenstrain(grid: Grid, directions: int, value: Eigenstrain) -> tuple[Staggered, Staggered]:
    """The components per cell, and those on the points of the shear."""
    normal = [(i, i) for i in range(directions)]
    if isinstance(value, SymmetricTensor):
        value = value.components
    if not isinstance(value, Mapping):
        return dict.fromkeys(normal, _sample(grid, value, "eigenstrain")), {}
    allowed = normal + [(i, j) for j in range(grid.ndim) for i in range(j)]
    if unknown := [pair for pair in value if pair not in allowed]:
        raise ValueError(f"eigenstrain has no component {unknown[0]}; use any of {allowed}.")
    cells, nodes = {}, {}
    for (i, j), given in value.items():
        if i != j and not callable(given) and as_number(given).shape == shape_at(grid, (i, j)):
            nodes[i, j] = as_number(given)
        else:
            cells[i, j] = _sample(grid, given, f"eigenstrain[{i, j}]")
    return cells, nodes


def _seams(boundary: Boundary, ndim: int) -> tuple[list[int], Mapping[str, Side]]:
    """The periodic axes, and the conditions on the other sides."""
    if isinstance(boundary, Clamped | Periodic):
        boundary = dict.fromkeys(side_names(ndim), boundary)
    if not isinstance(boundary, Mapping):
        raise TypeError('boundary must be Clamped() or a dict such as {"x-": Displacement(x=0)}.')
    seams, others = [], dict(boundary)
    for axis, name in enumerate(AXES[:ndim]):
        named = [key for key in (name, name + "-", name + "+") if key in boundary]
        joined = [key for key in named if isinstance(boundary[key], Periodic)]
        if not joined:
            continue
        if joined != named or joined in ([name + "-"], [name + "+"]):
            raise ValueError(
                f'A periodic side needs a periodic partner. Give {{"{name}": Periodic()}}, and no '
                f"other condition on {name}- or {name}+."
            )
        seams.append(axis)
        others = {key: side for key, side in others.items() if key not in joined}
    return seams, others


def _patches(grid: Grid, boundary: Mapping[str, Side]) -> dict[SideKey, list[Patch]]:
    patches: dict[SideKey, list[Patch]] = {}
    for name, conditions in boundary.items():
        side = parse_side(name, grid.ndim)
        for condition in _conditions(conditions, name, grid.ndim):
            if isinstance(condition, Clamped):
                for i in range(grid.ndim):
                    _add(patches, (*side, i), Patch(Displacement, None, None))
                continue
            where: Any = condition.where
            if where is not None:
                chosen = as_float(_sample(grid, where, f"where on {name}", (), side)) > 0
                where = jnp.broadcast_to(chosen, side_shape(grid, side[0], ()))
            for i, value in enumerate((condition.x, condition.y, condition.z)):
                if value is not None:
                    values = _sample(grid, value, f"Component {AXES[i]} on {name}", (i,), side)
                    kind = next(kind for kind in KINDS if isinstance(condition, kind))
                    _add(patches, (*side, i), Patch(kind, values, where))
    return patches


def _unsampled(problem: Problem, boundary: Mapping[str, Side], dilations: list) -> Array | None:
    grid, held = problem.grid, {}
    for name, conditions in boundary.items():
        axis, end = parse_side(name, grid.ndim)
        listed = _conditions(conditions, name, grid.ndim)
        values = [0 if isinstance(c, Clamped) else getattr(c, AXES[axis]) for c in listed]
        given = zip(
            [v for v in values if v is not None], problem.patches.get((axis, end, axis), [])
        )
        held[axis, end] = [(value, patch.where) for value, patch in given if patch.holds]
    sealable = sum(map(bool, held.values())) == 2 * (grid.ndim - len(seams_of(grid)))
    return unsampled_swelling(grid, held, dilations) if sealable else None


def _add(patches: dict[SideKey, list[Patch]], key: SideKey, patch: Patch) -> None:
    others = patches.setdefault(key, [])
    rivals = [other for other in others if {other.kind, patch.kind} != {Traction, Foundation}]
    if patch.where is None and any(other.where is None for other in rivals):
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
                f"Side {name} has {item!r}; give Displacement, Traction, Foundation, Clamped() or "
                "a list of them. A free side is left out."
            )
        if ndim == 2 and isinstance(item, Condition) and item.z is not None:
            raise ValueError(f"Side {name} has a z component, but the grid is 2D; leave it out.")
    return conditions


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
