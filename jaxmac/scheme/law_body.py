"""A body of any law: the `Body` of the nearest isotropic material, and an `Energy` on top."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmac.grid import (
    Vector,
    seams_of,
    spacing,
    total,
)
from jaxmac.linear.krylov import Krylov, Tolerance
from jaxmac.linear.newton import Newton
from jaxmac.problem.arguments import Problem
from jaxmac.problem.laws.law import Law
from jaxmac.scheme import cells
from jaxmac.scheme.assembly import Body
from jaxmac.scheme.energy import Energy, Loads, Motion
from jaxmac.scheme.gradients import Gradients
from jaxmac.scheme.loads import mean_shear
from jaxmac.scheme.operators import shear_pairs
from jaxmac.scheme.system import State
from jaxmac.scheme.tangent import Tangent
from jaxmac.scheme.turning import Turning
from jaxmac.storing import apart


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
            {k: self.eigenstrain[k] for k in problem.eigenshear},
        )
        if self.marked.ndim:
            law = law.changed(self._filled_in)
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

    def solver(self, tolerance: Tolerance, method: Any) -> Any:
        energy, load = stop_gradient((self.energy, self._with_slips(self.load)))
        krylov = Krylov(Tangent(energy, self.grips, load), tolerance, method)
        if not energy.law.finite:
            return krylov
        grid = energy.system.grid
        cell = [spacing(grid, i, True) * free for i, free in enumerate(energy.system.free)]
        return Newton(energy, krylov, load, cell)

    def state(self, u: Vector, pressure: Array) -> Any:
        return self._with_slips(super().state(u, pressure))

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
