"""The smoothest patterns of the unknowns, among which the Hessian is inverted exactly.

A load hardly shows some patterns, such as stripes along it. They are smooth, they make up most of
an error bar, and conjugate gradients would find them last.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
import scipy.linalg

from inverse import tuning
from inverse.infer.threads import Threads
from inverse.physics.forward import Prediction
from inverse.physics.unknowns import Unknowns
from inverse.stats.modes import Modes, beam_modes
from inverse.stats.problem import Problem
from inverse.stats.terms import Root

_CHUNK = 2**14


class Subspace:
    """Z (ZᵀHZ)⁻¹ Zᵀ, where the patterns are the columns of Z."""

    def __init__(
        self,
        problem: Problem,
        jvp: Callable[[Unknowns], Prediction],
        roots: Sequence[Root],
        threads: Threads,
    ) -> None:
        """`jvp` gives the change of the whitened residual."""
        self._zeros = {name: np.zeros(x.shape) for name, x in problem.start.items()}
        self._modes = _smoothest(problem)
        sizes = [math.prod(map(len, modes.matrices)) for modes in self._modes.values()]
        self._places = dict(zip(self._modes, np.split(np.arange(sum(sizes)), np.cumsum(sizes))))
        hessian, at = np.zeros((sum(sizes), sum(sizes))), self._places
        for name in at:
            seen = [root for root in roots if root(self._zeros | self._mixture(name)).any()]
            for place, pattern in zip(at[name], self._patterns(name)):
                for root in seen:
                    hessian[place] += self._amounts(root.transposed(root(self._zeros | pattern)))
        names = [name for name in at if name not in problem.prior.unknowns()]

        def response(pattern: tuple[str, np.ndarray]) -> np.ndarray:
            moved = jvp(self._zeros | {pattern[0]: self._cells(*pattern)})
            return np.concatenate([x.ravel() for x in moved], dtype=np.float32)

        moved = threads.map(response, [(n, row) for n in names for row in np.eye(len(at[n]))])
        places = np.concatenate([at[name] for name in names])
        hessian[np.ix_(places, places)] += _gram(moved)
        hessian += 1e-13 * np.diag(np.diag(hessian))  # round-off must not make it indefinite
        lower = np.linalg.cholesky(hessian) if np.isfinite(hessian).all() else hessian
        self._root = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]

    def __call__(self, values: Unknowns) -> Unknowns:
        amounts = (self._root @ self._amounts(values)) @ self._root
        return {name: self._cells(name, amounts[at]) for name, at in self._places.items()}

    def variances(self, name: str, fitted: np.ndarray) -> tuple[np.ndarray, float]:
        """Of a field within this space: that of each cell, and that of its mean."""
        cells, mean = np.zeros(fitted.shape), 0.0
        for amounts in np.linalg.qr(self._root[:, self._places[name]], mode="r"):
            pattern = self._cells(name, amounts)
            cells, mean = cells + pattern**2, mean + pattern[fitted].mean() ** 2
        return cells, mean

    def _patterns(self, name: str) -> Iterator[Unknowns]:
        return ({name: self._cells(name, row)} for row in np.eye(len(self._places[name])))

    def _mixture(self, name: str) -> Unknowns:
        return {name: self._cells(name, np.ones(len(self._places[name])))}

    def _amounts(self, values: Unknowns) -> np.ndarray:
        amounts = np.zeros(sum(map(len, self._places.values())))
        for name in values.keys() & self._modes.keys():
            modes = self._modes[name]
            cells = values[name].reshape([matrix.shape[1] for matrix in modes.matrices])
            amounts[self._places[name]] = modes.to_modes(cells).ravel()
        return amounts

    def _cells(self, name: str, amounts: np.ndarray) -> np.ndarray:
        modes = self._modes[name]
        cells = modes.to_cells(amounts.reshape([len(matrix) for matrix in modes.matrices]))
        return cells.reshape(self._zeros[name].shape)


def _gram(rows: list[np.ndarray]) -> np.ndarray:
    """Their products in pairs. They are kept in float32, and summed in float64."""
    starts = range(0, len(rows[0]), _CHUNK)
    blocks = (np.array([row[start : start + _CHUNK] for row in rows], float) for start in starts)
    return np.asarray(sum(block @ block.T for block in blocks))


def _smoothest(problem: Problem) -> dict[str, Modes]:
    """Where the data measure a side's motion, it needs none."""
    cells, parametrisation = problem.domain.solid.shape, problem.forward.parametrisation
    length = min((part.length for part in problem.prior.gradual.values()), default=np.inf)
    needed = math.prod(n / length for n in cells)
    counts = _counts(cells, min(max(needed, tuning.PATTERNS), tuning.PATTERNS * problem.effort))
    smooth = Modes([matrix[:n] for matrix, n in zip(beam_modes(cells).matrices, counts)])
    found = dict.fromkeys([*parametrisation.fields, *problem.prior.unknowns()], smooth)
    found |= {n: Modes([np.eye(len(part.names))]) for n, part in parametrisation.constants.items()}
    for name, motion in problem.motions.items():
        if not problem.data.measured[motion.experiment, motion.component]:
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
