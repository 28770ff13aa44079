"""What the data suggest without any solve: where the boundary went."""

import numpy as np

from inverse.data.rigid import rigid_motions
from inverse.physics.unknowns import Unknowns
from inverse.stats.problem import Problem


def placed(problem: Problem) -> Unknowns:
    """A uniform body whose boundary follows the data."""
    unknowns = dict(problem.start)
    for name, (n, component, _, points, _) in problem.motions.items():
        flat = points.reshape(-1, points.shape[-1])
        moved = _completed(problem, n, flat) + _rigid(problem, flat) @ _correction(problem, n)
        unknowns[name] = (
            moved[:, component].reshape(points.shape[:-1]) / problem.forward.loading.reach
        )
    return unknowns


def _completed(problem: Problem, n: int, points: np.ndarray) -> np.ndarray:
    """The data's displacement. A component that they lack is taken to keep the volume."""
    data, seen = problem.noise.data, problem.noise.data.measured[n]
    used = data.weights[n][:, seen].all(axis=1)
    arms = data.points[n, used] - (centre := data.points[n, used].mean(axis=0))
    dilation = np.trace(np.linalg.lstsq(arms, data.displacement[n, used])[0])
    return data.smoothed(n, points) - ~seen * dilation / max((~seen).sum(), 1) * (points - centre)


def _rigid(problem: Problem, points: np.ndarray) -> np.ndarray:
    """At finite strain a small rotation is no rigid motion."""
    domain = problem.domain
    arms = (points - domain.corner - domain.size / 2) / domain.size.max()
    return rigid_motions(arms * (not problem.forward.law.finite))


def _correction(problem: Problem, n: int) -> np.ndarray:
    """The rigid motion that takes the data onto the supports, and else to rest."""
    data = problem.noise.data
    sample = data.points[n, data.inside[n]][:: max(data.cells // 500, 1)]
    rows = [1e-3 * _rigid(problem, sample).reshape(sample.size, -1)]
    misses = [-1e-3 * _completed(problem, n, sample).ravel()]
    (batch,) = (batch for batch in problem.forward.loading.batches if n in batch.members)
    for hold, load in zip(batch.holds, batch.prescribed):
        for c, values in load.moves.items():
            points = hold.sites(problem.domain, c)[1].reshape(-1, sample.shape[1])
            rows.append(_rigid(problem, points)[:, c])
            given = values[batch.members.index(n)].ravel()
            misses.append(given - _completed(problem, n, points)[:, c])
    return np.linalg.lstsq(np.concatenate(rows), np.concatenate(misses))[0]
