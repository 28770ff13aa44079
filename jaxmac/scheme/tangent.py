"""The derivative of an `Energy`'s equations, laid out for the solver."""

from collections.abc import Callable, Set
from dataclasses import fields
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import SideKey, total, volumes
from jaxmac.linear.boxes import Boxes, boxed, unboxed
from jaxmac.linear.dissection import Field, field_at
from jaxmac.linear.operator import PENALTY, Operator, Stencil
from jaxmac.scheme.energy import Energy, Motion, Stored, deformation
from jaxmac.scheme.stencil import BoxedSystem
from jaxmac.storing import apart

WRINKLING = 1 / 3  # the compression from which a free edge may wrinkle on the grid
LENIENCY = 1 / 12  # the further compression at which as much as the stiffness at rest is allowed


class Tangent(Operator):
    """The nearest isotropic material lends it a stencil."""

    energy: Energy
    x: Motion  # where the derivative is taken
    product: Callable[[Motion], Motion] | None
    near_product: Callable[[Motion], Motion] | None

    def __init__(self, energy: Energy, grips: Set[SideKey], x: Motion):
        isotropic = BoxedSystem(energy.system, grips)
        for field in fields(Operator):
            setattr(self, field.name, getattr(isotropic, field.name))
        self.coefficients = isotropic.multigrid_coefficients()
        self.local = boxed(energy.gradients.slipping, self.grid.shape)
        self.energy, self.x = energy, x
        self.product = self.near_product = None if energy.law.finite else energy.tangent(x)

    @property
    def fixed(self) -> bool:
        return not self.energy.law.finite

    def at(self, x: Motion, level: Array, stored: Stored) -> "Tangent":
        """`stored` is the energy's expansion there."""

        def derivative(energy: Energy, x: Motion) -> Callable[[Motion], Motion]:
            return jax.linearize(lambda x: energy.residual(x, level, stored), x)[1]

        moved = x._replace(u=self.energy.displacement(x))
        products = derivative(self.energy, x), derivative(self.energy.nearby(), moved)
        parts = lambda t: (t.x, t.product, t.near_product)
        return eqx.tree_at(parts, self, (x, *products), is_leaf=lambda v: v is None)

    def apply(self, x: Boxes) -> Boxes:
        return self._in_boxes(self.product, x)

    def nearby(self, x: Boxes) -> Boxes:
        return self._in_boxes(self.near_product, x)

    def fields(self) -> tuple[Field, ...]:
        """An element is a cell with its corners. For a linear law in 2D a node with its cells will
        do, which is narrower: there the corners of a cell do not couple."""
        grid, axes = self.grid, range(self.grid.ndim)
        if self.fixed and grid.ndim == 2:
            faces, slips = ((-1, 1), (-1, 0)), ((0, 0), (0, 0))
        else:
            faces, slips = ((0, 1), (-1, 1)), ((0, 1), (0, 0))
        return (
            *(field_at(grid, (i,), *faces) for i in axes),
            *(field_at(grid, pair, *slips) for pair in self.x.slip),
            *(field_at(grid, (), (0, 0), (0, 0)) for _ in self.schur),
        )

    def _in_boxes(self, function: Callable[[Motion], Motion] | None, x: Boxes) -> Boxes:
        assert function is not None
        like, structure = jax.tree.flatten(self.x)
        leaves = [*map(unboxed, x, like), *map(jnp.zeros_like, like[len(x) :])]
        product = function(jax.tree.unflatten(structure, apart(leaves)))
        return boxed(apart(product), self.grid.shape)[: len(x)]

    def balanced(self, load: Motion) -> Motion:
        return self.energy.balanced(load)

    def penalties(self) -> Boxes:
        """Per multiplier, a stiffness that can take its place in a test of stability."""
        system = self.energy.system
        if system.pressure is None or self.x.p is None:
            return ()
        lam = PENALTY * system.mu + 2 * jnp.abs(self.x.p)
        compliance = system.pressure.compliance + volumes(self.grid) / lam
        return boxed(jnp.where(system.pressure.cells, 1 / compliance, 0), self.grid.shape)

    def allowance(self, level: Array) -> Stencil:
        """A stiffness that keeps wrinkles too fine for the grid from counting as buckling."""
        F = deformation(self.energy.gradient(self.x, level).mean)
        shortest = reduce(jnp.minimum, [total(entry**2 for entry in edge) for edge in zip(*F)])
        share = jnp.maximum((1 - jnp.sqrt(shortest) - WRINKLING) / LENIENCY, 0) ** 2
        share = jnp.pad(share, [(1, 2)] * share.ndim, "edge")
        return self.stencil.on(self.grid, apart([share * moduli for moduli in self.coefficients]))
