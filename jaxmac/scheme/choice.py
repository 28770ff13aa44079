"""Which preconditioner a problem gets.

The cost of factors depends on the grid alone, and grows faster than its cells. A multigrid is
quicker on a plain problem, but slows down with contrast, pores, slenderness, anisotropy and waves.
"""

import math
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from equinox.internal import unvmap_any

from jaxmac.grid import is_traced, seams_of
from jaxmac.linear.coarsening import evening_of
from jaxmac.linear.dissection import SHORTEST_SEAM
from jaxmac.linear.either import Undecided
from jaxmac.linear.krylov import Inverse, Method
from jaxmac.problem.arguments import Problem
from jaxmac.sharding import is_on_mesh

# Counts of cells, up to which factors are used.
ALWAYS = 48**2
UNLESS_KNOWN = 72**2  # to be plain before the solve runs
UNLESS_PLAIN = 144**2
AT_MOST = 400**2  # for waves and slender grids, and on request
SLENDER = 24  # cells across
PLAIN_CONTRAST = 500


class Kept(eqx.Module):
    """A solve's preconditioner, for later ones."""

    inverse: Inverse | None
    mixed: bool | None = eqx.field(static=True)
    kind: tuple = eqx.field(static=True)


Preconditioner = Literal["factors", "multigrid"] | Kept | None


def kept(problem: Problem, inverse: Inverse | None) -> Kept:
    return Kept(inverse, problem.mixed, _kind(problem))


def choose(
    problem: Problem, asked: Preconditioner, keep: bool
) -> tuple[Problem, Method | Undecided]:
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
    if isinstance(factors, bool):
        return problem, None if factors else evening_of(grid)
    return problem, None if keep else Undecided(factors, evening_of(grid))


def _factors_pay(problem: Problem) -> Any:
    """Traced if the contrast is, on a grid where a wrong choice costs more than compiling both."""
    (across, along), mu = sorted(problem.grid.shape), problem.material.mu
    cells, slender = across * along, across <= SLENDER and along >= 4 * across
    if is_on_mesh(problem) or problem.finite:  # each of Newton's steps would need new factors
        return False
    if problem.harmonic or slender or cells <= ALWAYS:
        return True
    if cells > UNLESS_PLAIN:
        return False
    if jax.tree.leaves((problem.law, problem.solid, problem.fraction)) or is_traced(problem.grid):
        return True
    if not mu.ndim:
        return False
    if not is_traced(mu):
        return bool(np.asarray(mu).max() > PLAIN_CONTRAST * np.asarray(mu).min())
    mu = jax.lax.stop_gradient(mu)
    return cells <= UNLESS_KNOWN or unvmap_any(mu.max() > PLAIN_CONTRAST * mu.min())


def _kind(problem: Problem) -> tuple[Any, ...]:
    law = problem.law is not None, problem.finite, problem.material.plane == "stress"
    return problem.grid.shape, seams_of(problem.grid), problem.dtype, problem.harmonic, *law
