"""A problem laid out on its grid: the system, its right-hand side, and the way back to fields."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac import loads, walls
from jaxmac import operators as op
from jaxmac.faults import Fault
from jaxmac.grid import Vector, layer, neighbours, on_layer, volumes
from jaxmac.material import is_stable
from jaxmac.operators import SymmetricTensor
from jaxmac.problem import Problem
from jaxmac.system import State, System


class Body:
    def __init__(self, problem: Problem):
        self.problem = problem
        self.grid = grid = problem.grid
        self.marked = jnp.broadcast_to(
            True if problem.solid is None else problem.solid != 0, grid.shape
        )
        self.supports, self.tractions = walls.resolve(grid, problem.patches, self.marked)
        self.shear = loads.surface_shear(grid, self.marked, self.supports, self.tractions)
        self.applied = loads.applied_forces(
            grid, self.marked, problem.force, self.tractions, self.shear
        )
        self.solid = self.marked
        if problem.solid is not None:
            self.solid = walls.attached(self.marked, self._anchors())
        self.system = System(grid, problem.material, self.solid, self.supports, self._is_anchored())
        self._matched = {
            key: walls.matched_to_scheme(grid, key, support) if self._varies(key) else support
            for key, support in self.supports.items()
        }
        self._eigenstrain, self._free_dilation = self._stress_free_strain()
        self.load = self._load()

    def fields(self, x: State) -> tuple[Vector, SymmetricTensor, SymmetricTensor, Array, Array]:
        """Displacement, strain, stress, pressure and reactions, from the system's solution."""
        system = self.system
        u, p = system.normalised(x)
        if system.pressure is not None and p is not None and self.load.p is not None:
            p += system.pressure.mean(self.load.p)
        strain = self._strain(u)
        stress = self._stress(strain, p)
        net = tuple(map(jnp.add, system.forces(stress), self.applied))
        reactions = loads.reactions(
            self.grid, self.supports, self.tractions, stress, self.shear, net
        )
        pressure = system.lam * (self._free_dilation - strain.trace()) + (0 if p is None else p)
        stress = loads.with_surface_shear(stress, self.shear)
        u = walls.with_held_faces(u, self.supports)
        return u, self._on_surfaces(strain, stress), stress, pressure, reactions

    def faults(self) -> dict[Fault, Array]:
        problem, system, material = self.problem, self.system, self.problem.material
        values = [self.load, self.supports]
        covered = [
            walls.covered(patch, layer(self.marked, axis, end)).any()
            for (axis, end, _), patches in problem.patches.items()
            for patch in patches
            if patch.where is not None
        ]
        found = {
            Fault.NODES: ~_all([jnp.isfinite(h) & (h > 0) for h in self.grid.widths]),
            Fault.MATERIAL_NAN: jnp.any(self.marked & jnp.isnan(material.lam + material.mu)),
            Fault.UNSTABLE: jnp.any(self.marked & ~is_stable(material, self.grid.ndim)),
            Fault.LOAD_NAN: ~_all(jax.tree.map(jnp.isfinite, values)),
            Fault.EMPTY_PATCH: ~_all(covered),
        }
        if problem.solid is not None:
            found[Fault.NO_SOLID] = ~self.marked.any() | jnp.isnan(problem.solid).any()
            found[Fault.LOOSE] = jnp.any(self.marked & ~self.solid & self._is_loaded())
        if system.rigid is not None:
            imbalance = system.rigid.imbalance(system.on_free(self.applied))
            found[Fault.UNBALANCED] = imbalance > self._quadrature_error(holds=False)
        if system.pressure is not None and self.load.p is not None:
            rigid_volume = system.pressure.is_sealed() & ~jnp.any(system.pressure.compliance > 0)
            allowed = self._quadrature_error(holds=True) * jnp.sum(jnp.abs(self.load.p))
            found[Fault.SEALED] = rigid_volume & (jnp.abs(jnp.sum(self.load.p)) > allowed)
        return found

    def _load(self) -> State:
        """What remains to balance when the unknowns are zero."""
        grid, system = self.grid, self.system
        strain = self._strain(tuple(map(jnp.zeros_like, self.applied)))
        forces = tuple(map(jnp.add, self.applied, system.forces(self._stress(strain, None))))
        if system.pressure is None:
            return State(system.on_free(forces), None)
        swelling = volumes(grid) * (strain.trace() - self._free_dilation)
        return State(system.on_free(forces), jnp.where(system.pressure.cells, swelling, 0))

    def _strain(self, u: Vector) -> SymmetricTensor:
        u = walls.with_held_faces(u, self._matched)
        return op.strain(self.grid, u, walls.tangential_ends(self._matched))

    def _stress(self, strain: SymmetricTensor, p: Array | None) -> SymmetricTensor:
        """σ = 2μ (ε − eigenstrain) + λ (tr ε − free dilation) I."""
        if not self._eigenstrain and self.problem.dilation is None:
            return self.system.stress(strain, p)
        elastic = SymmetricTensor(
            {
                pair: value - self._eigenstrain.get(pair, 0)
                for pair, value in strain.components.items()
            }
        )
        rest = self._free_dilation - (strain.trace() - elastic.trace())
        return self.system.stress(elastic, self.system.lam * rest + (0 if p is None else p))

    def _stress_free_strain(self) -> tuple[dict[op.Pair, Array], Array]:
        """The eigenstrain on the points of the strain, and the dilation that λ does not resist."""
        problem = self.problem
        cells = {pair: jnp.where(self.solid, e, 0) for pair, e in problem.eigenstrain.items()}
        dilation = jnp.where(self.solid, 0 if problem.dilation is None else problem.dilation, 0)
        dilation += sum(e for (i, j), e in cells.items() if i == j)
        return {
            (i, j): e if i == j else op.mean_to_nodes(self.grid, e, i, j)
            for (i, j), e in cells.items()
        }, dilation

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
        """The cells that a support touches. A body with none is the piece under the most load."""
        shape = self.grid.shape
        anchors = jnp.zeros(shape, bool)
        for (axis, end, _), patches in self.problem.patches.items():
            for patch in (patch for patch in patches if patch.holds):
                anchors |= on_layer(shape, axis, end) & walls.covered(patch, self.marked)
        score = jnp.where(self.marked, 1 + self._is_loaded(), 0)
        first = jnp.arange(score.size).reshape(shape) == jnp.argmax(score)
        return jnp.where(anchors.any(), anchors, first)

    def _is_loaded(self) -> Array:
        problem = self.problem
        loaded = jnp.zeros(self.grid.shape, bool)
        for i, force in enumerate(self.applied):
            loaded |= jnp.logical_or(*neighbours(force != 0, i))
        for swelling in jax.tree.leaves((problem.eigenstrain, problem.dilation)):
            loaded |= swelling != 0
        return loaded

    def _is_anchored(self) -> bool:
        """Whether a whole side is clamped, which settles the rigid motions at no cost."""
        grid, patches = self.grid, self.problem.patches
        whole = [k for k, ps in patches.items() if any(p.holds and p.where is None for p in ps)]
        clamped = any(all((*side[:2], i) in whole for i in range(grid.ndim)) for side in whole)
        return clamped and self.problem.solid is None and min(grid.shape) > 1

    def _varies(self, key: tuple[int, int, int]) -> bool:
        return any(patch.holds and patch.values.ndim for patch in self.problem.patches[key])

    def _quadrature_error(self, holds: bool) -> Array:
        """How far from balance sampling on the grid can put loads, or prescribed volume changes.

        It is O(h²) for values that vary, and for shear tractions, whose moment is inexact at
        corners. For others it is round-off.
        """
        problem = self.problem
        inexact = any(
            (patch.values.ndim and (i == axis or not holds)) or (i != axis and not holds)
            for (axis, _, i), patches in problem.patches.items()
            for patch in patches
            if patch.holds == holds
        )
        fields = (problem.eigenstrain, problem.dilation) if holds else problem.force
        inexact |= any(field.ndim for field in jax.tree.leaves(fields))
        coarseness = jnp.max(jnp.stack([h.max() / h.sum() for h in self.grid.widths]))
        rounding = max(1e-6, 1e3 * float(jnp.finfo(coarseness.dtype).eps))
        return jnp.clip(2 * inexact * coarseness**2, rounding, 0.05)


def _all(masks: object) -> Array:
    return jnp.all(jnp.array([mask.all() for mask in jax.tree.leaves(masks)], bool))
