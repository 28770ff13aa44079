"""A body of any law: the `Body` of the nearest isotropic material, and an `Energy` on top."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmac.grid import Pair, Vector, gaps, layer, on_layer, seams_of, spacing, total, volumes
from jaxmac.linear.coarsening import Evening
from jaxmac.linear.krylov import Krylov, Tolerance
from jaxmac.linear.newton import Newton
from jaxmac.problem.arguments import Problem
from jaxmac.problem.laws import matrices
from jaxmac.problem.laws.law import Law
from jaxmac.problem.laws.matrices import VOIGT, Matrix
from jaxmac.scheme import cells
from jaxmac.scheme.assembly import Body, Fields
from jaxmac.scheme.energy import Energy, Loads, Motion, deformation
from jaxmac.scheme.loads import mean_shear
from jaxmac.scheme.operators import SymmetricTensor, shear_pairs
from jaxmac.scheme.quarters import Quarters
from jaxmac.scheme.system import State
from jaxmac.scheme.tangent import Tangent


class NominalStress(SymmetricTensor):
    """At finite strain (i, j), which acts on u[i], differs from (j, i)."""

    def __getitem__(self, index: Pair) -> Array:
        return self.components[index]


class LawBody(Body):
    def __init__(self, problem: Problem, law: Law, unit: Array):
        """`unit` is that of the problem's stress, to which the law has not been changed."""
        super().__init__(problem)
        grid, problem, pairs = self.grid, self.problem, shear_pairs(self.grid.ndim)
        weight = jnp.ones(grid.shape, unit.dtype) if self.weights is None else self.weights.cells
        moduli = {pair: problem.shear_modulus(pair) for pair in pairs}
        quarters = Quarters(
            grid, weight, self.fraction, self.supports, moduli, self.system.shear_mu
        )
        shear = replace(self.loading, tractions=self.tractions).shear(grid)
        loaded = [pair for pair in pairs if pair in shear]
        loads = Loads(
            self.prescribed,
            self.applied,
            {pair: jnp.asarray(mean_shear(shear, *pair)) for pair in loaded},
            {pair: jnp.asarray(mean_shear(self.shear, *pair)) for pair in loaded},
            {k: jnp.where(weight > 0, e, 0) for k, e in problem.eigenstrain.items()},
        )
        if self.marked.ndim:
            law = law.per_cell(grid.shape, self._filled_in)
        self.energy = Energy(self.system, quarters, law.on_quarters(grid.shape), unit, loads)

    @property
    def equations(self) -> tuple[Any, Any]:
        rest = self._with_slips(jax.tree.map(jnp.zeros_like, self.load))
        if self.energy.law.finite:
            return self.energy, rest
        return self.energy, jax.tree.map(jnp.negative, self.energy.residual(rest, jnp.ones(())))

    def solver(self, tolerance: Tolerance, evening: Evening) -> Any:
        energy, load = stop_gradient((self.energy, self._with_slips(self.load)))
        krylov = Krylov(Tangent(energy, self.grips, load), tolerance, evening)
        if not energy.law.finite:
            return krylov
        grid = energy.system.grid
        cell = [spacing(grid, i, True) * free for i, free in enumerate(energy.system.free)]
        return Newton(energy, krylov, load, cell)

    def state(self, u: Vector, pressure: Array) -> Any:
        return self._with_slips(super().state(u, pressure))

    def fields(self, x: Any) -> Fields:
        energy, system, grid, finite = self.energy, self.system, self.grid, self.energy.law.finite
        u, p = system.normalised(State(x.u, x.p))
        level, slopes = energy.full_level, energy.slopes(u, energy.loads)
        H, whole = energy.gradients(slopes, x.slip)
        shares = jax.grad(energy.stored, (0, 1))(*_on_all_quarters((H, whole)), x.p, level)
        sizes = jnp.where(energy.quarters.volumes > 0, energy.quarters.volumes, 1)
        stress = jax.tree.map(lambda a, b: (a + b) / sizes, *shares)
        strain, dilation = whole, total(H[i][i][0] for i in range(grid.ndim))
        if finite:
            J, F = energy.volume(whole), deformation(H)
            stress = matrices.product(stress, matrices.transposed(F))
            stress = jax.tree.map(
                lambda s: s / (J[None] * energy.law.thickness(F, J[None])), stress
            )
            squared = matrices.product(matrices.transposed(whole), whole)
            strain, dilation = jax.tree.map(lambda h, s: h + s / 2, whole, squared), jnp.log(J)
        pressure = -system.lam * dilation
        if system.pressure is not None and p is not None:
            pressure += p + system.pressure.mean(self.swelling(x))

        u = self.with_supports(u)
        work = jax.grad(energy.internal)(slopes, x, level)
        elastic = {pair: self._per_volume(w, pair) for pair, w in work.items()}
        nominal = {(i, j): s + mean_shear(self.shear, i, j) for (i, j), s in elastic.items()}
        reactions = self.reactions(u, NominalStress(elastic), NominalStress(nominal))
        solid = self._staggered(lambda pair: energy.quarters.mean_at(jnp.ones(()), pair))
        strains = jax.tree.map(
            lambda e, w: e / jnp.where(w > 0, w, 1), self._symmetric(strain), solid
        )
        return self.reported(Fields(u, strains, self._symmetric(stress), pressure, reactions))

    def swelling(self, x: Motion) -> Array:
        """At finite strain, the change of volume of each cell that has a pressure."""
        energy, pressure = self.energy, self.system.pressure
        _, whole = energy.gradients(energy.slopes(energy.displacement(x), energy.loads), x.slip)
        cells = False if pressure is None else pressure.cells
        return jnp.where(cells, volumes(self.grid) * jnp.log(energy.volume(whole)), 0)

    def turning(self, x: Motion) -> Array:
        """The forces that keep a free body from turning, as a share of its loads."""
        energy, system = self.energy, self.system
        forces = jax.grad(energy.potential)(energy.displacement(x), x, energy.full_level)
        size = lambda forces: total(jnp.sum(jnp.abs(f)) for f in system.gathered(forces))
        left = map(jnp.subtract, forces, system.balanced(State(system.gathered(forces), None)).u)
        return size(tuple(left)) / jnp.maximum(
            size(self.load.u), jnp.finfo(forces[0].dtype).eps ** 0.5
        )

    def _with_slips(self, state: State) -> Motion:
        return Motion(state.u, jax.tree.map(jnp.zeros_like, self.system.shear_mu), state.p)

    def _filled_in(self, values: Array) -> Array:
        """Empty cells, whose values may be NaN, take those of a filled one: a neighbour if any."""

        def one(field: Array) -> Array:
            field = jnp.where(self.marked, field, field.ravel()[jnp.argmax(self.marked)])
            return cells.extended(self.grid, field, self.marked) if self.weighted else field

        return jax.vmap(one, -1, -1)(values.reshape(*self.grid.shape, -1)).reshape(values.shape)

    def _staggered(self, component: Callable[[Pair], Array]) -> SymmetricTensor:
        return SymmetricTensor({pair: component(pair) for pair in VOIGT[self.grid.ndim]})

    def _symmetric(self, A: Matrix) -> SymmetricTensor:
        """From the quarters to the points of a stress."""
        mean = self.energy.quarters.mean_at
        return self._staggered(lambda k: mean((A[k[0]][k[1]] + A[k[1]][k[0]]) / 2, k))

    def _per_volume(self, work: Array, pair: Pair) -> Array:
        """The two halves of a node on a seam are one."""
        grid, place = self.grid, () if pair[0] == pair[1] else pair
        for axis in set(place) & set(seams_of(grid)):
            ends = on_layer(work.shape, axis, 0) | on_layer(work.shape, axis, 1)
            both = (layer(work, axis, 0) + layer(work, axis, 1)) / gaps(grid, axis)
            work = jnp.where(ends, both * spacing(grid, axis, on_nodes=True), work)
        return work / volumes(grid, place)


def _on_all_quarters(gradients: Any) -> Any:
    return jax.tree.unflatten(
        jax.tree.structure(gradients), jnp.broadcast_arrays(*jax.tree.leaves(gradients))
    )
