"""Points along the body's edge, and which contact holds each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from inverse.data.contacts import Condition, Contact, named_side, side_names
from inverse.data.shapes import Shape
from inverse.errors import InputError

FREE, RIM = -1, 0  # and the other contacts count from 1

_PARTS = {2: 4, 3: 2}  # per cell and axis
_BISECTIONS = 20


class Edge(NamedTuple):
    points: np.ndarray  # (n, d)
    real: np.ndarray  # whether the specimen ends there, and not only the data or the grid
    sides: np.ndarray  # the index of the grid's side that a point lies on, or -1
    spacing: np.ndarray  # from each to the next

    def within(self, where: Shape | str) -> np.ndarray:
        """A shape that slips between the points, or just misses, takes the nearest."""
        if isinstance(where, str):
            return self.sides == side_names(self.points.shape[1]).index(where)
        if (inside := where.contains(self.points)).any():
            return inside
        gaps = np.linalg.norm(self.points - np.clip(self.points, where.low, where.high), axis=1)
        return (gaps <= gaps.min() + 1e-3 * self.spacing) & (gaps > 0) & (gaps < self.spacing)


class Holding(NamedTuple):
    """What holds the edge in one experiment."""

    contacts: list[Contact]  # first the rim: where nothing is said, and the specimen may go on
    points: np.ndarray
    holders: np.ndarray  # per point: FREE, or the index of its contact

    def measured(self, component: int) -> np.ndarray:
        """The points of the rim and the sides at which a component moves as the data say."""
        moves = lambda contact: contact.side and component in contact.components("measured")
        sides = [n for n, contact in enumerate(self.contacts) if moves(contact)]
        return self.points[np.isin(self.holders, [RIM, *sides])]


def find_holding(edge: Edge, shaped: bool, given: Sequence[Contact], of: str) -> Holding:
    """Unless the body is `shaped`, its rim is the sides that are not given."""
    ndim = edge.points.shape[1]
    rest = [] if shaped else [s for s in side_names(ndim) if s not in [c.side for c in given]]
    contacts = [Contact("the rim", "", (Condition("measured"),) * ndim, {}), *given]
    contacts += [named_side(side, "measured", ndim) for side in rest]
    holders = np.where(edge.real | (not shaped), FREE, RIM)
    # A patch may lie on a side, but not on another patch.
    for number in sorted(range(1, len(contacts)), key=lambda n: not contacts[n].side):
        contact, inside = contacts[number], edge.within(contacts[number].where)
        if contact.listed and not inside.any():
            raise InputError(
                f"{contact.name} of {of} touches no edge; check its where against the sketch that "
                "`jaxmac inspect CASE` draws"
            )
        taken = [n for n in holders[inside].tolist() if n > RIM and not contacts[n].side]
        if 2 * len(taken) > inside.sum():
            names = f"{contacts[max(taken)].name} and {contact.name}"
            raise InputError(f"{names} of {of} overlap; part them")
        holders[inside] = number
    return Holding(contacts, edge.points, holders)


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
