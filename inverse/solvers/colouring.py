"""The sparse matrix of a linear map on a grid, from a few products (Curtis, Powell and Reid).

Entries of the input that lie far enough apart share a colour, and are probed at once.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csr_array

_LONGEST_REACH = 5


class NotLocal(Exception):
    """An output depends on an input far away."""


class Colouring:
    """`inputs` and `outputs` hold the index of each entry's cell or node, (n, d)."""

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._check = np.random.default_rng(0).uniform(1, 2, len(inputs))
        self._plan(1)

    def matrix(self, product: Callable[[np.ndarray], np.ndarray]) -> csr_array:
        """(outputs, inputs). A random product checks it, and widens the reach if need be."""
        expected = product(self._check)
        while True:
            values = np.stack([product(1.0 * (self._colours == c)) for c in self._used], axis=1)
            found = (values != 0) & (self._sources >= 0)
            starts = np.r_[0, np.cumsum(found.sum(axis=1))].astype(np.int32)
            shape = len(self._outputs), len(self._inputs)
            matrix = csr_array((values[found], self._sources[found], starts), shape)
            # Neighbours in the order of the outputs share their unit.
            size = maximum_filter1d(np.abs(values).max(axis=1), 99)
            if not (np.abs(matrix @ self._check - expected) > 1e-9 * size).any():
                return matrix
            if self._reach == _LONGEST_REACH:
                raise NotLocal
            self._plan(self._reach + 1)

    def _plan(self, reach: int) -> None:
        """For each output and colour, the one input of that colour within reach, or −1."""
        inputs, outputs, period = self._inputs + reach, self._outputs + reach, 2 * reach + 1
        shape = np.maximum(inputs.max(axis=0), outputs.max(axis=0)) + reach + 1
        layers = _ranks(np.ravel_multi_index(inputs.T, shape))
        table = np.full((layers.max() + 1, *shape), -1, np.int32)
        table[layers, *inputs.T] = np.arange(len(inputs))
        kinds = (len(table), *[period] * len(shape))
        self._colours = np.ravel_multi_index((layers, *(inputs.T % period)), kinds)
        self._reach, self._used = reach, np.unique(self._colours)
        layer, *phases = np.unravel_index(self._used, kinds)
        nearest = [
            (x := np.arange(n)[:, None]) + (phase - x + reach) % period - reach
            for n, phase in zip(shape, phases)
        ]
        self._sources = table[layer, *(near[x] for near, x in zip(nearest, outputs.T))]


def _ranks(sites: np.ndarray) -> np.ndarray:
    """How many earlier entries lie on the same site."""
    order, ranks = np.argsort(sites, kind="stable"), np.empty_like(sites)
    ranks[order] = np.arange(len(sites)) - np.searchsorted(sites[order], sites[order])
    return ranks
