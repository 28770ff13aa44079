"""A load series as one displacement: the part of the motion that grows with the load.

At each point, stage s is taken for  settling + load_s × pattern + rigid motion_s + noise,  and a
straight line through the stages gives the pattern. The unloaded state is one more stage, at zero,
whose weight falls as the settling grows. The cost of a fit does not depend on the stages' number.

At finite strain the motion is curved in the load. The line crosses a parabola at the two Gauss
points of the loads, so the series is fitted as the increment from the one to the other.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from inverse.data.experiment import Experiment
from inverse.data.rigid import rigid_motions, second_order_turn
from inverse.data.survey import robust_std
from inverse.errors import InputError

_SWEEPS = 8
_OUTLIER = 4.0  # deviations from a point's own line
_UNLOADED = 0.01  # of the largest deformation
_REPEATS = 0.05  # stages whose loads differ by less cannot show settling


class Reduced(NamedTuple):
    """The pattern at the largest load, and what the stages did besides, as shares of it."""

    experiment: Experiment
    stages: int = 1
    settling: float = 0.0
    uneven: float = 0.0  # the most by which a stage departs from its line
    preload: Experiment | None = None  # at finite strain, the state from which it is an increment
    loads: np.ndarray = np.ones(1)  # of each stage, as a multiple of the pattern
    forces: Mapping[str, np.ndarray] = MappingProxyType({})  # per stage, by the reading's name
    mismatch: float = 0.0  # the most by which a force departs from its stage's load, as a share


def reduce_series(experiment: Experiment, finite: bool = False) -> Reduced:
    if experiment.displacement.ndim == 2:
        return Reduced(experiment)
    points = experiment.points
    weights = experiment.weights * np.isfinite(experiment.displacement)
    given = np.where(weights > 0, experiment.displacement, np.nan)
    given = np.nan_to_num([stage - second_order_turn(points, stage, finite) for stage in given])
    motions = rigid_motions((points - points.mean(axis=0)) / np.ptp(points, axis=0).max())
    values = np.stack([v - motions @ _amounts(motions, v, w) for v, w in zip(given, weights)])

    sizes = [np.median(np.abs(v[w > 0])) if w.any() else 0 for v, w in zip(values, weights)]
    if not max(sizes):
        raise InputError("no stage of the series shows a deformation; check the columns")
    # A stage from before the load has not settled yet.
    loaded = np.array(sizes) > _UNLOADED * max(sizes)
    values, weights = values[loaded], weights[loaded]
    sizes = np.compress(loaded, sizes).tolist()
    pattern, known = values[np.argmax(sizes)], weights[np.argmax(sizes)] > 0
    settling, unloaded, trusted = np.zeros_like(pattern), 1.0, weights
    for _ in range(_SWEEPS):
        loads = np.zeros(len(values))
        for s, stage in enumerate(values):
            shapes = np.concatenate([pattern[..., None], motions], axis=-1)
            amounts = _amounts(shapes, stage - settling, trusted[s] * known)
            loads[s], values[s] = amounts[0], stage - motions @ amounts[1:]
        loads /= loads[np.argmax(np.abs(loads))]
        settling, pattern, precision = _lines(loads, values, trusted, unloaded)
        left, known = values - settling - np.multiply.outer(loads, pattern), precision > 0
        unloaded = _unloaded_weight(loads, values, trusted)
        if len(values) > 3:  # with fewer, a wild stage cannot be told from the others
            trusted = weights / np.maximum(_surprise(left, weights) / _OUTLIER, 1) ** 4

    size = robust_std(pattern[known])
    uneven = max(robust_std(r[w > 0]) for r, w in zip(left, weights) if w.any())
    about = len(loaded), robust_std(settling[known]) / size, uneven / size
    line = lambda series: _lines(loads, series, np.ones_like(series), unloaded)[:2]

    def single(displacement: np.ndarray, rise: float, force: Callable) -> Experiment:
        """`force` is of a line's intercept and slope, and of whether it is only a reading."""

        def converted(entry: Mapping, is_read: Callable[[str], bool]) -> dict:
            forces = {
                key: force(*line(np.broadcast_to(f, loaded.shape)[loaded] * 1.0), is_read(key))
                for key, f in entry.items()
                if key[0] in "fm"
            }
            return {k: v for k, v in {**entry, **forces}.items() if v is not None}

        side = lambda e: e if isinstance(e, str) else converted(e, lambda key: f"u{key[1]}" in e)
        # A total that is zero throughout holds under a preload too.
        contact = lambda e: converted(e, lambda key: bool(np.any(e[key])))
        return Experiment(
            points,
            np.where(known, displacement, np.nan),
            {name: side(entry) for name, entry in experiment.boundary.items()},
            contacts=list(map(contact, experiment.contacts)),
            weights=precision / rise**2,
            noise=experiment.noise,
            name=experiment.name,
            window=experiment.window,
        )

    each = np.zeros(len(loaded))
    each[loaded], forces = loads, experiment._forces()
    mismatch = max(
        (_mismatch(loads, f[loaded], unloaded, finite) for f in forces.values()), default=0
    )

    def reduced(main: Experiment, rise: float, preload: Experiment | None = None) -> Reduced:
        return Reduced(main, *about, preload, each / rise, forces, mismatch)

    if not finite:
        return reduced(single(pattern, 1, lambda _, slope, __: slope), 1)
    # The small rotation that was taken from each stage belongs to its deformation.
    settling, pattern = map(np.add, (settling, pattern), line(given[loaded] - values))
    low, high = _gauss_points(np.r_[0, loads], np.r_[unloaded, np.ones_like(loads)])
    if abs(low) < _REPEATS:
        return reduced(single(settling + high * pattern, high, lambda a, b, _: a + high * b), high)
    rise = high - low
    increment = single(rise * pattern, rise, lambda a, b, read: rise * b if read else a + high * b)
    preload = single(
        settling + low * pattern, rise, lambda a, b, read: None if read else a + low * b
    )
    return reduced(increment, rise, preload)


