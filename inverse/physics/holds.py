"""How a contact acts in a solve. A whole side of the grid is held by its boundary conditions."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import map_coordinates

import jaxmac as jm
from inverse import tuning
from inverse.data.contacts import Contact
from inverse.data.shapes import AXES
from inverse.errors import InputError
from inverse.physics.domain import Domain


class Load(NamedTuple):
    """On one contact, by component: in one experiment, or stacked for a batch."""

    moves: dict[int, Any]
    tractions: dict[int, Any]


class Usual(NamedTuple):
    """The sizes by which a traction is judged."""

    strain: Any  # that of the data
    section: Any  # the area of a cut through the body
    force: Any  # the largest that is known, or 0


class Hold(eqx.Module):
    name: str = eqx.field(static=True)
    moved: tuple[int, ...] = eqx.field(static=True)  # the components whose motion is unknown,
    unseen: tuple[int, ...] = eqx.field(static=True)  # and those of them that the data lack

    def sites(self, domain: Domain, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a component of its motion lies: indices in the grid and coordinates, (..., d)."""
        raise NotImplementedError

    def applied(self, arguments: dict[str, Any], grid: jm.Grid, load: Load, mu: Array) -> dict:
        """What it changes in these keyword arguments of `jaxmac.solve`."""
        raise NotImplementedError

    def totals(self, solution: jm.Solution, load: Load, mu: Array, finite: bool) -> Array:
        """The forces on the body, then any moments, in the order of `contacts.total_names`."""
        raise NotImplementedError

    def surprises(self, solution: jm.Solution, load: Load, mu: Array, usual: Usual) -> list[Array]:
        """The tractions that the data leave open, each over the size that it should stay below."""
        raise NotImplementedError


class Side(Hold):
    side: str = eqx.field(static=True)

    def sites(self, domain: Domain, component: int) -> tuple[np.ndarray, np.ndarray]:
        return _sites(domain, self.side, component)

    def applied(self, arguments: dict[str, Any], grid: jm.Grid, load: Load, mu: Array) -> dict:
        moves, tractions = ({AXES[c]: x for c, x in part.items()} for part in load)
        conditions = [jm.Displacement(**moves), jm.Traction(**tractions)]
        return {"boundary": arguments["boundary"] | {self.side: conditions}}

    def totals(self, solution: jm.Solution, load: Load, mu: Array, finite: bool) -> Array:
        return solution.reaction(self.side)

    def surprises(self, solution: jm.Solution, load: Load, mu: Array, usual: Usual) -> list[Array]:
        (axis, end), found = _layer(self.side), []
        expected = tuning.UNMEASURED_TRACTION * 2 * usual.strain * jnp.take(mu, end, axis)
        for component in self.unseen:
            traction = jnp.take(solution.stress[axis, component], end, axis)
            widths = [(0, m - n) for m, n in zip(traction.shape, expected.shape)]
            found.append(traction / jnp.pad(expected, widths, "edge"))
        return found


def _sites(domain: Domain, side: str, component: int) -> tuple[np.ndarray, np.ndarray]:
    (axis, end), lines = _layer(side), domain.lines(component)
    lines[axis] = domain.nodes[axis]
    ranges = [np.arange(len(x)) for x in lines]
    ranges[axis] = ranges[axis][[end]]
    sites = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).squeeze(axis)
    return sites, np.stack([x[sites[..., a]] for a, x in enumerate(lines)], axis=-1)


def prescribed(contact: Contact, component: int, domain: Domain, thickness: float) -> np.ndarray:
    """A displacement or a traction on the points of its side."""
    side, (kind, profile) = contact.name, contact.conditions[component]
    points = _sites(domain, side, component)[1]
    coordinates, shape = list(np.moveaxis(points, -1, 0)), points.shape[:-1]
    if kind == "traction" and (force := contact.totals.get(f"f{AXES[component]}")):
        values = np.full(shape, force / thickness / area_of(domain, side))
    elif callable(profile):
        values = np.broadcast_to(profile(*coordinates), shape).astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"the function given on side {side} returns NaN or inf")
    elif profile.ndim == 0:
        values = np.full(shape, profile)
    else:
        shares = [(c - x[0]) / np.ptp(x) for c, x in zip(coordinates, domain.nodes)]
        del shares[_layer(side)[0]]
        knots = [share * (n - 1) for share, n in zip(shares, profile.shape)]
        values = map_coordinates(profile, knots, order=1, mode="nearest")
    thick = np.broadcast_to(domain.thickness, domain.solid.shape)[domain.cell_of(points)]
    return values * thick if kind == "traction" else values


def area_of(domain: Domain, side: str) -> float:
    """The solid part of a side: in 2D a length, at the default thickness."""
    axis, end = _layer(side)
    area = np.take(domain.filled * domain.thickness, end, axis)
    for nodes in domain.nodes[:axis] + domain.nodes[axis + 1 :]:
        area = np.tensordot(np.diff(nodes), area, 1)
    if not area:
        raise InputError(f"side {side} carries a force, but no solid cell touches it")
    return float(area)


def _layer(side: str) -> tuple[int, int]:
    return AXES.index(side[0]), 0 if side[1] == "-" else -1
