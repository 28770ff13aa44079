"""A load series as one displacement, or for a nonlinear law as a few along its curve.

At each point, stage s is taken for  settling + load_s × pattern + rigid motion_s + noise.  That
gives each stage's deformation, load_s, and against the force a curve, which shows the stages that
the law describes. A straight line through those gives the pattern. The unloaded state is one more
stage, at zero, whose weight falls as the settling grows.

For a nonlinear law, a polynomial through the stages around each of a few landmarks gives the state
there. These are fitted as increments on the first, in which settling and a load cell's offset
cancel. Either way, the cost of a fit does not depend on the number of stages.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from inverse.data import stages
from inverse.data.experiment import Experiment
from inverse.data.rigid import rigid_motions, second_order_turn
from inverse.data.survey import robust_std
from inverse.errors import InputError

_SLACK = 0.01  # of the largest load


class Reduced(NamedTuple):
    """The state at the largest load that is used, and what the stages did besides."""

    experiment: Experiment
    lower: tuple[Experiment, ...] = ()  # other states; all are increments on the first of these
    levels: np.ndarray = np.ones(1)  # the deformation of all these states, in rising order
    deformation: np.ndarray = np.ones(1)  # of each stage, as a multiple of the experiment's
    forces: Mapping[str, np.ndarray] = MappingProxyType({})  # per stage; the largest comes first
    rising: np.ndarray = np.zeros(1, int)  # the stages of the first loading
    used: np.ndarray = np.zeros(1, int)
    settling: float = 0.0  # as a share of the deformation
    error: float = 0.0  # of the slope of the forces, as a share

    @property
    def stages(self) -> int:
        return len(self.deformation)


class _Stages:
    """Arrays are (stages, values), with all components of all points in a row."""

    def __init__(self, experiment: Experiment, finite: bool) -> None:
        points, given = experiment.points, experiment.displacement
        arms = points - points.mean(axis=0)
        self.motions = rigid_motions(arms / np.ptp(points, axis=0).max()).reshape(points.size, -1)
        self.weights = (experiment.weights * np.isfinite(given)).reshape(len(given), -1)
        self.values = np.where(self.weights > 0, given.reshape(len(given), -1), 0)
        self.rigid = np.zeros((len(given), self.motions.shape[1]))
        self.remove(self.amounts())
        # A rotation matters only once its square nears the strain.
        turn = np.linalg.norm(self.rigid[:, len(arms.T) :], axis=1) / np.ptp(points, axis=0).max()
        strain = _sizes(self.values, self.weights) / arms.std()
        if len(turned := np.flatnonzero(turn**2 > 1e-3 * strain)):
            for s in turned:
                stage = np.where(self.weights[s].reshape(arms.shape) > 0, given[s], np.nan)
                self.values[s] -= second_order_turn(points, stage, finite).ravel()
            self.remove(self.amounts())

    def amounts(
        self, pattern: np.ndarray | None = None, settling: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Per stage, those of the rigid motions and then of any pattern, wild values aside."""
        shapes = self.motions if pattern is None else np.c_[self.motions, pattern]
        known, size = np.isfinite(shapes[:, -1]), shapes.shape[1]
        shapes, targets = np.nan_to_num(shapes), self.values - settling

        def fitted(weights: np.ndarray) -> np.ndarray:
            normal = (weights @ _products(shapes)).reshape(-1, size, size)
            return (np.linalg.pinv(normal) @ ((weights * targets) @ shapes)[..., None])[..., 0]

        weights = self.weights * known
        errors = np.abs(targets - fitted(weights) @ shapes.T)
        return fitted(weights * (errors <= 2 * stages.WILD * _sizes(errors, weights)[:, None]))

    def remove(self, amounts: np.ndarray) -> None:
        """Take the rigid motions among these from the values."""
        self.rigid += (rigid := amounts[:, : self.rigid.shape[1]])
        self.values -= rigid @ self.motions.T

    def only(self, chosen: np.ndarray) -> "_Stages":
        other = object.__new__(_Stages)
        vars(other).update({name: x[chosen] for name, x in vars(self).items() if name != "motions"})
        other.motions = self.motions
        return other


class _Line(NamedTuple):
    """Through the stages, at each point."""

    loads: np.ndarray
    settling: np.ndarray
    pattern: np.ndarray  # at the largest load; NaN if unknown
    precision: np.ndarray  # of that
    trusted: np.ndarray  # the weights, less those of wild values
    departures: np.ndarray  # of each stage, as a share of the pattern


