"""A problem laid out on its grid: the system and its right-hand side."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Pair,
    SymmetricTensor,
    Vector,
    anywhere,
    neighbours,
    on_layer,
    touching,
    volumes,
)
from jaxmac.linear.either import Either, Undecided
from jaxmac.linear.krylov import Krylov, Method, Tolerance
from jaxmac.problem.arguments import Problem
from jaxmac.problem.boundary import Foundation, Traction
from jaxmac.scheme import cells, loads, supports
from jaxmac.scheme import operators as op
from jaxmac.scheme.interpolation import Probe
from jaxmac.scheme.stencil import BoxedSystem
from jaxmac.scheme.system import State, System
from jaxmac.scheme.uniform import Uniform


class Body:
    """`marked` are the cells that the user filled, and `solid` those that take part: with the skin
    of thin members, and without loose pieces. Without holes both are the scalar true, which saves
    the work on masks."""

    def __init__(self, problem: Problem):
        self.problem, self.grid = problem, problem.grid
        grid, patches, filled = problem.grid, problem.patches, problem.filled()
        self.solid = self.marked = jnp.array(True) if filled is None else filled
        self.fraction = None
        if problem.fraction is not None:
            self.fraction = jnp.where(self.marked, problem.fraction, 0)
        self.grips = {
            key for key in patches if any(p.holds and p.where is None for p in patches[key])
        }
        self.supports = supports.resolve(grid, patches, filled)
        self.tractions = supports.per_area(grid, patches, Traction, filled, self.fraction)
        springs = supports.per_area(grid, patches, Foundation, filled, self.fraction)

        weight, self.weights, self.weighted = None, None, False
        if filled is not None:
            weight = self._weigh(filled)
        self.loading = self._loading(weight)
        if weight is not None:
            self.solid = weight > 0
            if not problem.keeps_loose:
                self.solid = cells.attached(grid, self.solid, self._anchors())
            weight = jnp.where(self.solid, weight, 0)
            shear = {
                pair: cells.shear_weight(grid, weight, *pair, self.fraction)
                for pair in op.shear_pairs(grid.ndim)
            }
            self.weights = cells.Weights(weight, shear)

        inertia = self._inertia()
        floats = problem.deflated and inertia is None  # a rigid motion changes no force
        mass = self._mass() if floats and not self._is_anchored() else None
        self.system = System(self.problem, self.weights, self.supports, springs, mass, inertia)
        passed = self.system.foundations.passed
        tractions = {k: t * passed[k] if k in passed else t for k, t in self.tractions.items()}
        self.loading = replace(self.loading, tractions=tractions)
        self.shear, self.applied = self.loading.shear(grid), self.loading.applied(grid)
        # The unknowns leave out a common translation, which would swamp their digits.
        self.shift = supports.common_shift(self.supports, patches) if floats else {}
        self.prescribed = self._prescribed()
        self.eigenstrain, self.free_dilation = self._stress_free_strain()
        self.load = self._load()

    @property
    def equations(self) -> tuple[Any, Any]:
        """The system, and its right-hand side."""
        return self.system, self.load

    def solver(self, tolerance: Tolerance, method: Method | Undecided) -> Any:
        system = jax.lax.stop_gradient(self.system)
        if isinstance(method, Undecided):
            return Either.of(BoxedSystem(system, self.grips), tolerance, method)
        if not self.problem.harmonic:
            return Krylov(BoxedSystem(system, self.grips), tolerance, method)
        like, uniform = BoxedSystem(system.positive(), self.grips), Uniform(system, self.grips)
        return Krylov(BoxedSystem(system, self.grips), tolerance, method, like, uniform)

    def state(self, u: Vector, pressure: Array) -> Any:
        """The unknowns for fields as a solution reports them."""
        if self.weighted and self.weights is not None:
            pressure *= self.weights.cells
        return self.system.state(self.shifted(u, -1), pressure)

    def loaded_cells(self) -> Array:
        loaded = jnp.zeros(self.grid.shape, bool)
        for i, force in enumerate(self.loading.applied(self.grid)):
            loaded |= jnp.logical_or(*neighbours(force != 0, i))
        for swelling in jax.tree.leaves((self.problem.eigenstrain, self.problem.dilation)):
            loaded |= swelling != 0
        return loaded

    def probe(self, points: Array) -> Probe:
        return Probe(self.grid, self.marked, self.fraction, points)

    def shifted(self, u: Vector, sign: int) -> Vector:
        if not self.shift:
            return u
        shift = tuple(jnp.full_like(v, sign * self.shift.get(i, 0)) for i, v in enumerate(u))
        if self.problem.finite:  # where a free rotation cannot be added
            return tuple(map(jnp.add, u, self.system.spread(shift)))
        return tuple(map(jnp.add, u, self.system.normalised(State(shift, None)).u))

    def _weigh(self, filled: Array) -> Array:
        """The cells' weights. A skin takes the material and the supports of the cells inside it."""
        grid, problem = self.grid, self.problem
        weight = filled.astype(grid.nodes[0].dtype)
        forces = self.tractions, problem.force, problem.point_forces, problem.hole_pressure
        if self.fraction is not None:
            weight = cells.sharpened(grid, self.fraction) + cells.skin(grid, self.fraction)
        elif jax.tree.leaves(forces):
            # Whole cells get a skin only if there is no solution without one.
            applied = self._loading(weight).applied(grid)
            pushed = supports.pushed_across(grid, filled, self.supports, applied)
            weight += anywhere(pushed) * cells.skin(grid, weight)
        else:
            return weight
        self.weighted, self.supports = True, supports.resolve(grid, problem.patches, weight > 0)
        names = "material", "shear", "eigenstrain", "dilation"
        extended = jax.tree.map(
            lambda field: cells.extended(grid, field, filled) if field.ndim else field,
            {name: getattr(problem, name) for name in names},
        )
        self.problem = replace(problem, **extended)
        return weight

    def _loading(self, weight: Array | None) -> loads.Loading:
        problem, others = self.problem, []
        if (points := problem.point_forces) is not None:
            others.append(loads.point_forces(self.probe(points.at), points.force))
        if problem.hole_pressure is not None and weight is not None:
            filled = self.marked.astype(weight.dtype) if self.fraction is None else self.fraction
            others.append(loads.hole_forces(self.grid, problem.hole_pressure, filled, weight))
        return loads.Loading(
            self.marked, self.fraction, self.supports, self.tractions, problem.force, others
        )

    def _mass(self) -> Vector:
        fraction = None if self.fraction is None else jnp.where(self.solid, self.fraction, 0)
        return replace(self.loading, solid=self.solid, fraction=fraction).mass(self.grid)

    def _inertia(self) -> Array | None:
        """A bed acts as a negative one."""
        problem = self.problem
        if problem.bed is not None:
            per_volume = -problem.bed
        elif problem.density is not None and problem.frequency is not None:
            per_volume = (2 * jnp.pi * problem.frequency) ** 2 * problem.density
        else:
            return None
        share = 1 if self.fraction is None else self.fraction
        return jnp.broadcast_to(jnp.where(self.marked, per_volume, 0) * share, self.grid.shape)

    def _load(self) -> State:
        """What remains to balance when the unknowns are zero."""
        system = self.system
        forces = tuple(force.astype(system.mu.dtype) for force in self.applied)
        swelling = jnp.zeros_like(system.mu)
        if self.prescribed or self._swells():
            rest = tuple(map(jnp.zeros_like, forces))
            strain = self.strain(rest)
            forces = tuple(map(jnp.add, forces, system.forces(self.stress(strain, None), rest)))
            swelling = volumes(self.grid) * (strain.trace() - self.free_dilation)
        if system.pressure is None:
            return State(system.gathered(forces), None)
        return State(system.gathered(forces), jnp.where(system.pressure.cells, swelling, 0))

    def _prescribed(self) -> supports.Supports:
        """The supports that may move, with the values that the scheme uses."""
        result = {}
        for key, support in self.supports.items():
            values = [
                p.values for p in self.problem.patches[key] if p.holds and p.values is not None
            ]
            if key[2] in self.shift:
                moved = jnp.where(support.held, support.values - self.shift[key[2]], 0)
                support = supports.Support(support.held, moved)
            if values:
                varies = any(v.ndim for v in values)
                result[key] = (
                    supports.matched_to_scheme(self.grid, key, support) if varies else support
                )
        return result

    def strain(self, u: Vector) -> SymmetricTensor:
        u = supports.with_held_faces(u, self.prescribed)
        return op.strain(self.grid, u, supports.tangential_ends(self.prescribed))

    def stress(self, strain: SymmetricTensor, p: Array | None) -> SymmetricTensor:
        """σ = 2μ (ε − eigenstrain) + λ (tr ε − free dilation) I."""
        if not self._swells():
            return self.system.stress(strain, p)
        elastic = SymmetricTensor(
            {pair: e - self.eigenstrain.get(pair, 0) for pair, e in strain.components.items()}
        )
        rest = self.free_dilation - (strain.trace() - elastic.trace())
        return self.system.stress(elastic, self.system.lam * rest + (0 if p is None else p))

    def _swells(self) -> bool:
        return bool(self.eigenstrain) or self.problem.dilation is not None

    def _stress_free_strain(self) -> tuple[dict[Pair, Array], Array]:
        """The eigenstrain on the points of the strain, and the dilation that λ does not resist."""
        problem, solid = self.problem, jnp.broadcast_to(self.solid, self.grid.shape)
        eigenstrain = {}
        dilation = jnp.where(solid, 0 if problem.dilation is None else problem.dilation, 0)
        for (i, j), value in problem.eigenstrain.items():
            value = jnp.where(solid, value, 0)
            eigenstrain[i, j] = value if i == j else self.mean_over_solid(value, i, j)
            dilation += value if i == j else 0
        for pair, value in problem.eigenshear.items():
            eigenstrain[pair] = jnp.where(touching(self.grid, self.solid, *pair), value, 0)
        return eigenstrain, dilation

    def mean_over_solid(self, field: Array, i: int, j: int) -> Array:
        if self.weights is None:
            return op.mean_to_nodes(self.grid, jnp.broadcast_to(field, self.grid.shape), i, j)
        weight = self.weights.cells
        share = op.mean_to_nodes(self.grid, weight, i, j)
        return op.mean_to_nodes(self.grid, weight * field, i, j) / jnp.where(share > 0, share, 1)

    def _anchors(self) -> Array:
        """The cells that a support touches; without supports, one cell, loaded if possible."""
        shape = self.grid.shape
        anchors = jnp.zeros(shape, bool)
        for (axis, end, _), patches in self.problem.patches.items():
            for patch in (patch for patch in patches if patch.kind is not Traction):
                anchors |= on_layer(shape, axis, end) & (
                    True if patch.where is None else patch.where
                )
        if self.problem.bed is not None:
            anchors |= self.problem.bed > 0
        score = jnp.where(self.marked, 1 + self.loaded_cells(), 0)
        if self.fraction is not None:
            score += self.fraction / 2
        first = jnp.arange(score.size).reshape(shape) == jnp.argmax(score)
        return jnp.where(anywhere(anchors & self.marked), anchors, first)

    def _is_anchored(self) -> bool:
        """Whether a whole side is clamped, which settles the rigid motions at no cost."""
        axes = range(self.grid.ndim)
        clamped = any(all((*side[:2], i) in self.grips for i in axes) for side in self.grips)
        return clamped and not self.marked.ndim and min(self.grid.shape) > 1
