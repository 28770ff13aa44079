"""The system of `system`, laid out in boxes. The iterations run on this form."""

import math
from collections.abc import Callable, Sequence, Set

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmac.grid import Place, SideKey, seams_of, total, volumes
from jaxmac.linear.boxes import Boxes, Offset, Windows, boxed, unboxed, with_ghosts
from jaxmac.linear.dissection import Field, field_at
from jaxmac.linear.operator import GAP, OVER_GAP, OVER_WIDTH, WIDTH, Operator, Stencil
from jaxmac.scheme.operators import shear_pairs
from jaxmac.scheme.system import State, System


class Hooke(Stencil):
    """−volume · divergence(stress(strain(u))) of `operators`, with no stress stored.

    The coefficients are λ, 2μ, then μ on each kind of shear point.
    """

    def places(self) -> list[Place]:
        return [(), (), *shear_pairs(len(self.lengths))]

    def forces(self, u: Sequence[Windows], p: Windows | None = None) -> Boxes:
        """The force on each face that holds a displacement, and a pressure, in place."""
        lam, two_mu = self.coefficients[:2]

        def slope(i: int, j: int, node: Offset) -> Array:
            rise = u[i].at(node) - u[i].at(node - self.step(j))
            return rise * self.length(OVER_GAP, j, node)

        def normal(i: int, cell: Offset) -> Array:
            stretches = self._stretches(u, cell)
            stress = two_mu.at(cell) * stretches[i] + lam.at(cell) * total(stretches)
            return stress if p is None else stress - p.at(cell)

        def shear(i: int, j: int, node: Offset) -> Array:
            return self._shear_mu(i, j, node) * (slope(i, j, node) + slope(j, i, node))

        return self._around_faces(normal, shear, jnp.subtract)

    def swelling(self, u: Sequence[Windows]) -> Array:
        """The change of each cell's volume."""
        here = 0 * self.step(0)
        widths = (self.length(WIDTH, axis, here) for axis in range(len(u)))
        return math.prod(widths, start=total(self._stretches(u, here)))

    def bound(self) -> Boxes:
        lam, two_mu = self.coefficients[:2]

        def normal(i: int, cell: Offset) -> Array:
            over = [self.length(OVER_WIDTH, axis, cell) for axis in range(len(cell))]
            return two_mu.at(cell) * over[i] + jnp.maximum(lam.at(cell), 0) * total(over)

        def shear(i: int, j: int, node: Offset) -> Array:
            over = self.length(OVER_GAP, i, node) + self.length(OVER_GAP, j, node)
            return self._shear_mu(i, j, node) * over

        return tuple(2 * half for half in self._around_faces(normal, shear, jnp.add))

    def _around_faces(self, normal: Callable, shear: Callable, combine: Callable) -> Boxes:
        """Combines the stresses on the lower and upper sides of the volume around each face."""
        axes, here = range(len(self.lengths)), 0 * self.step(0)
        components = []
        for i in axes:
            others = [j for j in axes if j != i]
            sheared = [
                combine(shear(i, j, here), shear(i, j, self.step(j)))
                * self.length(OVER_WIDTH, j, here)
                for j in others
            ]
            per_area = combine(normal(i, -self.step(i)), normal(i, here))
            per_area += total(sheared) * self.length(GAP, i, here)
            widths = (self.length(WIDTH, j, here) for j in others)
            components.append(math.prod(widths, start=per_area))
        return tuple(components)

    def _stretches(self, u: Sequence[Windows], cell: Offset) -> list[Array]:
        return [
            (u[i].at(cell + self.step(i)) - u[i].at(cell)) * self.length(OVER_WIDTH, i, cell)
            for i in range(len(u))
        ]

    def _shear_mu(self, i: int, j: int, node: Offset) -> Array:
        return self.coefficients[self.places().index((min(i, j), max(i, j)))].at(node)


class SprungHooke(Hooke):
    """With one more coefficient per component: the stiffness of springs, per area of their face."""

    def places(self) -> list[Place]:
        return super().places() + [(i,) for i in range(len(self.lengths))]

    def forces(self, u: Sequence[Windows], p: Windows | None = None) -> Boxes:
        parts = zip(super().forces(u, p), self._springs(), u)
        return tuple(force + k * v.at(0 * self.step(0)) for force, k, v in parts)

    def bound(self) -> Boxes:
        return tuple(map(jnp.add, super().bound(), self._springs()))

    def _springs(self) -> Boxes:
        axes, here = range(len(self.lengths)), 0 * self.step(0)
        return tuple(
            math.prod((self.length(WIDTH, j, here) for j in axes if j != i), start=k.at(here))
            for i, k in enumerate(self.coefficients[-len(axes) :])
        )


