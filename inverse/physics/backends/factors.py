"""The factors of a stiffness matrix that may hold pressures, idle rows and free rigid motions."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

_LEAST_COMPLIANCE = 1e-7  # of a pressure, relative to the solid's: it stands in for zero
_NULL = 1e-12  # a stiffness, relative to the diagonal, that is round-off


class Factors:
    """`solve` is accurate to several digits; Newton's method refines it."""

    def __init__(self, matrix: csr_array, pressures: np.ndarray, motions: list[np.ndarray]) -> None:
        """`pressures` is a mask. `motions` holds each body's rigid motions, as columns."""
        diagonal = matrix.diagonal()
        self._kept = kept = np.flatnonzero(~pressures & (diagonal != 0))
        self._pressures = np.flatnonzero(pressures)
        self._coupling = coupling = matrix[self._pressures][:, kept]
        self._transposed = coupling.T
        least = _LEAST_COMPLIANCE * (coupling**2 @ (1 / np.abs(diagonal[kept])))
        compliance = np.maximum(-diagonal[pressures], least)
        self._moduli = 1 / np.where(compliance > 0, compliance, np.inf)
        stiffness = matrix[kept][:, kept] + coupling.T @ diags_array(self._moduli) @ coupling
        springs = np.full(len(kept), _NULL / 1e3)
        for columns in motions:
            springs[_pins(stiffness, columns[kept])] = 1
        stiffness += diags_array(springs * stiffness.diagonal())
        # Pivoting would spoil the ordering.
        options = {"SymmetricMode": True, "Equil": False}
        self._lu = splu(stiffness.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def solve(self, load: np.ndarray) -> np.ndarray:
        result, squeeze = np.zeros_like(load), load[self._pressures]
        forces = load[self._kept] + self._transposed @ (self._moduli * squeeze)
        moved = self._lu.solve(forces, "T")  # the same, for a symmetric matrix, but quicker
        result[self._kept] = moved
        result[self._pressures] = self._moduli * (self._coupling @ moved - squeeze)
        return result


def _pins(stiffness: csr_array, motions: np.ndarray) -> np.ndarray:
    """As many unknowns as there are free motions, at which springs stop just those."""
    weight = np.abs(stiffness.diagonal())[:, None]
    basis = scipy.linalg.orth(np.sqrt(weight) * motions) / np.sqrt(weight)
    _, sizes, mixes = np.linalg.svd(stiffness @ basis / np.sqrt(weight), full_matrices=False)
    free = weight * basis @ mixes[sizes < _NULL].T
    return scipy.linalg.qr(free.T, mode="r", pivoting=True)[1][: free.shape[1]]