def reduce_series(experiment: Experiment, states: int = 1, finite: bool = False) -> Reduced:
    """To so many `states` at most. With one, the law is taken to be linear."""
    if experiment.displacement.ndim == 2:
        return Reduced(experiment)
    every, forces = _Stages(experiment, finite), experiment._forces()
    name = next(iter(forces), None)
    pattern, deformation, force, loaded = _curve(every, forces.get(name or ""))
    used = rising = loaded[stages.first_loading(deformation[loaded], force[loaded])]
    yields = False
    if states == 1:
        straight, yields = stages.straight_part(deformation[used], force[used])
        used = used[straight]
    line = _line(chosen := every.only(used), pattern)
    odd = line.departures > max(stages.SLIGHT / 2, stages.WILD * np.median(line.departures))
    if odd.any():  # a stage of another load, or one whose correlation failed
        line = _line(chosen := every.only(used := used[~odd]), pattern)

    loads, known = line.loads, np.isfinite(line.pattern)
    slope, error = stages.slope_weights(loads), stages.slope_error(loads, force[used])
    if name and (slope @ force[used] < _SLACK * np.abs(force[used]).max()):
        raise InputError(
            f"{name} does not grow with the deformation. Give the whole force at each stage, not "
            "its increment, and in the order of the stages"
        )
    deformation = every.amounts(line.pattern, line.settling)[:, -1]
    deformation[~every.weights.any(axis=1)], deformation[used] = np.nan, loads
    settling = robust_std(line.settling[known]) / robust_std(line.pattern[known])
    reduced = Reduced(experiment, (), np.ones(1), deformation, forces, rising, used, settling)
    if states > 1:
        return _along_curve(reduced, chosen, line, force[used], states, finite)
    single = experiment._state(line.pattern, line.precision, lambda f, _: slope @ f[used])
    # Below the onset of yield, the scatter may hide as much softening as it is large.
    share = (1 + yields) * error / (slope @ force[used]) if name else 0.0
    return reduced._replace(experiment=single, error=float(share))


