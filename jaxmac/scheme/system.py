"""The elastic system: one symmetric operator on displacement and pressure.

In a compressible body λ stays in Hooke's law, and the operator is positive on the displacement
alone. In a nearly incompressible one, cells with a large λ hand most of it to a pressure unknown,
p = −λ div u. The operator is then indefinite, but holds up to λ = inf.

A motion u exp(iωt) adds −ρω² u. Its moduli are complex, and the operator complex symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Grid,
    SymmetricTensor,
    Vector,
    anywhere,
    beside,
    layer,
    neighbours,
    on_layer,
    padded,
    seams_of,
    shape_at,
    total,
    touching,
    volumes,
)
from jaxmac.problem.arguments import Problem
from jaxmac.problem.material import NEARLY_INCOMPRESSIBLE, inverse_lam
from jaxmac.scheme import operators as op
from jaxmac.scheme.cells import Weights
from jaxmac.scheme.foundations import Foundations
from jaxmac.scheme.operators import Pair
from jaxmac.scheme.rigid import RigidMotions
from jaxmac.scheme.supports import PerArea, Supports, bare

KEPT_RATIO = 1.5  # the λ/μ that stays in Hooke's law beside a pressure: the fewest iterations
SHIFT = 0.5  # the share of the inertia that preconditions waves in the fewest iterations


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
        whole = jnp.sum(self.compliance)
        yields = self.sealed & (whole.real > 0)
        return jnp.where(yields & self.cells, -jnp.sum(source) / jnp.where(yields, whole, 1), 0)


class System(eqx.Module):
    """In a cell that is partly solid, moduli, stress and pressure are times the cell's weight."""

    grid: Grid
    lam: Array  # less the part that the pressure stands for
    mu: Array  # zero in empty cells
    shear_mu: dict[Pair, Array]  # zero where the shear stress is prescribed
    free: Vector  # the faces whose displacement is unknown
    pressure: Pressure | None
    foundations: Foundations
    rigid: RigidMotions | None
    inertia: Array | None  # ρω², or minus a bed's stiffness, times the solid's share of each cell
    hinged: bool = eqx.field(static=True)  # whether a part may be free to move by itself

    def __init__(
        self,
        problem: Problem,
        weights: Weights | None,
        supports: Supports,
        springs: PerArea,
        mass: Vector | None,
        inertia: Array | None,
    ):
        """Without `weights` the box is full. Without `mass` no rigid motion may be free."""
        self.grid = grid = problem.grid
        self.inertia, self.hinged = inertia, weights is not None or min(grid.shape) == 1
        weight = None if weights is None else weights.cells
        solid = jnp.array(True) if weight is None else weight > 0
        material, solid_cells = problem.material, jnp.broadcast_to(solid, grid.shape)
        self.shear_mu = {
            pair: _shear_modulus(grid, problem.shear_modulus(pair), weights, pair, problem.finite)
            for pair in op.shear_pairs(grid.ndim)
        }
        self.foundations = Foundations(grid, springs, supports, self.shear_mu)
        for (i, j), mu in self.shear_mu.items():
            sprung = self.foundations.shear_mu(grid, i, j) if springs else 0
            self.shear_mu[i, j] = jnp.where(bare(grid, supports, i, j), sprung, mu)
        self.free = tuple(_free_faces(grid, solid, supports, i) for i in range(grid.ndim))
        lam, self.pressure = material.lam, None
        if material.plane == "stress":
            lam = 2 * material.mu * material.nu / (1 - material.nu)
        elif problem.mixed is not False:
            self.pressure = _pressure(problem, solid_cells, weight, self.free)
            lam = jnp.where(self.pressure.cells, KEPT_RATIO * material.mu, lam)
        self.lam, self.mu = (jnp.where(solid_cells, m, 0) for m in (lam, material.mu))
        if weight is not None:
            self.lam, self.mu = weight * self.lam, weight * self.mu
        self.rigid = None if mass is None else self._rigid_motions(mass, supports)

    def stress(self, strain: SymmetricTensor, p: Array | None = None) -> SymmetricTensor:
        elastic = op.stress(self.grid, strain, self.lam, self.mu, self.shear_mu)
        if p is None:
            return elastic
        normal = {(i, i): elastic[i, i] - p for i in range(self.grid.ndim)}
        return SymmetricTensor(elastic.components | normal)

    def forces(self, stress: SymmetricTensor, u: Vector) -> Vector:
        """The force with which a stress, and the springs and inertia of u, pull on each face."""
        divergence = op.divergence(self.grid, stress)
        forces = tuple(volumes(self.grid, (i,)) * value for i, value in enumerate(divergence))
        if self.inertia is not None:
            forces = tuple(map(jnp.add, forces, self.inertial_forces(u)))
        if not self.foundations.direct:
            return forces
        return tuple(f - k * v for f, k, v in zip(forces, self.foundations.on_faces(self.grid), u))

    def inertial_forces(self, u: Vector) -> Vector:
        """Each face carries half the mass of the cells beside it."""
        assert self.inertia is not None
        cells = self.inertia * volumes(self.grid)
        return tuple(total(neighbours(padded(cells, i), i)) / 2 * v for i, v in enumerate(u))

    def positive(self) -> "System":
        """A real system like this harmonic one, in which the mass acts as a spring."""
        real = jax.tree.map(lambda leaf: jnp.abs(leaf) if jnp.iscomplexobj(leaf) else leaf, self)
        return eqx.tree_at(lambda system: system.inertia, real, replace_fn=lambda m: -SHIFT * m)

    def apply(self, x: State) -> State:
        """The operator. Its null space holds the free rigid motions and a sealed mean pressure."""
        u = self.spread(x.u)
        strain = op.strain(self.grid, u)
        if self.pressure is None or x.p is None:
            p = squeeze = None
        else:
            p = self.pressure.centred(x.p)
            swelling = jnp.where(self.pressure.cells, volumes(self.grid) * strain.trace(), 0)
            squeeze = -swelling - self.pressure.compliance * p
        forces = self.forces(self.stress(strain, p), u)
        return State(self.gathered(tuple(-f for f in forces)), squeeze)

    def tangent(self, x: State) -> Callable[[State], State]:
        return self.apply

    def balanced(self, load: State) -> State:
        """The part of a right-hand side that the operator can meet."""
        u = load.u if self.rigid is None else self.rigid.balanced(load.u)
        p = None if self.pressure is None or load.p is None else self.pressure.balanced(load.p)
        return State(self.gathered(u), p)

    def normalised(self, x: State) -> State:
        """The one solution, of those that differ by the null space, that the solver reports."""
        u = self.spread(x.u)
        u = u if self.rigid is None else self.spread(self.rigid.removed_from(u))
        return State(
            u, None if self.pressure is None or x.p is None else self.pressure.centred(x.p)
        )

    def state(self, u: Vector, pressure: Array) -> State:
        """The unknowns for a displacement and a whole pressure, as a solution reports them."""
        p = None
        if self.pressure is not None:
            p = pressure / (1 + self.lam * self.pressure.compliance / volumes(self.grid))
        return self.normalised(State(u, p))

    def spread(self, u: Vector) -> Vector:
        """A displacement of the free faces alone, with its repeats on the seams."""
        faces = [jnp.where(free, value, 0) for free, value in zip(self.free, u)]
        for i in seams_of(self.grid):
            faces[i] = jnp.where(on_layer(u[i].shape, i, 1), layer(faces[i], i, 0), faces[i])
        return tuple(faces)

    def gathered(self, forces: Vector) -> Vector:
        """The transpose of `spread`."""
        faces = list(forces)
        for i in seams_of(self.grid):
            faces[i] += jnp.where(on_layer(faces[i].shape, i, 0), layer(faces[i], i, 1), 0)
        return tuple(jnp.where(free, value, 0) for free, value in zip(self.free, faces))

    def _rigid_motions(self, mass: Vector, supports: Supports) -> RigidMotions:
        held = {key: self.foundations.grip(key) for key in self.foundations.direct}
        for key, support in supports.items():
            (axis, end, i), grip = key, support.held
            if i != axis:  # a side grips along itself only through its shear stress
                grip &= layer(self.shear_mu[min(i, axis), max(i, axis)], axis, end) > 0
            held[key] = grip | held[key] if key in held else grip
        return RigidMotions(self.grid, mass, held)


