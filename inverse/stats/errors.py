"""The spectrum of one experiment's errors, and the one that best explains a residual."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inverse import tuning
from inverse.stats.spectra import most_likely, noise_shape


class Errors(NamedTuple):
    """At unit weight. Wavenumbers are in radians per point of the data."""

    noise: np.ndarray  # (d,): the root of each component's spectrum for long modes
    widths: np.ndarray  # (d,): over how many points along each axis noise is shared
    white: float  # the share of the noise's spectrum that reaches the shortest modes
    model: float  # the root of the spectrum of the model's error at a wavenumber of 1
    slope: float  # that spectrum falls as wavenumber ** -slope,
    knee: float  # and is level below this wavenumber

    def spectrum(self, k: Sequence[np.ndarray], aspect: np.ndarray) -> np.ndarray:
        """(d, *modes), on a lattice whose spacings are in the proportions `aspect`."""
        shape = noise_shape(k, self.widths, self.white)
        squared_k = sum((along / length) ** 2 for along, length in zip(k, aspect))
        model = self.model**2 * (squared_k + self.knee**2) ** (-self.slope / 2)
        return np.stack([noise**2 * shape + model for noise in self.noise])

    def with_white(self, variance: np.ndarray) -> "Errors":
        """With about so much more in the shortest modes, (d,)."""
        ndim, share = len(self.widths), np.max(variance / self.noise**2)
        return self._replace(white=min(self.white**ndim + share, 1) ** (1 / ndim))

    def packed(self) -> np.ndarray:
        logs = np.log([*self.noise, self.white, self.model, self.knee])
        return np.array([*logs, *self.widths, self.slope])

    @classmethod
    def unpacked(cls, packed: np.ndarray) -> "Errors":
        ndim = len(packed) // 2 - 2
        sizes = np.exp(packed[: ndim + 3])
        white, model, knee = sizes[ndim:]
        return cls(sizes[:ndim], packed[ndim + 3 : -1], white, model, packed[-1], knee)


class Periodogram(NamedTuple):
    """Of one experiment's residual. Arrays are (d, bands)."""

    k: Sequence[np.ndarray]
    aspect: np.ndarray
    power: np.ndarray  # the sum of squares
    freedom: np.ndarray  # the degrees of it that the fit leaves

    def simplest_errors(
        self,
        before: Errors,
        least: np.ndarray,
        shown: np.ndarray,
        floor: np.ndarray,
        kinds: Sequence[tuple],
    ) -> Errors:
        """Shared noise and a model's error must each earn their place. `floor` is known.

        The later of the model error's `kinds` must earn more. Noise is at `least` so large. Sharing
        raises that of every component alike above what neighbours have `shown`, though a map would
        take up one component's and hide it.
        """
        power, freedom = self.power, self.freedom
        ratio, seen = power / np.maximum(freedom, 1e-9), freedom.any(axis=1)
        short = np.sqrt(ratio[:, freedom.sum(axis=0).argmax()]) + least
        most, unit = np.sqrt(ratio.max()) + least, short[seen].min()
        spectrum = lambda x: (Errors.unpacked(x).spectrum(self.k, self.aspect).T + floor).T
        found = []
        # Noise that is widely shared is itself a smooth error, so it goes with the first kind only.
        unshared = [(False, erring) for erring in range(len(kinds) + 1)]
        for shared, erring in [*unshared, (True, 0), (True, 1)]:
            (flat, steep), (sharp, blunt) = kinds[erring - 1]
            wide, none = np.full(len(floor), tuning.WIDEST * shared), 1e-12 * unit
            low = Errors(least, 0 * wide, 1e-6 if shared else 1, none, flat, sharp)
            high = Errors(most, wide, 1, most.max() if erring else none, steep, blunt)
            fresh = Errors(short * (1 + 2 * shared), wide / 20, 0.1, 0.3 * unit, steep, 0.2)
            bounds = np.stack([low.packed(), high.packed()], axis=1)
            # From too low a start, the search leaps to white noise, where no width has a slope.
            guess = spectrum(np.clip(fresh.packed(), *bounds.T))
            sizes = np.sqrt(np.sum(power / guess, axis=1) / (freedom.sum(axis=1) + 1e-9) + 1e-12)
            matched = fresh._replace(noise=sizes * fresh.noise)
            starts = [fresh.packed(), before.packed(), *[matched.packed()] * shared]
            packed, likelihood = most_likely(spectrum, power, freedom, starts, bounds)
            found.append((likelihood - tuning.EVIDENCE * (shared + erring), packed))
        best = Errors.unpacked(max(found, key=lambda pair: pair[0])[1])
        own = np.sqrt(shown**2 + floor)
        rise = best.widths.any() * (np.max((best.noise / own)[seen]) - 1)
        return best._replace(noise=np.maximum(best.noise, rise * own))
