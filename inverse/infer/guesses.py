"""What the data suggest without any solve: where the boundary went, and the cost's curvature."""

from functools import reduce

import numpy as np

from inverse import tuning
from inverse.data.rigid import rigid_motions
from inverse.infer.preconditioner import Preconditioner, learn
from inverse.physics import sides
from inverse.physics.unknowns import Unknowns, added
from inverse.stats.modes import beam_modes, wavenumbers
from inverse.stats.problem import Cost, Problem
from inverse.stats.terms import Spectral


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


def rough_whitening(problem: Problem, cost: Cost) -> Preconditioner:
    """As if a mode of a parameter changed the strain in proportion, and a side only its own row."""
    data, cells = problem.data, problem.domain.solid.shape
    k = np.broadcast_arrays(*wavenumbers(cells))
    per_point = [x * step / data.cell_size for x, step in zip(k, data.lattice.spacing)]
    response = (
        np.sqrt(problem.noise.information(data.strains, per_point) / sum(x**2 for x in k)) / 2
    )
    least = np.sqrt(problem.noise.std() ** 2 + problem.noise.floor)
    parametrisation, reach = problem.forward.parametrisation, problem.forward.loading.reach
    sizes = {name: reach / least[m.experiment, m.component] for name, m in problem.motions.items()}
    sizes |= dict.fromkeys(parametrisation.constants, response.flat[0] * np.sqrt(data.cells))
    roots = [term.root(problem.start) for term in cost.prior if not isinstance(term, Spectral)]
    random = np.random.default_rng(tuning.SEED)

    def probe() -> Unknowns:
        total = {n: sizes.get(n, 0) * random.normal(size=x.shape) for n, x in problem.start.items()}
        for name in parametrisation.fields:
            total[name] = beam_modes(cells).to_cells(response * random.normal(size=cells))
        white = (root.transposed(random.normal(size=root(total).shape)) for root in roots)
        return reduce(added, white, total)

    return learn([probe() for _ in range(tuning.PROBES**2)], problem, cost.spectra)


def _completed(problem: Problem, n: int, points: np.ndarray) -> np.ndarray:
    """The data's displacement. A component that they lack is taken to keep the volume."""
    data, seen = problem.data, problem.data.measured[n]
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
    sample = problem.data.points[n, problem.data.inside[n]][:: max(problem.data.cells // 500, 1)]
    rows = [1e-3 * _rigid(problem, sample).reshape(sample.size, -1)]
    misses = [-1e-3 * _completed(problem, n, sample).ravel()]
    (batch,) = (batch for batch in problem.forward.loading.batches if n in batch.members)
    for place, values in batch.prescribed.displacements.items():
        points = sides.points_of(problem.domain, place).reshape(-1, sample.shape[1])
        rows.append(_rigid(problem, points)[:, place[1]])
        given = values[batch.members.index(n)].ravel()
        misses.append(given - _completed(problem, n, points)[:, place[1]])
    return np.linalg.lstsq(np.concatenate(rows), np.concatenate(misses))[0]
