"""The equations for any law: the potential energy is stationary.

The law acts once per cell, on the mean gradient, so no law locks. The gradient's scatter within the
cell stores energy by the shear moduli at rest. For a linear law in 2D and for the neo-Hookean one,
that is the energy of the cell's quarters with their mean change of volume.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.tree_util import Partial

from jaxmac.grid import Staggered, Vector, anywhere, total, volumes
from jaxmac.problem.laws.law import Law
from jaxmac.problem.laws.matrices import Matrix, det
from jaxmac.problem.units import scaled
from jaxmac.scheme import operators as op
from jaxmac.scheme.gradients import Gradient, Gradients
from jaxmac.scheme.supports import Supports, tangential_ends, with_held_faces
from jaxmac.scheme.system import State, System
from jaxmac.storing import apart

LONGEST_STEP = 0.75  # in any entry of F
LEAST_VOLUME = 0.25  # the share of its volume that one step must leave each cell
ROUNDING = 16  # the stress at rest, in eps × μ, that round-off in an energy explains

Stored = Callable[[Gradient, Array | None], Array]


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
    eigenshear: Staggered  # per node


class Energy(eqx.Module):
    """A `level` from 0 to 1 raises the loads; from 1 to 2, the mean pressure in a sealed body."""

    system: System  # of the isotropic material nearest to the law
    gradients: Gradients
    law: Law
    shear_moduli: Staggered  # per cell, at rest
    unit: Array  # of the law's stress
    loads: Loads
    may_turn: bool = eqx.field(static=True)  # at finite strain, whether a rotation may be free
    sealable: bool = eqx.field(static=True)  # whether every side may be held
    smooth: bool = eqx.field(static=True, default=True)  # whether a free surface's rotation is

    @property
    def full_level(self) -> Array:
        pressure = self.system.pressure
        yields = (
            self.sealable
            and pressure is not None
            and pressure.sealed & (jnp.sum(pressure.compliance) > 0)
        )
        return jnp.asarray(1 + yields, self.unit.dtype)

    def residual(self, x: Motion, level: Array | None, stored: Stored | None = None) -> Motion:
        """The derivative of the energy. Without a level there are no loads."""
        return jax.grad(lambda x: self.potential(self.displacement(x), x, level, stored))(x)

    def apply(self, x: Motion) -> Motion:
        if self._rounds_strain():
            return self.residual(x, self.full_level, self.expanded(x, self.full_level))
        return self.residual(x, self.full_level if self.law.finite else None)

    def tangent(self, x: Motion) -> Callable[[Motion], Motion]:
        if not self.law.finite:
            return Partial(Energy.apply, self)
        stored = self.expanded(x, self.full_level)
        return jax.linearize(lambda x: self.residual(x, self.full_level, stored), x)[1]

    def nearby(self) -> "Energy":
        """A like energy in which a cell depends only on its own corners."""
        return replace(self, may_turn=False, sealable=False, smooth=False)

    def expanded(self, x: Motion, level: Array) -> Stored:
        """`stored`, right at this point and in two derivatives there, which cost far less."""
        return self._expansion(self.gradient(x, level), self._centred(x), level)

    def precise(self, gradient: Gradient, p: Array | None, level: Array | None) -> Stored:
        """What has the slopes of `stored` at this point, with all their digits."""
        if self._rounds_strain():
            return self._expansion(gradient, p, level)
        return partial(self.stored, level=level)

    def balanced(self, load: Motion) -> Motion:
        u, p = self.system.balanced(State(load.u, load.p))
        return Motion(u, load.slip, p)

    def displacement(self, x: Motion) -> Vector:
        """At finite strain a free rotation is no null vector, so it is held at zero."""
        state = State(x.u, None)
        return self.system.normalised(state).u if self.may_turn else self.system.spread(x.u)

    def potential(
        self, u: Vector, x: Motion, level: Array | None, stored: Stored | None = None
    ) -> Array:
        loads, grid = self.loads_at(level), self.system.grid
        energy = self.internal(self.slopes(u, loads), x, level, stored)
        energy -= sum(jnp.sum(f * v) for f, v in zip(loads.forces, u))
        if self.system.inertia is not None:
            energy -= sum(jnp.sum(f * v) for f, v in zip(self.system.inertial_forces(u), u)) / 2
        if self.system.foundations.direct:
            springs = self.system.foundations.on_faces(grid)
            energy += sum(jnp.sum(k * v**2) for k, v in zip(springs, u)) / 2
        return energy

    def loads_at(self, level: Array | None) -> Loads:
        if level is None:
            return Loads({}, (), {}, {}, {}, {})
        return scaled(self.loads, jnp.where(level < 1, level, 1))

    @jax.jit
    def slopes(self, u: Vector, loads: Loads) -> Staggered:
        """The gradient of u, less the eigenstrain on the nodes."""
        u = with_held_faces(u, loads.supports)
        slopes = op.gradient(self.system.grid, apart(u), tangential_ends(loads.supports))
        for (i, j), free in loads.eigenshear.items():
            slopes[i, j], slopes[j, i] = slopes[i, j] - free, slopes[j, i] - free
        return apart(slopes)

    def internal(
        self, slopes: Staggered, x: Motion, level: Array | None, stored: Stored | None = None
    ) -> Array:
        """The energy of the cells, by `stored` if that is given, and of the nodes."""
        loads, shear = self.loads_at(level), self.gradients.shear(slopes, x.slip)
        gradient, pressure = self.gradients(slopes, shear, self.smooth), self.system.pressure
        energy = (stored or partial(self.stored, level=level))(gradient, self._centred(x))
        if pressure is not None and self.sealable and level is not None:
            swelling = self.swelling(gradient)
            energy -= (
                jnp.where(level < 1, 0, level - 1) * jnp.sum(pressure.mean(swelling) * swelling) / 2
            )
        for (i, j), strain in shear.items():
            slip = slopes[i, j] + slopes[j, i] - strain
            density = self.gradients.springs[i, j] * slip**2 / 2
            if (i, j) in loads.shear:
                density += loads.shear[i, j] * slip - loads.passed[i, j] * (strain + slip)
            energy += jnp.sum(volumes(self.system.grid, (i, j)) * density)
        return energy

    def gradient(self, x: Motion, level: Array) -> Gradient:
        slopes = self.slopes(self.displacement(x), self.loads_at(level))
        return self.gradients(slopes, self.gradients.shear(slopes, x.slip))

    @jax.jit
    def stored(self, gradient: Gradient, p: Array | None, level: Array | None) -> Array:
        """The energy of the cells."""
        size, weight = volumes(self.system.grid), self.gradients.weight
        density = total(self.shear_moduli[k] * v / 2 for k, v in gradient.variance.items())
        if not self.law.finite:
            H = [list(row) for row in gradient.mean]
            for (i, j), free in self.loads_at(level).eigenstrain.items():
                H[i][j], H[j][i] = H[i][j] - free, H[j][i] - free
            return jnp.sum(size * weight * (density + self.law.density(H) / self.unit))

        # The law gets F at the cell's true volume. Only its part μ/2 tr FᵀF must not see that, or
        # a large stretch would make the scatter unstable.
        F, J = deformation(gradient.mean), volume(gradient)
        factor = (jnp.sqrt if len(F) == 2 else jnp.cbrt)(J / det(F))
        density += self.law.density([[factor * entry for entry in row] for row in F]) / self.unit
        squares = total(entry**2 for row in F for entry in row)
        restored = squares * (1 - factor**2) / 2 - total(gradient.covariance.values())
        energy = jnp.sum(size * (weight * density + self.system.mu * restored))
        if not self.law.volumetric:
            return energy
        dilation, pressure = self.law.dilation(J), self.system.pressure
        swelling = size * dilation
        energy += jnp.sum(self.system.lam * swelling * dilation) / 2
        if pressure is None or p is None:
            return energy
        return energy - jnp.sum(p * swelling + pressure.compliance * p**2 / 2)

    def swelling(self, gradient: Gradient) -> Array:
        """The change of volume of each cell that has a pressure."""
        cells = self.system.pressure is not None and self.system.pressure.cells
        return jnp.where(cells, volumes(self.system.grid) * self.dilation(gradient), 0)

    def dilation(self, gradient: Gradient) -> Array:
        """The law's, per cell."""
        trace = total(row[i] for i, row in enumerate(gradient.mean))
        if not self.law.finite:
            return trace
        exact = self.law.dilation(volume(gradient))
        return jnp.where(_is_tiny(gradient), trace, exact) if self._rounds_strain() else exact

    def room(self, x: Motion, level: Array, step: Motion, rise: Array) -> Array:
        """The share of a step, at most 1, that neither goes too far nor crushes a cell."""
        before = self.gradient(x, level)
        sizes = lambda g: jnp.minimum(volume(g), det(deformation(g.mean)))

        def shortened(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            share = carry[0]
            moved = jax.tree.map(lambda a, b: a + share * b, x, step)
            after = self.gradient(moved, level + share * rise)
            changes = jax.tree.map(lambda a, b: jnp.abs(a - b), after.mean, before.mean)
            longest = jnp.max(reduce(jnp.maximum, jax.tree.leaves(changes)))
            crushed = anywhere(sizes(after) < LEAST_VOLUME * sizes(before))
            cut = jnp.where(longest > LONGEST_STEP, 0.99 * LONGEST_STEP / longest, 1 - crushed / 2)
            return share * cut.astype(share.dtype), (cut < 1) & (share > 1e-6)

        return jax.lax.while_loop(
            lambda c: c[1], shortened, (jnp.ones_like(level), jnp.array(True))
        )[0]

    def _rounds_strain(self) -> bool:
        """In float32, F = I + ∇u keeps too few digits of an everyday small strain."""
        return self.law.finite and self.unit.dtype == jnp.float32

    def _expansion(self, gradient: Gradient, p: Array | None, level: Array | None) -> Stored:
        """About this point; but cells whose strain F would round off are expanded about rest."""
        stored = partial(self.stored, level=level)
        if not self._rounds_strain():
            return _parabola(stored, gradient, p)
        tiny, mu, eps = _is_tiny(gradient), self.system.mu, jnp.finfo(self.unit.dtype).eps
        mean = jax.tree.map(lambda entry: jnp.where(tiny, 0, entry), gradient.mean)
        p = None if p is None else jnp.where(tiny & (p**2 < eps * mu**2), 0, p)
        noise = jnp.where(tiny, ROUNDING * eps * mu * volumes(self.system.grid), 0)
        return _parabola(stored, gradient._replace(mean=mean), p, noise)

    def _centred(self, x: Motion) -> Array | None:
        pressure = self.system.pressure
        if pressure is None or x.p is None:
            return None
        return pressure.centred(x.p) if self.sealable else jnp.where(pressure.cells, x.p, 0)


def _is_tiny(gradient: Gradient) -> Array:
    """The cells in which the square of ∇u is below round-off."""
    squares = total(entry**2 for row in gradient.mean for entry in row)
    return squares < jnp.finfo(squares.dtype).eps


def _parabola(
    stored: Stored, gradient: Gradient, p: Array | None, noise: Array | None = None
) -> Stored:
    """Taylor's expansion of a sum over cells, to second order. It is linear in the variance.

    A slope below `noise` counts as zero.
    """
    curved = lambda gradient, p: (gradient._replace(variance={}), p)
    origin, structure = jax.tree.flatten(curved(gradient, p))

    def slopes(leaves: list[Array]) -> tuple[list[Array], Staggered]:
        moved, p = jax.tree.unflatten(structure, leaves)
        first = jax.grad(stored, (0, 1))(moved._replace(variance=gradient.variance), p)
        return jax.tree.leaves(curved(*first)), first[0].variance

    first, derivative, moduli = jax.linearize(slopes, origin, has_aux=True)
    if noise is not None:
        first = [slope - stop_gradient(jnp.where(abs(slope) < noise, slope, 0)) for slope in first]
    column = lambda unit: derivative([jnp.full_like(y, k) for y, k in zip(origin, unit)])
    second = jax.lax.map(column, jnp.eye(len(origin), dtype=origin[0].dtype))

    def parabola(gradient: Gradient, p: Array | None) -> Array:
        moves = list(map(jnp.subtract, jax.tree.leaves(curved(gradient, p)), origin))
        density = total(moduli[pair] * value for pair, value in gradient.variance.items())
        for a, move in enumerate(moves):
            others = sum(second[a][b] * moves[b] for b in range(a))
            density += move * (first[a] + others + second[a][a] / 2 * move)
        return jnp.sum(density)

    return parabola


def volume(gradient: Gradient) -> Array:
    """Per cell, the mean of J."""
    F = deformation(gradient.mean)
    across = lambda i, j: F[3 - i - j][3 - i - j] if len(F) == 3 else 1
    return det(F) - total(across(*pair) * value for pair, value in gradient.covariance.items())


def deformation(H: Matrix) -> Matrix:
    """F = I + ∇u."""
    return [
        [entry + 1 if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(H)
    ]