class MassiveHooke(Hooke):
    """With one more coefficient per cell: a stiffness per volume, which for a mass is −ρω²."""

    def places(self) -> list[Place]:
        return [*super().places(), ()]

    def forces(self, u: Sequence[Windows], p: Windows | None = None) -> Boxes:
        parts = zip(super().forces(u, p), self._masses(), u)
        return tuple(force + m * v.at(0 * self.step(0)) for force, m, v in parts)

    def bound(self) -> Boxes:
        return tuple(map(jnp.add, super().bound(), self._masses()))

    def _masses(self) -> Boxes:
        axes, here = range(len(self.lengths)), 0 * self.step(0)
        density = self.coefficients[len(Hooke.places(self))]

        def half(cell: Offset) -> Array:
            return math.prod(
                (self.length(WIDTH, a, cell) for a in axes), start=density.at(cell) / 2
            )

        return tuple(half(here) + half(-self.step(i)) for i in axes)


class SprungMassiveHooke(SprungHooke, MassiveHooke):
    """With the mass, and then the springs."""


class BoxedSystem(Operator):
    system: System
    pressure: Boxes  # the compliance and the weights of the mean
    stencil: Hooke

    def __init__(self, system: System, grips: Set[SideKey]):
        self.system, self.grid, self.grips = system, system.grid, frozenset(grips)
        grid, cells, pressure = system.grid, system.grid.shape, system.pressure
        moduli, kinds = [system.lam, 2 * system.mu, system.shear_mu], (Hooke, SprungHooke)
        if system.inertia is not None:
            moduli, kinds = [*moduli, -system.inertia], (MassiveHooke, SprungMassiveHooke)
        if sprung := bool(system.foundations.direct):
            springs = system.foundations.on_faces(grid)
            moduli += [k / volumes(grid, without=i) for i, k in enumerate(springs)]
        self.coefficients = tuple(with_ghosts(box, seams_of(grid)) for box in boxed(moduli, cells))
        self.stencil = kinds[sprung].on(grid, self.coefficients)
        self.free, self.hinged = boxed(system.free, cells), system.hinged
        self.floating = None if system.rigid is None else Partial(_balanced, system)
        self.local, self.schur, self.pressure, self.constrained = (), (), (), None
        if pressure is not None:
            # The Schur complement of a uniform body, times the factor that converges soonest.
            factor = 3 if system.inertia is None else 1
            schur = factor * (volumes(grid) / (2 * system.mu + system.lam) + pressure.compliance)
            self.schur = boxed(jnp.where(pressure.cells, schur, 0), cells)
            self.pressure = boxed([pressure.compliance, pressure.mean_weights], cells)
            self.constrained = pressure.needed

    def multigrid_coefficients(self) -> Boxes:
        """With half of the λ that stays beside a pressure, the multigrid saves iterations."""
        if not self.schur:
            return self.coefficients
        lam, *others = self.coefficients
        mixed = with_ghosts(self.schur[0], self.stencil.seams) > 0
        return jnp.where(mixed, lam / 2, lam), *others

    def apply(self, x: Boxes, centred: bool = True) -> Boxes:
        ndim = self.grid.ndim
        u = list(map(self.stencil.windows, x[:ndim]))
        if (pressure := self.system.pressure) is None or len(x) == ndim:
            return self.stencil.forces(u)
        p, (compliance, weights) = x[ndim], self.pressure
        mean = jnp.where(pressure.sealed, jnp.sum(weights * p), 0) if centred else 0
        squeeze = -self.stencil.swelling(u) - compliance * (p - mean)
        return (*self.stencil.forces(u, self.stencil.windows(p)), squeeze)

    def nearby(self, x: Boxes) -> Boxes:
        return self.apply(x, centred=False)

    def fields(self) -> tuple[Field, ...]:
        """An element is a cell with the shear points at its lower corner."""
        faces = [field_at(self.grid, (i,), (0, 1), (-1, 0)) for i in range(self.grid.ndim)]
        return *faces, *(field_at(self.grid, (), (0, 0), (0, 0)) for _ in self.schur)

    def balanced(self, load: State) -> State:
        return self.system.balanced(load)


def _balanced(system: System, forces: Boxes) -> Boxes:
    u = system.balanced(State(tuple(map(unboxed, forces, system.free)), None)).u
    return boxed(u, system.grid.shape) + forces[len(u) :]
