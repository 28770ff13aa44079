"""A body of any law: the `Body` of the nearest isotropic material, and an `Energy` on top."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmac.grid import (
    Pair,
    Vector,
    apart,
    gaps,
    layer,
    on_layer,
    seams_of,
    spacing,
    total,
    volumes,
)
from jaxmac.linear.coarsening import Evening
from jaxmac.linear.krylov import Krylov, Tolerance
from jaxmac.linear.newton import Newton
from jaxmac.problem.arguments import Problem
from jaxmac.problem.laws import matrices
from jaxmac.problem.laws.law import Law
from jaxmac.problem.laws.matrices import VOIGT
from jaxmac.scheme import cells
from jaxmac.scheme.assembly import Body, Fields
from jaxmac.scheme.energy import Energy, Loads, Motion, deformation, volume
from jaxmac.scheme.gradients import Gradients
from jaxmac.scheme.loads import mean_shear
from jaxmac.scheme.operators import SymmetricTensor, shear_pairs
from jaxmac.scheme.system import State
from jaxmac.scheme.tangent import Tangent
from jaxmac.scheme.turning import Turning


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
        moduli = apart({k: jnp.where(weight > 0, problem.shear_modulus(k), 0) for k in pairs})
        turnings = {k: Turning(grid, weight, self.supports, k) for k in pairs if law.finite}
        gradients = Gradients(
            grid, weight, self.fraction, turnings, moduli, apart(self.system.shear_mu)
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
        self.energy = Energy(
            self.system,
            gradients,
            law,
            moduli,
            unit,
            loads,
            law.finite and self._may_turn(),
            problem.deflated and not self._has_free_side(),
        )

    @property
    def equations(self) -> tuple[Any, Any]:
        rest = self._with_slips(jax.tree.map(jnp.zeros_like, self.load))
        if self.energy.law.finite:
            return self.energy, rest
        unbalanced = self.energy.residual(rest, jnp.ones_like(self.energy.unit))
        return self.energy, jax.tree.map(jnp.negative, unbalanced)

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
        energy, system, gradients = self.energy, self.system, self.energy.gradients
        u, p = system.normalised(State(x.u, x.p))
        level, slopes = energy.full_level, energy.slopes(u, energy.loads)
        shear = gradients.shear(slopes, x.slip)
        gradient = gradients(slopes, shear)
        if system.pressure is not None and p is not None and energy.sealable:
            p += system.pressure.mean(energy.swelling(gradient))
        sizes = volumes(self.grid) * jnp.where(gradients.weight > 0, gradients.weight, 1)
        stored = energy.precise(gradient, p, level)
        stress = jax.tree.map(lambda P: P / sizes, jax.grad(stored)(gradient, p).mean)
        strain = H = gradient.mean
        if energy.law.finite:
            F, J = deformation(H), volume(gradient)
            stress = matrices.product(stress, matrices.transposed(F))
            swollen = J * energy.law.thickness(F)
            stress = jax.tree.map(lambda s: s / swollen, stress)
            squared = matrices.product(matrices.transposed(H), H)
            strain = jax.tree.map(lambda h, s: h + s / 2, H, squared)
        pressure = (0 if p is None else p) - system.lam * energy.dilation(gradient)

        stresses, strains = {}, {}
        for i, j in VOIGT[len(H)]:
            mean = partial(gradients.on_nodes, pair=(i, j))
            solid, symmetric = (
                mean(jnp.ones_like(sizes)),
                lambda A, i=i, j=j: (A[i][j] + A[j][i]) / 2,
            )
            stresses[i, j], strains[i, j] = mean(symmetric(stress)), mean(symmetric(strain))
            if i != j and not energy.law.finite:  # with what each node has beyond its cells' means
                G, slip = energy.shear_moduli[i, j], slopes[i, j] + slopes[j, i] - shear[i, j]
                stresses[i, j] += mean(G) * shear[i, j] - mean(2 * G * H[i][j])
                inside = gradients.carried[i, j] > 0
                inside &= self.fraction is None and not system.foundations.direct
                strains[i, j] = solid * (shear[i, j] + inside * slip) / 2
            strains[i, j] /= jnp.where(solid > 0, solid, 1)

        u = self.with_supports(u)
        work = jax.grad(energy.internal)(slopes, x, level, stored)
        elastic = {pair: self._per_volume(w, pair) for pair, w in work.items()}
        nominal = {(i, j): s + mean_shear(self.shear, i, j) for (i, j), s in elastic.items()}
        reactions = self.reactions(u, NominalStress(elastic), NominalStress(nominal))
        return self.reported(
            Fields(u, SymmetricTensor(strains), SymmetricTensor(stresses), pressure, reactions)
        )

    def swelling(self, x: Motion) -> Array:
        return self.energy.swelling(self.energy.gradient(x, self.energy.full_level))

    def turning(self, x: Motion) -> Array:
        """The forces that keep a free body from turning, as a share of its loads."""
        energy, system = self.energy, self.system
        forces = jax.grad(energy.potential)(energy.displacement(x), x, energy.full_level)
        size = lambda forces: total(jnp.sum(jnp.abs(f)) for f in system.gathered(forces))
        left = map(jnp.subtract, forces, system.balanced(State(system.gathered(forces), None)).u)
        return size(tuple(left)) / jnp.maximum(
            size(self.load.u), jnp.finfo(forces[0].dtype).eps ** 0.5
        )

    def _may_turn(self) -> bool:
        """A side that is held along its normal stops the rotations that would tilt it."""
        held = {axis for axis, _, i in self.grips if axis == i} | set(seams_of(self.grid))
        stopped = len(held) >= self.grid.ndim - 1 and not self.marked.ndim
        return self.system.rigid is not None and not stopped

    def _has_free_side(self) -> bool:
        """If that is known before the values are."""
        sides = [
            (a, end, a)
            for a in range(self.grid.ndim)
            if a not in seams_of(self.grid)
            for end in (0, 1)
        ]
        return any(side not in self.supports for side in sides) and not self.marked.ndim

    def _with_slips(self, state: State) -> Motion:
        return Motion(state.u, jax.tree.map(jnp.zeros_like, self.system.shear_mu), state.p)

    def _filled_in(self, values: Array) -> Array:
        """Empty cells, whose values may be NaN, take those of a filled one: a neighbour if any."""

        def one(field: Array) -> Array:
            field = jnp.where(self.marked, field, field.ravel()[jnp.argmax(self.marked)])
            return cells.extended(self.grid, field, self.marked) if self.weighted else field

        return jax.vmap(one, -1, -1)(values.reshape(*self.grid.shape, -1)).reshape(values.shape)

    def _per_volume(self, work: Array, pair: Pair) -> Array:
        """The two halves of a node on a seam are one."""
        grid, place = self.grid, () if pair[0] == pair[1] else pair
        for axis in set(place) & set(seams_of(grid)):
            ends = on_layer(work.shape, axis, 0) | on_layer(work.shape, axis, 1)
            both = (layer(work, axis, 0) + layer(work, axis, 1)) / gaps(grid, axis)
            work = jnp.where(ends, both * spacing(grid, axis, on_nodes=True), work)
        return work / volumes(grid, place)