def _mismatch(loads: np.ndarray, forces: np.ndarray, unloaded: float, curved: bool) -> float:
    """From the line, or the parabola, that the unloaded state is on as far as it counts."""
    loads, forces = np.r_[0, loads], np.r_[0, forces]
    weights, powers = (
        np.sqrt(np.r_[unloaded, np.ones(len(loads) - 1)]),
        np.vander(loads, 2 + curved),
    )
    left = forces - powers @ np.linalg.lstsq(weights[:, None] * powers, weights * forces)[0]
    return float(np.abs(weights * left).max() / np.abs(forces).max())


def _gauss_points(loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The two loads at which a parabola meets its least-squares line."""
    slope, intercept = np.polyfit(loads, loads**2, 1, w=np.sqrt(weights))
    return np.sort(np.roots([1, -slope, -intercept]).real)


def _amounts(shapes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the best combination of the shapes (N, d, n), wild values aside."""
    design, target, used = shapes[weights > 0], values[weights > 0], weights[weights > 0]
    amounts, kept = np.zeros(shapes.shape[-1]), used
    for _ in range(3 if len(target) else 0):
        amounts = np.linalg.lstsq(design.T * kept @ design, design.T * kept @ target)[0]
        errors = np.abs(target - design @ amounts)
        kept = used * (errors <= 10 * np.quantile(errors, 0.75))
    return amounts


def _lines(
    loads: np.ndarray, values: np.ndarray, weights: np.ndarray, unloaded: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along the first axis: the intercept, the slope, and the slope's weight (0 if unknown)."""
    total = weights.sum(axis=0) + unloaded * weights.max(axis=0) + 1e-300
    centre, mean = np.tensordot(loads, weights, 1) / total, (weights * values).sum(axis=0) / total
    precision = np.tensordot(loads**2, weights, 1) - total * centre**2
    moment = np.tensordot(loads, weights * values, 1) - total * centre * mean
    slope = moment / np.maximum(precision, 1e-300)
    return mean - slope * centre, slope, np.maximum(precision, 0)


def _unloaded_weight(loads: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    """The variance of a stage about its line, over that of the settling."""
    if np.ptp(loads) < _REPEATS:
        return 1e6
    least = 1e-6  # keeps a point that only one stage has
    intercept, slope, _ = _lines(loads, values, weights, least)
    counts = np.count_nonzero(weights, axis=0)
    if counts.max() < 3:
        return least
    left = values - intercept - np.multiply.outer(loads, slope)
    used = counts > 2
    noise = np.median(np.sum(left**2 * (weights > 0), axis=0)[used] / (counts[used] - 2))
    leverage = np.mean(loads**2) / (len(loads) * np.var(loads))
    excess = np.median(intercept[used] ** 2) - leverage * noise
    return float(np.clip(noise / max(excess, 1e-300), least, 1))


def _surprise(left: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In deviations of each component."""
    scaled = np.abs(left) * np.sqrt(weights)
    spreads = [
        robust_std(x[w > 0]) if w.any() else 0 for x, w in zip(scaled.T, weights.T, strict=True)
    ]
    return scaled / np.maximum(spreads, 1e-300)
