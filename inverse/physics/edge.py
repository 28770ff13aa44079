"""Points along the body's edge, and which contact holds each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from inverse.data.contacts import Contact
from inverse.data.sides import side_names
from inverse.errors import InputError

FREE, MEASURED = -1, 0  # and contacts count from 1

_PARTS = {2: 4, 3: 2}  # per cell and axis
_BISECTIONS = 20


class Edge(NamedTuple):
    points: np.ndarray  # (n, d)
    real: np.ndarray  # whether the specimen ends there, and not only the data or the grid
    sides: np.ndarray  # the index of the grid's side that a point lies on, or -1
    spacing: np.ndarray  # from each to the next

    def holders(self, contacts: Sequence[Contact], named: Sequence[str], of: str) -> np.ndarray:
        """Per point: FREE, MEASURED, or its contact's number. `named` sides hold themselves."""
        names = side_names(self.points.shape[1])
        own = np.isin(self.sides, [names.index(side) for side in named])
        holders = np.where(self.real | own, FREE, MEASURED)
        for number, contact in enumerate(contacts, 1):
            inside = self._within(contact)
            if not inside.any():
                raise InputError(
                    f"contact {number} of {of} touches no edge; check its where against the "
                    "sketch that `jaxmac inspect CASE` draws"
                )
            if (other := holders[inside].max()) > 0 and (holders[inside] > 0).mean() > 0.5:
                raise InputError(f"contacts {other} and {number} of {of} overlap; part them")
            holders[inside] = number
        return holders

    def _within(self, contact: Contact) -> np.ndarray:
        """A shape that slips between the points, or just misses, takes the nearest."""
        where = contact.where
        if (inside := where.contains(self.points)).any():
            return inside
        gaps = np.linalg.norm(self.points - np.clip(self.points, where.low, where.high), axis=1)
        return (gaps <= gaps.min() + 1e-3 * self.spacing) & (gaps > 0) & (gaps < self.spacing)


def find_edge(nodes: Sequence[np.ndarray], specimen: Callable, seen: Callable) -> Edge:
    """Of the part of the specimen that is `seen` and on the grid. Both take points (..., d)."""
    ndim, lines = len(nodes), []
    low, high = (np.array([x[end] for x in nodes]) for end in (0, -1))
    for x in nodes:
        index = (np.arange((len(x) - 1) * _PARTS[ndim]) + 0.5) / _PARTS[ndim]
        inner = np.interp(index, np.arange(len(x)), x)
        lines.append(np.r_[2 * x[0] - inner[0], inner, 2 * x[-1] - inner[-1]])
    body = lambda p: ((low <= p) & (p <= high)).all(axis=-1) & specimen(p) & seen(p)
    lattice = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    flags, pairs = body(lattice), []
    for axis in range(ndim):
        lower = np.argwhere(np.diff(flags, axis=axis))
        ends = np.stack([lattice[*lower.T], lattice[*(lower + np.eye(ndim, dtype=int)[axis]).T]])
        pairs.append(np.where(flags[*lower.T][:, None], ends, ends[::-1]))
    inner, outer = np.concatenate(pairs, axis=1)
    step = outer - inner
    for _ in range(_BISECTIONS):
        within = body(middle := (inner + outer) / 2)[:, None]
        inner, outer = np.where(within, middle, inner), np.where(within, outer, middle)
    beyond = np.stack([outer < low, outer > high], axis=-1).reshape(len(outer), -1)
    sides = np.where(beyond.any(axis=1), beyond.argmax(axis=1), -1)
    return Edge(inner, ~specimen(inner + 0.01 * step), sides, np.linalg.norm(step, axis=1))
