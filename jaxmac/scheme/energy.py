"""The equations for any law: the potential energy is stationary.

The energy is a sum over `quarters`. At finite strain each is scaled to its cell's mean change of
volume (the F-bar method), so that a cell has one constraint, and no law locks.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmac.grid import Staggered, Vector, anywhere, apart, volumes
from jaxmac.problem.laws.law import Law
from jaxmac.problem.laws.matrices import Matrix, det
from jaxmac.problem.units import scaled
from jaxmac.scheme import operators as op
from jaxmac.scheme.quarters import Quarters
from jaxmac.scheme.supports import Supports, tangential_ends, with_held_faces
from jaxmac.scheme.system import State, System

LONGEST_STEP = 0.75  # in any entry of F
LEAST_VOLUME = 0.25  # the share of its volume that one step must leave each quarter


class Motion(NamedTuple):
    """The unknowns, or the equations that go with them."""

    u: Vector
    slip: Staggered
    p: Array | None


class Loads(NamedTuple):
    supports: Supports
    forces: Vector
    shear: Staggered  # the prescribed shear stress, which acts on the solid's shear strain
    passed: Staggered  # the part of it that is in `forces` too
    eigenstrain: Staggered  # per cell


class Energy(eqx.Module):
    """A `level` from 0 to 1 raises the loads; from 1 to 2, the mean pressure in a sealed body."""

    system: System  # of the isotropic material nearest to the law
    quarters: Quarters
    law: Law
    unit: Array  # of the law's stress
    loads: Loads

    @property
    def full_level(self) -> Array:
        pressure = self.system.pressure
        yields = pressure is not None and pressure.sealed & (jnp.sum(pressure.compliance) > 0)
        return jnp.asarray(1 + yields, self.unit.dtype)

    def residual(self, x: Motion, level: Array | None) -> Motion:
        """The derivative of the energy. Without a level there are no loads."""
        return jax.grad(lambda x: self.potential(self.displacement(x), x, level))(x)

    def apply(self, x: Motion) -> Motion:
        return self.residual(x, self.full_level if self.law.finite else None)

    def tangent(self, x: Motion, level: Array | None = None) -> Callable[[Motion], Motion]:
        if not self.law.finite:
            return Partial(Energy.apply, self)
        level = self.full_level if level is None else level
        return jax.linearize(partial(self.residual, level=level), x)[1]

    def balanced(self, load: Motion) -> Motion:
        u, p = self.system.balanced(State(load.u, load.p))
        return Motion(u, load.slip, p)

    def displacement(self, x: Motion) -> Vector:
        """At finite strain a free rotation is no null vector, so it is held at zero."""
        state = State(x.u, None)
        return self.system.normalised(state).u if self.law.finite else self.system.spread(x.u)

    def potential(self, u: Vector, x: Motion, level: Array | None) -> Array:
        loads, grid = self.loads_at(level), self.system.grid
        energy = self.internal(self.slopes(u, loads), x, level)
        energy -= sum(jnp.sum(f * v) for f, v in zip(loads.forces, u))
        if self.system.foundations.direct:
            springs = self.system.foundations.on_faces(grid)
            energy += sum(jnp.sum(k * v**2) for k, v in zip(springs, u)) / 2
        return energy

    def loads_at(self, level: Array | None) -> Loads:
        if level is None:
            return Loads({}, (), {}, {}, {})
        return scaled(self.loads, jnp.where(level < 1, level, 1))

    def slopes(self, u: Vector, loads: Loads) -> Staggered:
        u = with_held_faces(u, loads.supports)
        return op.gradient(self.system.grid, u, tangential_ends(loads.supports))

    def internal(self, slopes: Staggered, x: Motion, level: Array | None) -> Array:
        """The energy of the quarters and of the nodes."""
        loads, shear = self.loads_at(level), self.quarters.shear(slopes, x.slip)
        H, whole = self.gradients(slopes, x.slip)
        energy = self.stored(H, whole, x.p, level)
        for (i, j), strain in shear.items():
            slip = slopes[i, j] + slopes[j, i] - strain
            density = self.quarters.springs[i, j] * slip**2 / 2
            if (i, j) in loads.shear:
                density += loads.shear[i, j] * slip - loads.passed[i, j] * (strain + slip)
            energy += jnp.sum(volumes(self.system.grid, (i, j)) * density)
        return energy

    def gradients(self, slopes: Staggered, slip: Staggered) -> list[Matrix]:
        return self.quarters.gradients(apart(slopes), slip, self.law.finite)

    def stored(self, H: Matrix, whole: Matrix, p: Array | None, level: Array | None) -> Array:
        """The energy of the quarters."""
        if not self.law.finite:
            H = [list(row) for row in H]
            for (i, j), free in self.loads_at(level).eigenstrain.items():
                H[i][j], H[j][i] = H[i][j] - free[None], H[j][i] - free[None]
            return jnp.sum(self.quarters.volumes * self.law.density(H, jnp.ones(()))) / self.unit
        F, J = deformation(H), self.volume(whole)
        factor = apart((jnp.sqrt if len(F) == 2 else jnp.cbrt)(J[None] / apart(det(F))))
        density = self.law.density([[factor * entry for entry in row] for row in F], J[None])
        energy = jnp.sum(self.quarters.volumes * density) / self.unit
        if self.law.volumetric is None:
            return energy
        swelling, pressure = volumes(self.system.grid) * jnp.log(J), self.system.pressure
        energy += jnp.sum(self.system.lam * swelling * jnp.log(J)) / 2
        if pressure is None or p is None or level is None:
            return energy
        swelling, p = jnp.where(pressure.cells, swelling, 0), pressure.centred(p)
        p_mean = jnp.where(level < 1, 0, level - 1) * pressure.mean(swelling)
        return energy - jnp.sum((p + p_mean / 2) * swelling + pressure.compliance * p**2 / 2)

    def volume(self, H: Matrix) -> Array:
        """Per cell, the mean of J."""
        change, solid = (self.quarters.mean_at(x, (0, 0)) for x in (det(deformation(H)) - 1, 1))
        return apart(1 + change / jnp.where(self.quarters.solid, solid, 1))

    def room(self, x: Motion, level: Array, step: Motion, rise: Array) -> Array:
        """The share of a step, at most 1, that neither goes too far nor crushes a quarter."""

        def gradient(x: Motion, level: Array) -> Matrix:
            slopes = self.slopes(self.displacement(x), self.loads_at(level))
            return self.gradients(slopes, x.slip)[0]

        H, change = jax.jvp(gradient, (x, level), (step, rise))
        least = LEAST_VOLUME * det(deformation(H))

        def crushes(share: Array) -> Array:
            moved = jax.tree.map(lambda entry, more: entry + share * more, H, change)
            return anywhere(det(deformation(moved)) < least) & (share > 1e-6)

        longest = jnp.max(jnp.stack([jnp.max(jnp.abs(e)) for e in jax.tree.leaves(change)]))
        return jax.lax.while_loop(crushes, lambda s: s / 2, jnp.minimum(LONGEST_STEP / longest, 1))


def deformation(H: Matrix) -> Matrix:
    """F = I + ∇u."""
    return [
        [entry + 1 if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(H)
    ]