def _free_faces(grid: Grid, solid: Array, supports: Supports, i: int) -> Array:
    free = jnp.broadcast_to(touching(grid, solid, i), shape_at(grid, (i,)))
    if i in seams_of(grid):
        free &= ~on_layer(free.shape, i, 1)
    for end in (0, 1):
        if (i, end, i) in supports:
            free &= ~(on_layer(free.shape, i, end) & supports[i, end, i].held)
    return free


def _shear_modulus(
    grid: Grid, mu: Array, weights: Weights | None, pair: Pair, finite: bool
) -> Array:
    """The mean of μ over the solid around each point, times the point's weight.

    At finite strain it is the arithmetic one: a softer mean needs slips, which stress can buckle.
    """
    weight, carried = (None, 1) if weights is None else (weights.cells, weights.shear[pair])
    if not mu.ndim:
        return jnp.broadcast_to(carried * mu, shape_at(grid, pair))
    if not finite:
        return carried * op.mean_modulus(grid, mu, *pair, weight)
    if weight is None:
        return op.mean_to_nodes(grid, mu, *pair)
    terms = weight * jnp.where(weight > 0, mu, 1), weight
    sums, share = (jnp.where(carried > 0, op.mean_to_nodes(grid, x, *pair), 1) for x in terms)
    return carried * sums / share


def _pressure(problem: Problem, solid: Array, weight: Array | None, free: Vector) -> Pressure:
    grid, material = problem.grid, problem.material
    lam, mu = material.lam.real, material.mu.real
    cells, needed = solid & (lam > 2 * KEPT_RATIO * mu), None
    if problem.mixed is None:
        needed = anywhere(solid & (lam > NEARLY_INCOMPRESSIBLE * mu))
        cells &= needed
    inverse = inverse_lam(material, cells)
    compliance = (
        volumes(grid) * inverse / (1 - KEPT_RATIO * jnp.where(cells, material.mu, 0) * inverse)
    )
    if weight is not None:
        compliance /= jnp.where(solid, weight, 1)
    leaks = jnp.zeros(grid.shape, bool)
    for i, faces in enumerate(free):
        leak = faces & jnp.logical_xor(*beside(grid, cells, i))
        leaks |= jnp.logical_or(*neighbours(leak, i))
    weights = jnp.where(jnp.sum(compliance).real > 0, compliance, volumes(grid) * cells)
    sealed = ~anywhere(leaks) & (jnp.sum(weights) != 0) if problem.deflated else jnp.array(False)
    weights *= sealed / jnp.where(sealed, jnp.sum(weights), 1)
    return Pressure(cells, needed, sealed, compliance, weights)
