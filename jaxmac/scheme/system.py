"""The elastic system: one symmetric operator on displacement and pressure.

In a compressible body λ stays in Hooke's law, and the operator is positive on the displacement
alone. In a nearly incompressible one, cells with a large λ hand most of it to a pressure unknown,
p = −λ div u. The operator is then indefinite, but holds up to λ = inf.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    Vector,
    anywhere,
    neighbours,
    on_layer,
    padded,
    shape_at,
    total,
    volumes,
)
from jaxmac.problem.arguments import Problem
from jaxmac.problem.material import NEARLY_INCOMPRESSIBLE, inverse_lam
from jaxmac.scheme import operators as op
from jaxmac.scheme.operators import Pair, SymmetricTensor
from jaxmac.scheme.rigid import RigidMotions
from jaxmac.scheme.supports import Supports, free_on_sides, touching

KEPT_RATIO = 1.5  # the λ/μ that stays in Hooke's law beside a pressure: the fewest iterations


class State(NamedTuple):
    """The unknowns, or the equations that go with them. The pressure may be absent."""

    u: Vector
    p: Array | None


class Pressure(eqx.Module):
    """The cells that have a pressure unknown."""

    cells: Array
    needed: Array | None  # whether there are any, unless that was known beforehand
    sealed: Array  # whether supports enclose them, which leaves their mean pressure nearly free
    compliance: Array  # volume / the part of λ that the pressure stands for
    mean_weights: Array  # zero unless sealed

    def centred(self, p: Array) -> Array:
        return jnp.where(self.cells, p - jnp.sum(self.mean_weights * p), 0)

    def balanced(self, source: Array) -> Array:
        """The transpose of `centred`."""
        source = jnp.where(self.cells, source, 0)
        return source - self.mean_weights * jnp.sum(source)

    def mean(self, source: Array) -> Array:
        """The pressure that takes up a net change of sealed volume. It is zero if λ is inf."""
        total = jnp.sum(self.compliance)
        yields = self.sealed & (total > 0)
        return jnp.where(yields & self.cells, -jnp.sum(source) / jnp.where(yields, total, 1), 0)


class System(eqx.Module):
    grid: Grid
    lam: Array  # less the part that the pressure stands for
    mu: Array  # zero in empty cells
    shear_mu: dict[Pair, Array]  # zero where the shear stress is prescribed
    free: Vector  # the faces whose displacement is unknown
    pressure: Pressure | None
    rigid: RigidMotions | None

    def __init__(self, problem: Problem, solid: Array, supports: Supports, anchored: bool):
        """`anchored` promises that the supports leave no rigid motion free."""
        self.grid = grid = problem.grid
        material, solid_cells = problem.material, jnp.broadcast_to(solid, grid.shape)
        self.mu = jnp.where(solid_cells, material.mu, 0)
        self.shear_mu = {
            pair: _shear_modulus(grid, material.mu, solid, supports, *pair)
            for pair in op.shear_pairs(grid.ndim)
        }
        self.free = tuple(_free_faces(grid, solid, supports, i) for i in range(grid.ndim))
        lam, self.pressure = material.lam, None
        if material.plane == "stress":
            lam = 2 * material.mu * material.nu / (1 - material.nu)
        elif problem.mixed is not False:
            self.pressure = _pressure(problem, solid_cells, self.free)
            lam = jnp.where(self.pressure.cells, KEPT_RATIO * material.mu, lam)
        self.lam = jnp.where(solid_cells, lam, 0)
        self.rigid = None if anchored else self._rigid_motions(solid, supports)

    def stress(self, strain: SymmetricTensor, p: Array | None = None) -> SymmetricTensor:
        elastic = op.stress(self.grid, strain, self.lam, self.mu, self.shear_mu)
        if p is None:
            return elastic
        normal = {(i, i): elastic[i, i] - p for i in range(self.grid.ndim)}
        return SymmetricTensor(elastic.components | normal)

    def forces(self, stress: SymmetricTensor) -> Vector:
        """The force with which a stress pulls on each face."""
        divergence = op.divergence(self.grid, stress)
        return tuple(volumes(self.grid, (i,)) * value for i, value in enumerate(divergence))

    def apply(self, x: State) -> State:
        """The operator. Its null space holds the free rigid motions and a sealed mean pressure."""
        strain = op.strain(self.grid, self.on_free(x.u))
        if self.pressure is None or x.p is None:
            p = squeeze = None
        else:
            p = self.pressure.centred(x.p)
            swelling = jnp.where(self.pressure.cells, volumes(self.grid) * strain.trace(), 0)
            squeeze = -swelling - self.pressure.compliance * p
        return State(self.on_free(tuple(-f for f in self.forces(self.stress(strain, p)))), squeeze)

    def balanced(self, load: State) -> State:
        """The part of a right-hand side that the operator can meet."""
        u = load.u if self.rigid is None else self.rigid.balanced(load.u)
        p = None if self.pressure is None or load.p is None else self.pressure.balanced(load.p)
        return State(self.on_free(u), p)

    def normalised(self, x: State) -> State:
        """The one solution, of those that differ by the null space, that the solver reports."""
        u = self.on_free(x.u)
        u = u if self.rigid is None else self.on_free(self.rigid.removed_from(u))
        return State(
            u, None if self.pressure is None or x.p is None else self.pressure.centred(x.p)
        )

    def state(self, u: Vector, pressure: Array) -> State:
        """The unknowns for a displacement and a whole pressure, as a solution reports them."""
        p = None
        if self.pressure is not None:
            p = pressure / (1 + self.lam * self.pressure.compliance / volumes(self.grid))
        return self.normalised(State(u, p))

    def on_free(self, faces: Vector) -> Vector:
        return tuple(jnp.where(free, value, 0) for free, value in zip(self.free, faces))

    def _rigid_motions(self, solid: Array, supports: Supports) -> RigidMotions:
        mass = tuple(solid_volumes(self.grid, solid, i) for i in range(self.grid.ndim))
        held = {}
        for (axis, end, i), support in supports.items():
            held[axis, end, i] = support.held
            if i != axis:  # a side grips along itself only through its shear stress
                shear_mu = self.shear_mu[min(i, axis), max(i, axis)]
                held[axis, end, i] &= jax.lax.index_in_dim(shear_mu, -end, axis) > 0
        return RigidMotions(self.grid, mass, held)


def solid_volumes(grid: Grid, solid: Array, i: int) -> Array:
    """The volume of solid that each face normal to axis i stands for."""
    if not solid.ndim:
        return volumes(grid, (i,))
    return total(neighbours(padded(jnp.where(solid, volumes(grid), 0), i), i)) / 2


def _free_faces(grid: Grid, solid: Array, supports: Supports, i: int) -> Array:
    free = jnp.broadcast_to(touching(solid, i), shape_at(grid, (i,)))
    for end in (0, 1):
        if (i, end, i) in supports:
            free &= ~(on_layer(free.shape, i, end) & supports[i, end, i].held)
    return free


def _shear_modulus(
    grid: Grid, mu: Array, solid: Array, supports: Supports, i: int, j: int
) -> Array:
    """The harmonic mean of μ. A free surface carries no shear, but its inner corners do."""
    carries = ~free_on_sides(grid, supports, i, j) & ~free_on_sides(grid, supports, j, i)
    if not solid.ndim:
        return jnp.where(carries, 1 / op.mean_to_nodes(grid, 1 / mu, i, j) if mu.ndim else mu, 0)
    gaps = jnp.pad(~solid, [(int(a in (i, j)),) * 2 for a in range(grid.ndim)], "edge")
    carries &= total(neighbours(total(neighbours(gaps.astype(jnp.int8), i)), j)) <= 1
    share = op.mean_to_nodes(grid, solid.astype(mu.dtype), i, j)
    compliance = op.mean_to_nodes(grid, jnp.where(solid, 1 / jnp.where(solid, mu, 1), 0), i, j)
    return jnp.where(carries, share**2 / jnp.where(carries, compliance, 1), 0)


def _pressure(problem: Problem, solid: Array, free: Vector) -> Pressure:
    grid, material = problem.grid, problem.material
    cells, needed = solid & (material.lam > 2 * KEPT_RATIO * material.mu), None
    if problem.mixed is None:
        needed = anywhere(solid & (material.lam > NEARLY_INCOMPRESSIBLE * material.mu))
        cells &= needed
    inverse = inverse_lam(material, cells)
    compliance = (
        volumes(grid) * inverse / (1 - KEPT_RATIO * jnp.where(cells, material.mu, 0) * inverse)
    )
    leaks = jnp.zeros(grid.shape, bool)
    for i, faces in enumerate(free):
        leak = faces & jnp.logical_xor(*neighbours(padded(cells, i), i))
        leaks |= jnp.logical_or(*neighbours(leak, i))
    weights = jnp.where(jnp.sum(compliance) > 0, compliance, volumes(grid) * cells)
    sealed = ~anywhere(leaks) & (jnp.sum(weights) > 0)
    weights *= sealed / jnp.where(sealed, jnp.sum(weights), 1)
    return Pressure(cells, needed, sealed, compliance, weights)
