"""Differentiable elasticity on staggered grids."""

from jaxmac import paper
from jaxmac.equations import Equations
from jaxmac.errors import SolveError
from jaxmac.grid import Grid, SymmetricTensor
from jaxmac.homogenisation import homogenise
from jaxmac.problem.boundary import (
    Clamped,
    Displacement,
    Foundation,
    Periodic,
    PointForce,
    Traction,
)
from jaxmac.problem.laws.anisotropic import Anisotropic
from jaxmac.problem.laws.hyperelastic import Hyperelastic
from jaxmac.problem.laws.neo_hookean import NeoHookean
from jaxmac.problem.material import Material
from jaxmac.problem.shapes import fraction_inside
from jaxmac.scheme.operators import (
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
    "Anisotropic",
    "Clamped",
    "Displacement",
    "Equations",
    "Foundation",
    "Grid",
    "Hyperelastic",
    "Material",
    "NeoHookean",
    "Periodic",
    "PointForce",
    "Solution",
    "SolveError",
    "SymmetricTensor",
    "Traction",
    "diff_to_centres",
    "diff_to_nodes",
    "divergence",
    "fraction_inside",
    "homogenise",
    "inner",
    "norm",
    "paper",
    "shard",
    "solve",
    "strain",
    "stress",
]
