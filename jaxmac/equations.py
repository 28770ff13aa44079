"""The scheme's equations without their solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmac.errors import Fault, first_fault
from jaxmac.grid import AXES, Grid, standard_promotion
from jaxmac.problem.arguments import in_one_precision, pose
from jaxmac.problem.boundary import Boundary, Value
from jaxmac.problem.laws.law import Law
from jaxmac.problem.material import Material
from jaxmac.problem.units import Units
from jaxmac.scheme.checks import input_faults
from jaxmac.scheme.operators import shear_pairs
from jaxmac.scheme.reporting import fields_of
from jaxmac.solution import Solution
from jaxmac.solving import lay_out, make_solution


class Equations:
    """The equations that `solve` solves, for a solver or a loss of your own. Make them under `jit`.

    The unknowns are a dict of arrays: "ux", "uy", "uz" on the faces, and any others that the law
    needs. Each equation involves only unknowns and moduli within a few cells, and their derivative
    by the unknowns is symmetric. An entry that is no unknown, such as a held face, has no effect
    and a residual of zero. Free rigid motions are not removed. The arguments are those of `solve`.
    With `frequency`, unknowns and equations are complex, and the derivative equals its transpose.
    """

    @standard_promotion()
    def __init__(
        self,
        grid: Grid,
        material: Material | Law,
        boundary: Boundary,
        force: Sequence[Value] | None = None,
        *,
        solid: Value | None = None,
        fraction: Value | None = None,
        density: Value | None = None,
        frequency: ArrayLike | None = None,
        bed: Value | None = None,
    ):
        problem = pose(
            grid,
            material,
            boundary,
            force,
            solid,
            fraction=fraction,
            density=density,
            frequency=frequency,
            bed=bed,
        )
        self._problem = in_one_precision(replace(problem, deflated=False))
        self._units = Units(*jnp.ones(2, self._problem.dtype))
        self._body = lay_out(self._problem, self._units)
        self._system, self._load = self._body.equations
        self._names = [f"u{axis}" for axis in AXES[: grid.ndim]]
        if problem.law is not None:
            self._names += [f"slip {AXES[i]}{AXES[j]}" for i, j in shear_pairs(grid.ndim)]
        if self._load.p is not None:
            self._names.append("pressure")

    def zeros(self) -> dict[str, Array]:
        """The unknowns at rest."""
        return dict(zip(self._names, map(jnp.zeros_like, jax.tree.leaves(self._load))))

    @standard_promotion()
    def residual(self, unknowns: Mapping[str, Array]) -> dict[str, Array]:
        """One equation per unknown, zero at the solution. For a face it is the force it lacks."""
        left = jax.tree.map(jnp.subtract, self._system.apply(self._state(unknowns)), self._load)
        return dict(zip(self._names, jax.tree.leaves(left)))

    @standard_promotion()
    def tangent(self, unknowns: Mapping[str, Array]) -> Callable[[Mapping], dict[str, Array]]:
        """The residual's derivative by the unknowns, a quick linear map that `jit` can return."""
        product = self._system.tangent(self._state(unknowns))
        return Partial(partial(_named, tuple(self._names), jax.tree.structure(self._load)), product)

    @standard_promotion()
    def solution(self, unknowns: Mapping[str, Array]) -> Solution:
        """The fields for these unknowns, NaN if the problem is invalid. Its `residual` is NaN."""
        valid = first_fault(input_faults(self._body)) == Fault.NONE
        validity = jnp.where(valid, 1, jnp.nan).astype(self._units.length.dtype)
        fields = fields_of(self._body, self._state(unknowns))
        return make_solution(self._problem, self._units, fields, validity, jnp.nan * validity)

    def _state(self, unknowns: Mapping[str, Array]) -> Any:
        shapes = {name: x.shape for name, x in zip(self._names, jax.tree.leaves(self._load))}
        if {name: jnp.shape(x) for name, x in unknowns.items()} != shapes:
            raise ValueError(f"The unknowns must be like those of zeros(): {shapes}.")
        return jax.tree.unflatten(jax.tree.structure(self._load), [unknowns[n] for n in shapes])


@standard_promotion()
def _named(names: tuple[str, ...], structure: Any, product: Callable, change: Mapping) -> dict:
    result = product(jax.tree.unflatten(structure, [change[name] for name in names]))
    return dict(zip(names, jax.tree.leaves(result)))
