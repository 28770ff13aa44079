"""The covariance S = L V Lᴴ + T Tᵀ + slack² of the equations' errors, and two ways to invert it.

V holds the variances of the values, and T is the scheme's tests.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from inverse.waves.scheme import Scheme

_MOST_ITERATIONS = 10_000
_DELAY = 5  # iterations, whose gains estimate the error that was left before them


class Covariance(NamedTuple):
    scheme: Scheme
    moduli: np.ndarray  # on the points of the strain
    deviations: np.ndarray  # of the values, relative to the noise
    slack: float

    def equations(self, values: np.ndarray, force: np.ndarray | float = 0.0) -> np.ndarray:
        """L values + T force."""
        s = self.scheme
        faces = s.faces @ values
        return s.tests @ (
            s.stresses @ (self.moduli * (s.strains @ faces)) + s.local @ faces + force
        )

    def errors(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rᴴ of S = R Rᴴ: the whitened errors of the values, and the stray forces."""
        s = self.scheme
        tested = multipliers @ s.tests
        faces = (self.moduli.conj() * (tested @ s.stresses)) @ s.strains + tested @ s.local
        return self.deviations * (faces @ s.faces), np.r_[tested, self.slack * multipliers]

    def caused(self, errors: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """R."""
        local, long = np.split(forces, [self.scheme.tests.shape[1]])
        return self.equations(self.deviations * errors, local) + self.slack * long

    def __call__(self, multipliers: np.ndarray) -> np.ndarray:
        return self.caused(*self.errors(multipliers))


Inverse = Callable[[np.ndarray, float], np.ndarray]
"""S⁻¹, to a share of the energy that may be missed."""


def factorised(covariance: Covariance) -> Inverse:
    s, moduli, deviations, slack = covariance
    balance = s.stresses @ diags_array(moduli) @ s.strains + s.local
    root = s.tests @ balance @ s.faces @ diags_array(deviations)
    matrix = root @ root.conj().T + s.tests @ s.tests.T + slack**2 * eye_array(len(s.rows))
    # It is positive definite, and pivoting would spoil the ordering.
    options = {"SymmetricMode": True, "Equil": False}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return lambda load, _: factors.solve(load)


class Spectral:
    """For volumes: conjugate gradients, preconditioned by a uniform body without a rim."""

    def __init__(self, periodic: Covariance, shape: tuple[int, ...], scheme: Scheme) -> None:
        self._axes, self._rows, size = range(1, len(shape) + 1), scheme.rows, math.prod(shape)
        self._shape = len(periodic.scheme.rows) // size, *shape
        matrices = {k: x for k, x in scheme._asdict().items() if isinstance(x, csr_array)}
        self._scheme = scheme._replace(**{k: x.astype(np.complex64) for k, x in matrices.items()})
        impulses = (np.arange(self._shape[0] * size) == k * size for k in range(self._shape[0]))
        columns = [self._transformed(periodic(impulse + 0j)) for impulse in impulses]
        sizes, modes = np.linalg.eigh(np.transpose(columns))
        # Of a curl's or a gradient's three tests some are idle, and must not be amplified.
        sizes = np.where(sizes < periodic.slack**2 + 1e-9 * sizes[:, -1:], sizes[:, -1:], sizes)
        self._symbol = ((modes / sizes[:, None]) @ modes.conj().mT).T.astype(np.complex64, "C")

    def __call__(self, covariance: Covariance) -> Inverse:
        _, moduli, deviations, slack = covariance
        single = Covariance(
            self._scheme, moduli.astype(np.complex64), deviations.astype(np.float32), slack
        )
        return lambda load, missed: self._solve(single, load.astype(np.complex64), missed) + 0j

    def _solve(self, covariance: Covariance, load: np.ndarray, missed: float) -> np.ndarray:
        solution, direction, before, gains = np.zeros_like(load), 0 * load, np.inf, list[float]()
        for _ in range(_MOST_ITERATIONS):
            guess = self._preconditioned(load)
            size = np.vdot(load, guess).real
            if not size > 0 or (gains[_DELAY:] and sum(gains[-_DELAY:]) < missed * sum(gains)):
                return solution
            direction = guess + size / before * direction
            length = size / np.vdot(direction, caused := covariance(direction)).real
            solution, load, before = solution + length * direction, load - length * caused, size
            gains.append(length * size)
        return np.nan * solution

    def _preconditioned(self, load: np.ndarray) -> np.ndarray:
        whole = np.zeros(math.prod(self._shape), load.dtype)
        whole[self._rows] = load
        modes = sum(map(np.multiply, self._symbol, self._transformed(whole)))
        return scipy.fft.ifftn(np.reshape(modes, self._shape), axes=self._axes).ravel()[self._rows]

    def _transformed(self, whole: np.ndarray) -> np.ndarray:
        modes = scipy.fft.fftn(whole.reshape(self._shape), axes=self._axes)
        return modes.reshape(len(modes), -1)
