"""A problem laid out on its grid: the system, its right-hand side, and the way back to fields."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Vector, anywhere, neighbours, on_layer, volumes
from jaxmac.problem.arguments import Problem
from jaxmac.scheme import loads, supports
from jaxmac.scheme import operators as op
from jaxmac.scheme.operators import SymmetricTensor
from jaxmac.scheme.system import State, System


class Body:
    """`marked` is the user's `solid`, and `solid` the part of it that hangs together with the
    supports. Without holes both are the scalar true, which saves the work on masks."""

    def __init__(self, problem: Problem):
        self.problem, self.grid = problem, problem.grid
        grid, patches = problem.grid, problem.patches
        marked = None if problem.solid is None else jnp.broadcast_to(problem.solid != 0, grid.shape)
        self.solid = self.marked = jnp.array(True) if marked is None else marked
        self.supports, self.tractions = supports.resolve(grid, patches, marked)
        self.grips = {
            key for key in patches if any(p.holds and p.where is None for p in patches[key])
        }
        self.shear = loads.surface_shear(grid, self.marked, self.supports, self.tractions)
        self.applied = loads.applied_forces(
            grid, self.marked, problem.force, self.tractions, self.shear
        )
        if marked is not None:
            self.solid = supports.attached(marked, self._anchors())
        self.system = System(problem, self.solid, self.supports, self._is_anchored())
        self.prescribed = self._prescribed()
        self._eigenstrain, self._free_dilation = self._stress_free_strain()
        self.load = self._load()

    def fields(self, x: State) -> tuple[Vector, SymmetricTensor, SymmetricTensor, Array]:
        """Displacement, strain, stress and pressure, from the system's solution."""
        system = self.system
        u, p = system.normalised(x)
        if system.pressure is not None and p is not None and self.load.p is not None:
            p += system.pressure.mean(self.load.p)
        strain = self._strain(u)
        stress = self._stress(strain, p)
        pressure = system.lam * (self._free_dilation - strain.trace()) + (0 if p is None else p)
        stress = SymmetricTensor(
            {pair: s + loads.mean_shear(self.shear, *pair) for pair, s in stress.components.items()}
        )
        u = supports.with_held_faces(u, {key: self.supports[key] for key in self.prescribed})
        return u, self._on_surfaces(strain, stress), stress, pressure

    def loaded_cells(self) -> Array:
        loaded = jnp.zeros(self.grid.shape, bool)
        for i, force in enumerate(self.applied):
            loaded |= jnp.logical_or(*neighbours(force != 0, i))
        for swelling in jax.tree.leaves((self.problem.eigenstrain, self.problem.dilation)):
            loaded |= swelling != 0
        return loaded

    def _load(self) -> State:
        """What remains to balance when the unknowns are zero."""
        system, forces = self.system, self.applied
        swelling = jnp.zeros_like(system.mu)
        if self.prescribed or self._swells():
            strain = self._strain(tuple(map(jnp.zeros_like, forces)))
            forces = tuple(map(jnp.add, forces, system.forces(self._stress(strain, None))))
            swelling = volumes(self.grid) * (strain.trace() - self._free_dilation)
        if system.pressure is None:
            return State(system.on_free(forces), None)
        return State(system.on_free(forces), jnp.where(system.pressure.cells, swelling, 0))

    def _prescribed(self) -> supports.Supports:
        """The supports that may move, with the values that the scheme uses."""
        result = {}
        for key, support in self.supports.items():
            values = [
                p.values for p in self.problem.patches[key] if p.holds and p.values is not None
            ]
            if values:
                varies = any(v.ndim for v in values)
                result[key] = (
                    supports.matched_to_scheme(self.grid, key, support) if varies else support
                )
        return result

    def _strain(self, u: Vector) -> SymmetricTensor:
        u = supports.with_held_faces(u, self.prescribed)
        return op.strain(self.grid, u, supports.tangential_ends(self.prescribed))

    def _stress(self, strain: SymmetricTensor, p: Array | None) -> SymmetricTensor:
        """σ = 2μ (ε − eigenstrain) + λ (tr ε − free dilation) I."""
        if not self._swells():
            return self.system.stress(strain, p)
        elastic = SymmetricTensor(
            {pair: e - self._eigenstrain.get(pair, 0) for pair, e in strain.components.items()}
        )
        rest = self._free_dilation - (strain.trace() - elastic.trace())
        return self.system.stress(elastic, self.system.lam * rest + (0 if p is None else p))

    def _swells(self) -> bool:
        return bool(self.problem.eigenstrain) or self.problem.dilation is not None

    def _stress_free_strain(self) -> tuple[dict[op.Pair, Array], Array]:
        """The eigenstrain on the points of the strain, and the dilation that λ does not resist."""
        problem, solid = self.problem, jnp.broadcast_to(self.solid, self.grid.shape)
        eigenstrain = {}
        dilation = jnp.where(solid, 0 if problem.dilation is None else problem.dilation, 0)
        for (i, j), value in problem.eigenstrain.items():
            cells = jnp.where(solid, value, 0)
            eigenstrain[i, j] = cells if i == j else op.mean_to_nodes(self.grid, cells, i, j)
            dilation += cells if i == j else 0
        return eigenstrain, dilation

    def _on_surfaces(self, strain: SymmetricTensor, stress: SymmetricTensor) -> SymmetricTensor:
        """Where the shear stress is prescribed, the shear strain follows from it."""
        result = {(i, i): jnp.where(self.solid, strain[i, i], 0) for i in range(self.grid.ndim)}
        for pair, shear_mu in self.system.shear_mu.items():
            implied = self._eigenstrain.get(pair, 0)
            if pair in self.shear:
                compliance = self.solid / jnp.where(self.solid, self.system.mu, 1)
                implied += stress[pair] * op.mean_to_nodes(self.grid, compliance, *pair) / 2
            result[pair] = jnp.where(shear_mu > 0, strain[pair], implied)
        return SymmetricTensor(result)

    def _anchors(self) -> Array:
        """The cells that a support touches; without supports, one cell, loaded if possible."""
        shape = self.grid.shape
        anchors = jnp.zeros(shape, bool)
        for (axis, end, _), patches in self.problem.patches.items():
            for patch in (patch for patch in patches if patch.holds):
                anchors |= on_layer(shape, axis, end) & (
                    True if patch.where is None else patch.where
                )
        score = jnp.where(self.marked, 1 + self.loaded_cells(), 0)
        first = jnp.arange(score.size).reshape(shape) == jnp.argmax(score)
        return jnp.where(anywhere(anchors & self.marked), anchors, first)

    def _is_anchored(self) -> bool:
        """Whether a whole side is clamped, which settles the rigid motions at no cost."""
        axes = range(self.grid.ndim)
        clamped = any(all((*side[:2], i) in self.grips for i in axes) for side in self.grips)
        return clamped and self.problem.solid is None and min(self.grid.shape) > 1
