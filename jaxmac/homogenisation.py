"""`homogenise`: the stiffness of a periodic cell."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, standard_promotion, volumes
from jaxmac.problem.arguments import Problem, pose
from jaxmac.problem.boundary import Periodic, Value
from jaxmac.problem.laws.anisotropic import Anisotropic
from jaxmac.problem.laws.matrices import VOIGT
from jaxmac.problem.material import Material
from jaxmac.scheme.operators import inner
from jaxmac.sharding import refuse_explicit_axes
from jaxmac.solving import Accuracy, run, solve_posed


@standard_promotion()
def homogenise(
    grid: Grid,
    material: Material | Anisotropic,
    *,
    solid: Value | None = None,
    fraction: Value | None = None,
    rtol: float | None = None,
    max_iterations: int = 10_000,
    throw: bool = True,
) -> Array:
    """The stiffness C of the material that repeats this cell: mean stress = C × mean strain.

    The order is xx, yy, xy in 2D and xx, yy, zz, yz, xz, xy in 3D, with engineering shear strains.
    The arguments are those of `solve`, and so are the transformations that it works under.
    """
    refuse_explicit_axes(grid, material, solid, fraction)
    problem = pose(grid, material, Periodic(), solid=solid, fraction=fraction)
    if problem.finite:
        raise ValueError("homogenise is linear; give a Material or Anisotropic.")
    accuracy = Accuracy(rtol, None, max_iterations)
    return run(_stiffness, replace(problem, keeps_loose=True), None, accuracy, None, throw)


@partial(jax.jit, static_argnames="throw")
def _stiffness(problem: Problem, *settings: Any, throw: bool) -> tuple[Array, Array, Array]:
    grid, pairs = problem.grid, VOIGT[problem.grid.ndim]

    def column(strain: Array) -> tuple[Array, Array, Array]:
        # What a periodic displacement lacks of the mean strain acts as an eigenstrain.
        eigenstrain = {(i, j): -strain[k] / (1 + (i != j)) for k, (i, j) in enumerate(pairs)}
        solution, fault, residual = solve_posed(
            replace(problem, eigenstrain=eigenstrain), *settings, throw=throw
        )
        stress = solution._reactions.stress or solution.stress
        sums = [inner(grid, stress[pair], jnp.ones_like(stress[pair])) for pair in pairs]
        return jnp.stack(sums) / jnp.sum(volumes(grid)), fault, residual

    matrix, faults, residuals = jax.vmap(column)(jnp.eye(len(pairs)))
    return (matrix + matrix.T) / 2, faults.max(), residuals.max()
