"""Which preconditioner a problem gets."""

import math
from typing import Literal

from jaxmac.grid import seams_of
from jaxmac.linear.dissection import SHORTEST_SEAM
from jaxmac.problem.arguments import Problem
from jaxmac.sharding import is_on_mesh

Preconditioner = Literal["factors", "multigrid"] | None

WIDEST = 160  # cells across a 2D grid that is factorised
MOST_CELLS = 200**2


def is_factorised(problem: Problem, asked: Preconditioner) -> bool:
    if asked not in ("factors", "multigrid", None):
        raise ValueError(f'preconditioner must be "factors" or "multigrid", not {asked!r}.')
    grid = problem.grid
    if any(grid.shape[axis] < SHORTEST_SEAM for axis in seams_of(grid)) or problem.harmonic:
        return False
    if asked is not None:
        return asked == "factors"
    small = min(grid.shape) <= WIDEST and math.prod(grid.shape) <= MOST_CELLS
    return grid.ndim == 2 and small and not is_on_mesh(problem)
