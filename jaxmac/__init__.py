"""Differentiable linear elasticity on staggered grids."""

from jaxmac import paper
from jaxmac.errors import SolveError
from jaxmac.grid import Grid
from jaxmac.problem.boundary import Clamped, Displacement, Traction
from jaxmac.problem.material import Material
from jaxmac.scheme.operators import (
    SymmetricTensor,
    diff_to_centres,
    diff_to_nodes,
    divergence,
    inner,
    norm,
    strain,
    stress,
)
from jaxmac.sharding import shard
from jaxmac.solution import Solution
from jaxmac.solving import solve

__all__ = [
    "Clamped",
    "Displacement",
    "Grid",
    "Material",
    "Solution",
    "SolveError",
    "SymmetricTensor",
    "Traction",
    "diff_to_centres",
    "diff_to_nodes",
    "divergence",
    "inner",
    "norm",
    "paper",
    "shard",
    "solve",
    "strain",
    "stress",
]
