"""The sparse matrix of a linear map on a grid, from a few products (Curtis, Powell and Reid).

Inputs that reach no common output share a colour, and are probed at once. Which those are is found
the same way, with colours that repeat over a lattice.
"""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csr_array

Product = Callable[[np.ndarray], np.ndarray]

_REACHES = (1, 2, 3, 4, 6, 9)  # in cells


class NotLocal(Exception):
    """An output depends on an input far away."""


def probed(product: Product, inputs: np.ndarray, outputs: np.ndarray, usual: Any = 0) -> csr_array:
    """The matrix, (outputs, inputs), given the index of each entry's cell or node, (n, d).

    Entries far below the `usual` size of their row are round-off.
    """
    for reach in _REACHES:
        colours, sources = _lattice(inputs + reach, outputs + reach, reach)
        values = _responses(product, colours).T
        found = (values != 0) & (sources >= 0)
        starts = np.r_[0, np.cumsum(found.sum(axis=1))].astype(np.int32)
        matrix = csr_array((values[found], sources[found], starts), (len(outputs), len(inputs)))
        if _agrees(matrix, product, usual):
            return matrix
    raise NotLocal


class Colouring:
    """For many maps whose entries lie where those of an example do."""

    def __init__(self, example: Product, inputs: np.ndarray, outputs: np.ndarray) -> None:
        self._sites = inputs, outputs
        self._plan(abs(probed(example, inputs, outputs)))
        self._usual = _sizes(self._pattern)

    def matrix(self, product: Product) -> csr_array:
        """If it has other entries after all, they are learnt."""
        matrix = self._pattern.copy()
        matrix.data = _responses(product, self._colours).ravel()[self._places]
        if not _agrees(matrix, product, self._usual):
            matrix = probed(product, *self._sites, self._usual)
            self._plan(self._pattern + abs(matrix))
        matrix.eliminate_zeros()
        return matrix

    def _plan(self, pattern: csr_array) -> None:
        """Each input takes the first colour that none of its outputs has seen, or −1 for none."""
        columns = pattern.tocsc()
        seen, colours, starts = [0] * pattern.shape[0], [], columns.indptr.tolist()
        for start, end in zip(starts, starts[1:]):
            rows = columns.indices[start:end].tolist()
            taken = reduce(or_, map(seen.__getitem__, rows), 0)
            free = ~taken & (taken + 1)
            for row in rows:
                seen[row] |= free
            colours.append(free.bit_length() - 1 if rows else -1)
        self._pattern, self._colours = pattern, np.array(colours)
        outputs = np.repeat(np.arange(len(seen)), np.diff(pattern.indptr))
        self._places = self._colours[pattern.indices] * len(seen) + outputs


def _responses(product: Product, colours: np.ndarray) -> np.ndarray:
    return np.stack([product(1.0 * (colours == c)) for c in range(max(colours.max(), 0) + 1)])


def _sizes(matrix: csr_array) -> np.ndarray:
    """Per row. Outputs that follow each other share their unit, and their round-off."""
    sizes = maximum_filter1d(abs(matrix).sum(axis=1), 99)
    return sizes + 1e-3 * np.quantile(sizes, 0.75)


def _agrees(matrix: csr_array, product: Product, usual: Any) -> bool:
    vector = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    return not (abs(matrix @ vector - product(vector)) > 1e-9 * (_sizes(matrix) + usual)).any()


def _lattice(inputs: np.ndarray, outputs: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The inputs' colours; and per output and colour, the one input within reach, or −1."""
    period, shape = 2 * reach + 1, np.maximum(inputs.max(axis=0), outputs.max(axis=0)) + reach + 1
    layers = _ranks(np.ravel_multi_index(inputs.T, shape))
    table = np.full((layers.max() + 1, *shape), -1, np.int32)
    table[layers, *inputs.T] = np.arange(len(inputs))
    kinds = (len(table), *[period] * len(shape))
    used, colours = np.unique(
        np.ravel_multi_index((layers, *(inputs.T % period)), kinds), return_inverse=True
    )
    layer, *phases = np.unravel_index(used, kinds)
    nearest = []
    for n, phase, at in zip(shape, phases, outputs.T):
        x = np.arange(n)[:, None]
        nearest.append((x + (phase - x + reach) % period - reach).astype(np.int32)[at])
    return colours, table[layer, *nearest]


def _ranks(sites: np.ndarray) -> np.ndarray:
    """How many earlier entries lie on the same site."""
    order, ranks = np.argsort(sites, kind="stable"), np.empty_like(sites)
    ranks[order] = np.arange(len(sites)) - np.searchsorted(sites[order], sites[order])
    return ranks
