"""What a scan says of itself before the fit: its wavelength, and from that its `Wave`."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from inverse import tuning
from inverse.stats.modes import Modes, beam_modes, squared_wavenumbers
from inverse.waves.sampling import blurred
from inverse.waves.scheme import Curl, Scheme, parts
from inverse.waves.wave import Reconstruction, Wave


class Survey(NamedTuple):
    """Of components that share an equation."""

    scheme: Scheme
    values: np.ndarray  # (components, *nodes), NaN where any is missing
    weights: np.ndarray
    density: np.ndarray  # NaN outside the body
    rows: np.ndarray  # whether an equation reads only what is known

    def modulus(self) -> complex:
        """That of a uniform body, by Rayleigh's quotient.

        Its test function is the wave itself, smoothed: first widely, lest noise pass for the wave.
        """
        if (lacking := getattr(self.scheme, "lacking", None)) is not None:
            values, weights = (np.delete(x, lacking, 0) for x in (self.values, self.weights))
            return make_survey(self.scheme.spacing, values, weights, self.density).modulus()
        elastic, inertia = (self._force(*pair) for pair in ((1, 0), (0, -1)))
        mu = (max(self.density.shape) / 6) ** 2
        for _ in range(8):
            widths = [0, *np.sqrt(2 * abs(mu)) / self.scheme.spacing]
            taper = self.rows * ndimage.gaussian_filter(1.0 * self.rows, widths, mode="constant")
            test = taper**2 * ndimage.gaussian_filter(taper**2 * elastic, widths, mode="constant")
            mu = np.vdot(test, inertia) / (np.vdot(test, elastic) + 1e-300)
            mu *= np.clip(abs(mu), 0.25, max(self.density.shape) ** 2) / (abs(mu) + 1e-300)
        return complex(mu)

    def wave(self, mu: complex, noise: float) -> Wave:
        """For a body of about this modulus. Its taper is still to be found."""
        scheme, shape, scalar = self.scheme, self.rows.shape[1:], len(self.values) == 1
        inverses = np.where(np.isnan(self.values), np.nan, 1 / (self.weights + 1e-300))
        variances = [np.nan_to_num(x) for x in scheme.variances(inverses[:, None])]
        usual = 1 / (blurred(self.weights.max(axis=0) + 0 * inverses[0], 2) + 1e-9)
        rows = self.rows / np.sqrt(scheme.at_tests(usual[(slice(1, None),) * usual.ndim]) + 1e-300)
        lines = [2 * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1)) for n in shape]
        squares = np.meshgrid(*[(k / h) ** 2 for k, h in zip(lines, scheme.spacing)], indexing="ij")
        # Stray forces grow for modes that are longer than the shear waves, which pressure waves and
        # slanted ones make. The curl in a volume sees neither.
        shear = max(1 / abs(mu), (2 * np.pi / max(shape)) ** 2)
        long = lambda k2: (shear / k2) ** 2 if scalar else np.array(shear * (len(shape) == 2))
        k2, gain = np.sum(squares, axis=0), scheme.gain([*squares])
        stray = long(k2) + (1 if scalar else k2)
        band = (16 * np.log(k2 / k2.min()) / np.ptp(np.log(k2))).astype(int)
        total = lambda x: np.bincount(band.ravel(), x.ravel(), 17)
        counts = total(1 + 0 * k2)
        mean = lambda x: (total(x) + 1e-300) / (counts + 1e-300)
        bands = mean(k2), max(len(self.values) - 1, 1) * counts / k2.size, mean(stray / gain)
        flat = np.zeros((1, 2, 1, 1)), None
        shifts, offsets = self._offsets(shear, noise) if len(shape) == 3 else flat
        return Wave(
            scheme,
            parts(np.nan_to_num(self.values)).swapaxes(0, 1),
            variances,
            scheme.from_nodes([usual[None]] * len(self.values)),
            shifts,
            offsets,
            np.nan_to_num(self.density)[None],
            np.array(abs(mu)),
            np.reshape([self._lag(mu), 0], (2, *[1] * len(shape))),
            rows[:, None],
            self._harmonics(rows) if scalar else None,
            beam_modes(shape) if scalar else None,
            long(squared_wavenumbers(shape)[None, None]),
            Modes([scipy.fft.dst(np.eye(n), 1, norm="ortho") for n in shape]),
            (np.abs(mu * k2 - 1) ** 2 * gain + stray)[None, None] ** -0.5,
            np.ones((1, 1, *shape)),
            np.stack(bands),
        )

    def _force(self, mu: float, inertia: float) -> np.ndarray:
        """Less what a pressure could be, (tests, *places)."""
        scheme, values = self.scheme, parts(np.nan_to_num(self.values)).swapaxes(0, 1)
        ones = np.ones(self.density.shape)
        moduli = scheme.moduli(parts(mu * ones + 0j))
        found = scheme(
            moduli, inertia * np.nan_to_num(self.density), scheme.from_nodes(values), (0, 0, 0)
        )
        force = self.rows * (found[:, 0] + 1j * found[:, 1])
        if force.ndim == 4:  # or that slices' offsets could be, if there is much else
            shared = force.sum((1, 2), keepdims=True) / (
                self.rows.sum((1, 2), keepdims=True) + 1e-9
            )
            force = force - 0.9 * self.rows * shared
        if len(self.values) > 1:
            return force
        basis = self._harmonics(self.rows)
        return force - (basis @ (force.ravel() @ basis)).reshape(force.shape)

    def _harmonics(self, rows: np.ndarray) -> np.ndarray:
        """A pressure wave is so long that its force is about a harmonic polynomial."""
        x = [h * (i - i.mean()) for h, i in zip(self.scheme.spacing, np.indices(rows.shape[1:]))]
        second = [a * b for a, b in combinations(x, 2)] + [a**2 - x[0] ** 2 for a in x[1:]]
        columns = np.stack([(rows * p).ravel() for p in (1, *x, *second)], axis=1)
        basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return basis * (sizes > 1e-9 * sizes[0])

    def _lag(self, mu: complex) -> float:
        """It is 1/12 along an axis, and less for the directions that these data show."""
        shape, spacing = self.values.shape[1:], self.scheme.spacing
        power = np.sum(np.abs(scipy.fft.fftn(np.nan_to_num(self.values), shape)) ** 2, axis=0)
        lines = (2 * np.pi * scipy.fft.fftfreq(n, h) for n, h in zip(shape, spacing))
        squares = [k**2 for k in np.meshgrid(*lines, indexing="ij", sparse=True)]
        power *= np.exp(-2 * abs(mu) * sum(squares))  # the shear waves, and no noise
        along_axes = sum((h * k2) ** 2 for h, k2 in zip(spacing, squares))
        return float(np.sum(power * along_axes) / np.sum(power * sum(squares) ** 2) / 12)

    def _offsets(self, squared_k: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """As in `Wave`. What slices share is no wave if it is under half a wavelength long."""
        count, values = self.values.shape[-1], np.ma.masked_invalid(self.values)
        steps = np.ma.diff(values).mean(axis=(1, 2)).filled(0)
        shared = np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)
        rough = np.diff(np.eye(count), min(4, count - 1), axis=0)
        variances = np.mean(np.abs(shared @ rough.T) ** 2, axis=1) / (2 * np.sum(rough[0] ** 2))
        cut = (4 * squared_k * self.scheme.spacing[-1] ** 2) ** min(4, count - 1)
        smooth = np.linalg.solve(np.eye(count) + rough.T @ rough / cut, shared.T).T
        shifts = (variances > noise**2)[:, None] * (shared - smooth)
        # With any more, the solve would be slow. The slices' means then count as little as a gap.
        most = count / tuning.GAP / values[0].count()
        return parts(shifts).swapaxes(0, 1)[:, :, None, None], np.minimum(
            variances / noise**2, most
        )


def make_survey(
    spacing: np.ndarray, values: np.ndarray, weights: np.ndarray, density: np.ndarray
) -> Survey:
    lacking = [c - len(values) for c, each in enumerate(weights) if not each.any()]
    whole = Curl(spacing, None) if len(values) > 1 else Scheme(spacing)
    values = np.where((np.delete(weights, lacking, 0) > 0).all(axis=0), values, np.nan)

    def reads(unknown: np.ndarray) -> np.ndarray:
        marked = whole.from_nodes(np.stack([np.where(unknown, np.nan, 0)] * 2, axis=1))
        return np.isnan(whole(whole.moduli(parts(density + 0j)), density, marked, (0, 0, 0))[:, 0])

    rows = reads(np.ones(values.shape, bool)) & ~reads(np.isnan(values))
    scheme = Curl(spacing, lacking[0]) if lacking else whole
    return Survey(scheme, values, weights, density, rows)


def tapered(wave: Wave, ends: list[Reconstruction], change: np.ndarray) -> tuple[Wave, float]:
    """From reconstructions at moduli that differ by a `change`. And the information on that.

    Near the rim, forces from beyond the data can explain much, and the multipliers fade.
    """
    fitted = [(a + b) / 2 for a, b in zip(*(end.fitted for end in ends))]
    signal = wave.tested(wave.elastic(change, fitted))
    response, width = ends[0].multipliers - ends[1].multipliers, 1 / wave.scheme.spacing
    there = np.where(wave.rows.any(axis=(0, 1)), 1, np.nan)
    found, bulk = (blurred(there * np.sum(x**2, axis=(0, 1)), width) for x in (response, signal))
    taper = (np.nan_to_num(there) * (found / (bulk + 1e-300)) ** 0.25)[None, None]
    information = abs(np.vdot(response, signal))
    taper *= np.sqrt(information / np.sum(wave.whitened(taper * signal) ** 2))
    return replace(wave, taper=taper), information
