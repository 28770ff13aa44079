"""The smoothest patterns of the unknowns, among which the Hessian is inverted exactly.

A load hardly shows some patterns, such as stripes along it. They are smooth, they make up most of
an error bar, and an iteration would find them last.
"""

import math
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg

from inverse import tuning
from inverse.physics.unknowns import Unknowns, zeros_like
from inverse.stats.modes import Modes, beam_modes
from inverse.stats.problem import Problem

_CHUNK = 2**14


class Subspace(eqx.Module):
    """Z (ZᵀHZ)⁻¹ Zᵀ, where the patterns are the columns of Z."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # of the unknowns
    modes: list[Modes]
    hessian: Any = None  # ZᵀHZ
    factor: Any = None  # the inverse of its Cholesky factor

    def __call__(self, values: Unknowns) -> Unknowns:
        return self.root(self.factor @ self.amounts(values))

    def of(self, hessian: np.ndarray) -> "Subspace":
        """With this ZᵀHZ."""
        lower = np.linalg.cholesky(hessian) if np.isfinite(hessian).all() else hessian
        return replace(
            self, hessian=hessian, factor=scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
        )

    def damped(self, damping: dict[str, float]) -> "Subspace":
        """For a curvature that is larger by so much along these unknowns."""
        more = [np.full(at.stop - at.start, damping.get(n, 0)) for n, at in self.places.items()]
        return self.of(self.hessian + np.diag(np.concatenate(more)))

    def root(self, whitened: Any) -> Unknowns:
        return self.pattern(whitened @ self.factor)

    def pattern(self, amounts: Any, names: Any = None) -> Unknowns:
        """Z, for all unknowns or only for those of these `names`."""
        return {
            name: modes.to_cells(amounts[place].reshape(modes.counts)).reshape(shape)
            for (name, shape), modes, place in zip(self.shapes, self.modes, self.places.values())
            if names is None or name in names
        }

    def amounts(self, values: Unknowns) -> np.ndarray:
        """Zᵀ."""
        parts = zip(self.places, self.modes)
        return np.concatenate([m.to_modes(values[n].reshape(m.cells)).ravel() for n, m in parts])

    @property
    def places(self) -> dict[str, slice]:
        """Of each unknown's patterns among all."""
        ends = [0, *accumulate(math.prod(modes.counts) for modes in self.modes)]
        return dict(zip(dict(self.shapes), map(slice, ends, ends[1:])))

    def variances(self, name: str, fitted: np.ndarray) -> tuple[np.ndarray, float]:
        """Of a field within this space: that of each cell, and that of its mean."""
        modes, cells, mean = self.modes[list(self.places).index(name)], np.zeros(fitted.shape), 0.0
        for amounts in np.linalg.qr(self.factor[:, self.places[name]], mode="r"):
            pattern = modes.to_cells(amounts.reshape(modes.counts))
            cells, mean = cells + pattern**2, mean + pattern[fitted].mean() ** 2
        return cells, mean


def make_subspace(laplace: Any) -> Subspace:
    """It takes a solve for each pattern that the model feels."""
    problem, threads = laplace.problem, laplace.threads
    found, zeros = _smoothest(problem), zeros_like(problem.start)
    space = Subspace(tuple((name, zeros[name].shape) for name in found), [*found.values()])
    names = np.repeat(list(found), [math.prod(modes.counts) for modes in found.values()])
    change = lambda index: zeros | space.pattern(np.eye(1, len(names), index)[0], [names[index]])

    def response(index: int) -> np.ndarray:
        moved = laplace.response(change(index))
        return np.concatenate(list(map(np.ravel, moved)), dtype=np.float32)

    prior = lambda index: space.amounts(laplace.prior_hessian(change(index)))
    hessian = np.array(threads.map(prior, range(len(names))))
    felt = np.flatnonzero(np.isin(names, [*problem.bounds, *problem.motions]))
    hessian[np.ix_(felt, felt)] += _gram(threads.map(response, felt))
    return space.of(hessian + 1e-13 * np.diag(np.diag(hessian)))  # definite despite round-off


def _gram(rows: list[np.ndarray]) -> np.ndarray:
    """Their products in pairs. They are kept in float32, and summed in float64."""
    starts = range(0, len(rows[0]), _CHUNK)
    blocks = (np.array([row[start : start + _CHUNK] for row in rows], float) for start in starts)
    return np.asarray(sum(block @ block.T for block in blocks))


def _smoothest(problem: Problem) -> dict[str, Modes]:
    """Where the data measure a side's motion, it needs none."""
    cells, parametrisation = problem.domain.solid.shape, problem.forward.parametrisation
    length = min((part.length for part in problem.prior.gradual.values()), default=np.inf)
    fine = math.prod(n / length for n in cells) > tuning.PATTERNS
    counts = _counts(cells, tuning.PATTERNS * problem.effort**fine)
    smooth = Modes([matrix[:n] for matrix, n in zip(beam_modes(cells).matrices, counts)])
    found = dict.fromkeys([*parametrisation.fields, *problem.prior.unknowns()], smooth)
    found |= {n: Modes([np.eye(len(part.names))]) for n, part in parametrisation.constants.items()}
    for name, motion in problem.motions.items():
        if not problem.noise.data.measured[motion.experiment, motion.component]:
            sites = np.minimum(motion.sites.reshape(-1, len(cells)), np.subtract(cells, 1))
            factors = [matrix[:, at] for matrix, at in zip(smooth.matrices, sites.T)]
            sampled = reduce(scipy.linalg.khatri_rao, factors)
            found[name] = Modes([scipy.linalg.orth(sampled.T, 0.05).T])
    return found


def _counts(cells: tuple[int, ...], total: float) -> list[int]:
    """Of modes along each axis, so that the shortest are about equally long."""
    counts = np.minimum(cells, 2)
    while counts.prod() < min(total, math.prod(cells)):
        counts[np.argmax(np.divide(cells, counts))] += 1
    return counts.tolist()