def _curve(every: _Stages, force: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """A first pattern, each stage's deformation and force, and the stages that bear a load."""
    sizes = _sizes(every.values, every.weights)
    if not sizes.any():
        raise InputError("no stage of the series shows a deformation; check the columns")
    level = sizes if force is None else np.abs(force) * (sizes > 0)
    # The pattern comes from the rise, since the largest stages may be those after fracture.
    top = np.argmax(level >= np.quantile(level[level > 0], 0.9, method="higher"))
    few = np.flatnonzero(level[: top + 1] > level[top] / 3)
    few = few[np.unique(np.linspace(0, len(few) - 1, 9).astype(int))]
    shapes = np.ma.array(every.values[few] / sizes[few, None], mask=every.weights[few] == 0)
    shapes *= np.sign(shapes.filled(0) @ shapes[-1].filled(0))[:, None]
    pattern = np.ma.median(shapes, axis=0).filled(np.nan)

    deformation = every.amounts(pattern)[:, -1]
    force = deformation if force is None else force * np.sign(force[top])
    noise = sizes / np.sqrt(np.count_nonzero(every.weights, axis=1) + 1)
    loaded = np.abs(deformation) > stages.WILD * noise
    loaded &= np.abs(force) > _SLACK * np.abs(force[top])
    if not loaded.any():
        raise InputError("no stage of the series has both a force and a deformation; check both")
    return pattern, deformation, force, np.flatnonzero(loaded)


def _line(chosen: _Stages, pattern: np.ndarray) -> _Line:
    """By turns, the loads that suit the pattern and the pattern that suits the loads."""
    weights = trusted = chosen.weights
    settling, unloaded = np.zeros_like(pattern), 1.0
    for _ in range(4):
        chosen.remove(amounts := chosen.amounts(pattern, settling))
        loads = amounts[:, -1] / amounts[np.abs(amounts[:, -1]).argmax(), -1]
        unloaded = _unloaded_weight(loads, chosen.values, trusted)
        (settling, pattern), (_, precision) = _polynomials(
            loads, chosen.values, trusted, 1, unloaded
        )
        left = np.abs(chosen.values - settling - np.multiply.outer(loads, pattern))
        pattern = np.where(weights.any(axis=0), pattern, np.nan)
        if len(loads) > 3:  # with fewer, a wild stage cannot be told from the others
            trusted = weights / np.maximum(_surprise(left, weights, chosen) / stages.WILD, 1) ** 4
    size = _sizes(np.nan_to_num(pattern)[None], weights.max(axis=0)[None])
    return _Line(loads, settling, pattern, precision, trusted, _sizes(left, weights) / size)


def _along_curve(
    reduced: Reduced, chosen: _Stages, line: _Line, force: np.ndarray, states: int, finite: bool
) -> Reduced:
    experiment, used, loads = reduced.experiment, reduced.used, line.loads
    groups = stages.landmarks(loads, force, 1 if stages.are_repeats(loads) else states)
    # At finite strain, the small rotation that was taken from a stage belongs to its deformation.
    turns = finite * (np.arange(chosen.rigid.shape[1]) >= experiment.points.shape[1])
    mixes, displacements, variances, squares = np.zeros((len(groups), reduced.stages)), [], [], []
    for mix, group in zip(mixes, groups):
        offsets, degree = (
            loads[group] - loads[group[0]],
            min(len(group) - 1, 2 + len(group) // 10, 4),
        )
        offsets /= np.abs(offsets).max() + 1e-300
        powers = np.vander(offsets, degree + 1, increasing=True)
        mix[used[group]] = (inverse := np.linalg.pinv(powers))[0]
        left = force[group] - powers @ (inverse @ force[group])
        squares.append((left @ left, len(group) - degree - 1))
        terms, precision = _polynomials(offsets, chosen.values[group], line.trusted[group], degree)
        seen = np.count_nonzero(chosen.weights[group], axis=0) > degree
        turn = chosen.motions @ (turns * (inverse[0] @ chosen.rigid[group]))
        displacements.append(np.where(seen, terms[0] + turn, np.nan))
        variances.append(1 / (precision[0] + 1e-300))
    # The scatter in a small group is known mostly from the others.
    sums, freedom = np.transpose(squares)
    scatter = (sums + sums.sum() / max(freedom.sum(), 1)) / (freedom + 1)
    errors, reached = np.sqrt(scatter * np.sum(mixes**2, axis=1)), mixes[:, used] @ force

    first = experiment._state(displacements[0], 1 / variances[0], lambda f, _: mixes[0] @ f)
    # The load cell's zero is trusted only if there are too few stages to find it.
    first._scatter = (errors[0] if len(groups) < states else reached[-1]) / abs(reached[0])
    found, levels = [first], mixes[:, used] @ loads
    for k in range(1, len(groups)):
        moved, weights = displacements[k] - displacements[0], 1 / (variances[k] + variances[0])
        total = lambda f, read, k=k: (mixes[k] - read * mixes[0]) @ f
        found.append(experiment._state(moved, weights, total))
        found[k]._scatter = np.hypot(errors[k], errors[0]) / abs(reached[k] - reached[0])
    unit = np.ptp(levels) or levels[0]
    return reduced._replace(
        experiment=found[-1],
        lower=tuple(found[:-1]),
        levels=levels / unit,
        deformation=reduced.deformation / unit,
    )


def _polynomials(
    loads: np.ndarray, values: np.ndarray, weights: np.ndarray, degree: int, unloaded: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Through each column, and through zero with some weight: coefficients and their weights."""
    powers, most = np.vander(loads, degree + 1, increasing=True), weights.max(axis=0) + 1e-100
    normal = (weights.T @ _products(powers)).reshape(-1, degree + 1, degree + 1)
    normal[:, 0, 0] += unloaded * most
    covariance = np.linalg.inv(normal + 1e-13 * most[:, None, None] * np.eye(degree + 1))
    coefficients = np.einsum("nij,nj->in", covariance, (weights * values).T @ powers)
    return coefficients, 1 / np.einsum("nii->in", covariance)


def _products(columns: np.ndarray) -> np.ndarray:
    """Of each column with each."""
    return (columns[:, :, None] * columns[:, None]).reshape(len(columns), -1)


def _sample(count: int) -> np.ndarray:
    """Enough of the columns for a median."""
    return np.sort(np.random.default_rng(0).permutation(count)[:500])


def _sizes(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In each row, the size that three in four of the measured values stay below."""
    some = np.flatnonzero(weights.any(axis=0))
    some = some[_sample(len(some))]
    seen = weights[:, some] > 0
    ranked = np.sort(np.where(seen, np.abs(values[:, some]), 0), axis=1)
    return ranked[np.arange(len(ranked)), -1 - seen.sum(axis=1) // 4]


def _unloaded_weight(loads: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    """The variance of a stage about its line, over that of the settling."""
    if stages.are_repeats(loads):
        return 1e6
    least, counts = 1e-6, np.count_nonzero(weights, axis=0)  # keeps a point that one stage has
    if not len(some := np.flatnonzero(counts > 2)):
        return least
    some = some[_sample(len(some))]
    values, weights = values[:, some], weights[:, some]
    (intercept, slope), _ = _polynomials(loads, values, weights, 1, least)
    left = values - intercept - np.multiply.outer(loads, slope)
    noise = np.median(np.sum(left**2 * (weights > 0), axis=0) / (counts[some] - 2))
    leverage = np.mean(loads**2) / (len(loads) * np.var(loads))
    excess = np.median(intercept**2) - leverage * noise
    return float(np.clip(noise / max(excess, 1e-300), least, 1))


def _surprise(left: np.ndarray, weights: np.ndarray, chosen: _Stages) -> np.ndarray:
    """In about the deviations of each component."""
    scaled, ndim = left * np.sqrt(weights), 2 if chosen.rigid.shape[1] == 3 else 3
    for component, seen in ((scaled[:, c::ndim], weights[:, c::ndim]) for c in range(ndim)):
        if seen.any():
            component /= np.median(_sizes(component, seen)) + 1e-300
    return scaled
