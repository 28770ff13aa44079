"""A wave's complex amplitude, from snapshots of its motion or from a scanner's phase images."""

from typing import Any

import numpy as np
from scipy import ndimage

from inverse.checks import vector_field
from inverse.data.lattice import make_lattice
from inverse.errors import InputError


def first_harmonic(points: Any, snapshots: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The u of Re(u exp(iωt)), from real values (times, N, d) at even steps; and what was found."""
    if np.iscomplexobj(snapshots):
        raise InputError("a complex wave has no stages; give each as an experiment of its own")
    if (count := len(snapshots)) < 3:
        raise InputError(
            "a wave needs complex displacement, such as the columns uy_re and uy_im, or at least "
            "three real snapshots spread evenly over one period"
        )
    points = vector_field(points, np.zeros((snapshots.shape[1], 3), complex))[0]
    smooth = _unwrapped_at(points, snapshots)
    periods = _periods(smooth)
    angles = 2 * np.pi * periods * np.arange(count) / count
    if periods.is_integer():
        weights: Any = 2 / count * np.exp(-2j * np.pi * periods * np.arange(count) / count)
    else:
        weights = [0, 1, -1j] @ np.linalg.pinv(
            np.c_[np.ones(count), np.cos(angles), np.sin(angles)]
        )
    notes = [f"The {count} frames were found to be {count / periods:.4g} to a period."]
    notes += ["The phases were unwrapped."] * (smooth is not snapshots)
    return np.tensordot(weights, smooth, 1) * (np.ptp(smooth, axis=0) != 0), notes


def unwrapped(images: np.ndarray) -> np.ndarray:
    """Of one component, (times, *lattice). Values are wrapped if neighbours span their range.

    Where the phase is random, as in air, the result is NaN.
    """
    period = np.nanmax(images, initial=-np.inf) - np.nanmin(images, initial=np.inf)
    steps = (np.abs(np.diff(images, axis=axis)) for axis in range(1, images.ndim))
    if not any((step > 0.8 * period).any() for step in steps):
        return images
    from skimage.restoration import unwrap_phase

    phases = 2 * np.pi / period * images
    bends = np.cos([np.diff(phases, 2, axis, np.nan, np.nan) for axis in (1, 2)])
    near = lambda x: ndimage.uniform_filter(x.mean(axis=(0, 1)), 3)
    air = near(np.nan_to_num(bends)) < 0.4 * near(1.0 * np.isfinite(bends))
    phases[:, air | (np.ptp(images, axis=0) == 0)] = np.nan
    offsets = np.zeros((len(phases), *[1] * (phases.ndim - 2), phases.shape[-1]))
    if phases.ndim == 4:  # those between slices must not pass for wraps
        turns = np.nansum(np.exp(1j * np.diff(phases)), axis=(1, 2), keepdims=True)
        offsets[..., 1:] = np.cumsum(np.angle(turns), axis=-1)
    for frame, offset in zip(phases, offsets):
        wrapped = (np.nan_to_num(frame) - offset + np.pi) % (2 * np.pi) - np.pi
        found = unwrap_phase(np.ma.array(wrapped, mask=np.isnan(frame)), rng=0)
        frame[...] = found.filled(np.nan) + offset
        frame -= 2 * np.pi * np.rint(np.ma.masked_invalid(frame - phases[0]).mean() / (2 * np.pi))
    return period / (2 * np.pi) * phases


def _unwrapped_at(points: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
    """The same object if nothing is wrapped. Only points on a lattice are a scanner's."""
    lattice = make_lattice([points])
    if not lattice.holds(points).all():
        return snapshots
    sites, found = lattice.sites(points), snapshots
    for component, values in enumerate(np.moveaxis(snapshots, -1, 0)):
        images = np.full((len(values), *lattice.shape), np.nan)
        images.reshape(len(values), -1)[:, sites] = values
        if (smooth := unwrapped(images)) is not images:
            found = found.copy()
            found[..., component] = smooth.reshape(len(values), -1)[:, sites]
    return found


def _periods(snapshots: np.ndarray) -> float:
    """How many there are in as many steps as frames. Whole ones, or a repeated end, go first."""
    count, series = len(snapshots), snapshots.reshape(len(snapshots), -1)
    series = series[:, np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0)]
    series = series - series.mean(axis=0)
    products = series @ (series / np.sum(series**2, axis=0)).T  # each point has one vote
    if count == 3 and [1, 0, -1] @ products @ [1, 0, -1] < 0.01 * np.trace(products):
        raise InputError("the last of three frames repeats the first; a wave needs three phases")
    if count == 3 or not series.size:
        return 1.0
    products -= np.linalg.eigvalsh(products)[1] * (np.eye(count) - 1 / count)  # the noise's share

    def explained(periods: float) -> float:
        angles = 2 * np.pi * periods * np.arange(count) / count
        basis = np.linalg.qr(np.c_[np.ones(count), np.cos(angles), np.sin(angles)])[0]
        return np.trace(basis.T @ products @ basis) / np.trace(products)

    whole = np.arange(1, count / 2)
    usual = max([*whole, *whole[2 * whole < count - 1] * count / (count - 1)], key=explained)
    best = max(np.arange(0.1, count / 2 - 0.1, 0.02), key=explained)
    best = max(best + np.linspace(-0.02, 0.02, 41), key=explained)
    best = usual if explained(best) < explained(usual) + 0.01 else best
    if best < 0.6 or explained(best) < 0.7:
        raise InputError(
            f"the {count} frames show no period. They must be one wave at even steps of time; give "
            "other frequencies or directions as experiments of their own, with the option stage, "
            "and the option vectors if each file holds the components at one time"
        )
    return float(best)
