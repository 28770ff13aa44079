"""Which preconditioner a problem gets.

The cost of factors depends on the grid alone, and grows faster than its cells. A multigrid is
quicker on a plain problem, but slows down with contrast, pores, slenderness, anisotropy and waves.
"""

import math
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxmac.grid import is_traced, seams_of
from jaxmac.linear.coarsening import evening_of
from jaxmac.linear.dissection import SHORTEST_SEAM
from jaxmac.linear.krylov import Inverse, Method
from jaxmac.problem.arguments import Problem
from jaxmac.sharding import is_on_mesh

# Counts of cells, up to which factors are used.
ALWAYS = 48**2
UNLESS_PLAIN = 144**2
AT_MOST = 400**2  # for waves and slender grids, and on request
SLENDER = 24  # cells across
PLAIN_CONTRAST = 100


class Kept(eqx.Module):
    """A solve's preconditioner, for later ones."""

    inverse: Inverse | None
    mixed: bool | None = eqx.field(static=True)
    kind: tuple = eqx.field(static=True)


Preconditioner = Literal["factors", "multigrid"] | Kept | None


def kept(problem: Problem, inverse: Inverse | None) -> Kept:
    return Kept(inverse, problem.mixed, _kind(problem))


def choose(problem: Problem, asked: Preconditioner) -> tuple[Problem, Method]:
    """Beside a kept preconditioner, the problem gets the unknowns that that one has."""
    grid = problem.grid
    if isinstance(asked, Kept):
        if asked.kind != _kind(problem) or asked.mixed is False and problem.mixed:
            raise ValueError(
                "The preconditioner was kept from another kind of problem. It needs the same "
                "cells, periodic axes, precision and kind of material; keep a new one."
            )
        return replace(problem, mixed=asked.mixed), asked.inverse
    if not isinstance(asked, str | None) or asked not in ("factors", "multigrid", None):
        raise ValueError('preconditioner must be "factors", "multigrid" or that of a solution.')
    possible = grid.ndim == 2 and math.prod(grid.shape) <= AT_MOST
    if asked == "factors" and not possible:
        raise ValueError(f'Factors need a 2D grid of up to {AT_MOST} cells; use "multigrid".')
    possible &= all(grid.shape[axis] >= SHORTEST_SEAM for axis in seams_of(grid))
    factors = possible and (_factors_pay(problem) if asked is None else asked == "factors")
    return problem, None if factors else evening_of(grid)


def _factors_pay(problem: Problem) -> bool:
    across, along = sorted(problem.grid.shape)
    slender = across <= SLENDER and along >= 4 * across
    if is_on_mesh(problem) or problem.finite:  # each of Newton's steps would need new factors
        return False
    if problem.harmonic or slender:
        return True
    return across * along <= (ALWAYS if _is_plain(problem) else UNLESS_PLAIN)


def _is_plain(problem: Problem) -> bool:
    """Whether that is known before the solve runs."""
    mu = problem.material.mu
    if problem.law is not None or problem.solid is not None or problem.fraction is not None:
        return False
    if is_traced(problem.grid) or mu.ndim and is_traced(mu):
        return False
    return not mu.ndim or np.asarray(mu).max() <= PLAIN_CONTRAST * np.asarray(mu).min()


def _kind(problem: Problem) -> tuple[Any, ...]:
    law = problem.law is not None, problem.finite, problem.material.plane == "stress"
    return problem.grid.shape, seams_of(problem.grid), problem.dtype, problem.harmonic, *law
