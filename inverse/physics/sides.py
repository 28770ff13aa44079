"""The conditions on the sides of the grid, on the points where the solver needs them."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import map_coordinates

import jaxmac as jm
from inverse.data.sides import AXES, Condition
from inverse.errors import InputError
from inverse.physics.domain import Domain

Place = tuple[str, int]  # a side and a component


def sites_of(cells: tuple[int, ...], place: Place) -> np.ndarray:
    """The indices in the grid of a side's points, (*points, d)."""
    axis, component = AXES.index(place[0][0]), place[1]
    lines = [np.arange(n + (a == component)) for a, n in enumerate(cells)]
    lines[axis] = np.array([0 if place[0][1] == "-" else cells[axis]])
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).squeeze(axis)


def points_of(domain: Domain, place: Place) -> np.ndarray:
    """Their coordinates."""
    sites, axis = sites_of(domain.solid.shape, place), AXES.index(place[0][0])
    lines = [
        x if a in (axis, place[1]) else (x[1:] + x[:-1]) / 2 for a, x in enumerate(domain.nodes)
    ]
    return np.stack([x[sites[..., a]] for a, x in enumerate(lines)], axis=-1)


def prescribed(condition: Condition, place: Place, domain: Domain, thickness: float) -> np.ndarray:
    """A displacement or a traction on the points of its side."""
    side, profile = place[0], condition.profile
    coordinates = list(np.moveaxis(points_of(domain, place), -1, 0))
    shape = coordinates[0].shape
    if condition.kind == "traction" and condition.force is not None:
        return np.full(shape, condition.force / thickness / area_of(domain, side))
    if callable(profile):
        values = np.broadcast_to(profile(*coordinates), shape).astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"the function given on side {side} returns NaN or inf")
        return values
    if profile.ndim == 0:
        return np.full(shape, profile)
    shares = [(c - x[0]) / np.ptp(x) for c, x in zip(coordinates, domain.nodes)]
    del shares[AXES.index(side[0])]
    knots = [share * (n - 1) for share, n in zip(shares, profile.shape)]
    return map_coordinates(profile, knots, order=1, mode="nearest")


def area_of(domain: Domain, side: str) -> float:
    """The solid part of a side: in 2D a length, at the default thickness."""
    axis = AXES.index(side[0])
    area = np.take(domain.filled * domain.thickness, 0 if side[1] == "-" else -1, axis)
    for nodes in domain.nodes[:axis] + domain.nodes[axis + 1 :]:
        area = np.tensordot(np.diff(nodes), area, 1)
    if not area:
        raise InputError(f"side {side} carries a force, but no solid cell touches it")
    return float(area)


def strain_of_traction(solution: jm.Solution, place: Place, mu: Array) -> Array:
    """The traction on a side, up to its sign, over the 2μ beside it."""
    axis, end = AXES.index(place[0][0]), 0 if place[0][1] == "-" else -1
    traction = jnp.take(solution.stress[axis, place[1]], end, axis)
    mu = jnp.take(mu, end, axis)
    widths = [(0, m - n) for m, n in zip(traction.shape, mu.shape)]
    return traction / (2 * jnp.pad(mu, widths, "edge"))
