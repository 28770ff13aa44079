"""Contacts of any shape: stiff springs under the edge's cells, whose far ends are unknown.

Any traction can be had by moving those ends, and the body is always in balance. Unlike the traction
itself, their motion hardly depends on the moduli, which keeps a fit close to linear.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage
from scipy.spatial import KDTree

import jaxmac as jm
from inverse import tuning
from inverse.data.contacts import Contact
from inverse.physics.domain import Domain
from inverse.physics.holds import Hold, Load, Usual

_STIFFER = 10.0  # than the cells that they hold
_NEAREST = {2: 16, 3: 32}  # points of the edge that a cell looks at


class Faces(eqx.Module):
    """Those of a patch's cells that are normal to one axis."""

    sites: Any  # (n, d): their indices in the grid
    points: Any  # (n, d)
    ends: Any  # (2, cells): which of them each cell has
    volumes: Any  # of the solid that each stands for

    def shared(self, per_cell: Any) -> Array:
        """Each face takes half from the cells beside it."""
        return jnp.zeros(len(self.volumes)).at[self.ends].add(per_cell[None] / 2)


class Patch(Hold):
    cells: Any  # (m, d): indices in the grid
    areas: Any  # of the edge that each cell stands for
    depths: Any
    volumes: Any  # of the solid in each
    faces: tuple[Faces, ...]
    about: Any  # the point for moments

    def sites(self, domain: Domain, component: int) -> tuple[np.ndarray, np.ndarray]:
        return self.faces[component].sites, self.faces[component].points

    def applied(self, arguments: dict[str, Any], grid: jm.Grid, load: Load, mu: Array) -> dict:
        stiffness, force = self._stiffness(mu), arguments.get("force", [0.0] * grid.ndim)
        bed = arguments.get("bed", jnp.zeros(grid.shape))
        return {
            "bed": bed.at[*self.cells.T].add(stiffness / self.volumes),
            "force": [
                jnp.broadcast_to(force[c], np.add(grid.shape, np.arange(grid.ndim) == c))
                .at[*faces.sites.T]
                .add(faces.shared(stiffness) * load.moves[c] / faces.volumes)
                for c, faces in enumerate(self.faces)
            ],
        }

    def totals(self, solution: jm.Solution, load: Load, mu: Array, finite: bool) -> Array:
        forces = self._forces(solution, load, mu)
        arms = [faces.points - self.about[None] for faces in self.faces]
        if finite:  # the point for moments moves with the contact
            parts = zip(self.faces, solution.displacement)
            moved = jnp.stack([u[*f.sites.T][f.ends].mean(axis=0) for f, u in parts], axis=1)
            moved = self.areas[:, None] * (moved - jnp.average(moved, 0, self.areas)[None])
            arms = [
                arm + jnp.stack(list(map(f.shared, moved.T)), 1) / f.shared(self.areas)[:, None]
                for arm, f in zip(arms, self.faces)
            ]
        turning = lambda i, j: arms[j][:, i] @ forces[j] - arms[i][:, j] @ forces[i]
        pairs = [(1, 2), (2, 0), (0, 1)][2 * (len(forces) == 2) :]
        return jnp.stack([*map(jnp.sum, forces), *(turning(*pair) for pair in pairs)])

    def surprises(self, solution: jm.Solution, load: Load, mu: Array, usual: Usual) -> list[Array]:
        """That size is the stress that the data's strain takes, or more on a patch too small for
        the force at that stress. It is all that tells a roller from a clamp."""
        whole, found = self.areas.sum(), []
        # Nor may it gather on one face of a large patch, or noise would tear the cells there.
        among = jnp.minimum(whole, tuning.GATHERED * self.areas.max())
        for c, (faces, force) in enumerate(zip(self.faces, self._forces(solution, load, mu))):
            areas = faces.shared(self.areas)
            stress = 2 * usual.strain * faces.shared(self.areas * mu[*self.cells.T]) / areas
            if c in self.unseen:
                found.append(force / (tuning.UNMEASURED_TRACTION * stress * areas))
            else:
                total = jnp.where(usual.force > 0, usual.force, stress * usual.section)
                found.append(force / jnp.sqrt(areas * among * (stress**2 + (total / whole) ** 2)))
        return found

    def _stiffness(self, mu: Array) -> Array:
        """Of each cell's springs."""
        return _STIFFER * mu[*self.cells.T] * self.areas / self.depths

    def _forces(self, solution: jm.Solution, load: Load, mu: Array) -> list[Array]:
        """Per component, on each of its faces."""
        return [
            faces.shared(self._stiffness(mu)) * (load.moves[c] - u[*faces.sites.T])
            for c, (faces, u) in enumerate(zip(self.faces, solution.displacement))
        ]


def edge_shares(domain: Domain, holders: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The cells along the edge, (m, d), and per holder, its share of the edge that is near each."""
    assert domain.edge is not None
    filled, ndim = domain.filled, len(domain.nodes)
    exposed = ndimage.maximum_filter(filled == 0, 3, mode="constant", cval=True)
    cells = np.argwhere((filled > 0) & (exposed | (filled < 1)))
    # In units of cells, so that long ones reach as far as they should.
    places = [
        np.interp(p, x, np.arange(len(x))) for x, p in zip(domain.nodes, domain.edge.points.T)
    ]
    count = min(_NEAREST[ndim], len(holders))
    distance, near = KDTree(np.transpose(places)).query(cells + 0.5, count)
    along = np.sqrt(np.maximum(distance**2 - distance[:, :1] ** 2, 0))
    kernel = np.maximum(1 - along, 0) * (distance[:, :1] < np.sqrt(ndim))
    total = np.maximum(kernel.sum(axis=1), 1e-9)
    return cells, {
        k: (kernel * (holders[near] == k)).sum(axis=1) / total for k in set(holders.tolist())
    }


def make_patch(
    contact: Contact, unseen: tuple[int, ...], domain: Domain, cells: np.ndarray, shares: np.ndarray
) -> Patch:
    cells, shares = cells[shares > 0], shares[shares > 0]
    widths = np.stack([x[*cells.T] for x in domain.widths], axis=1)
    centres = np.stack([x[*cells.T] for x in domain.centres], axis=1)
    depths = widths.prod(axis=1) ** (1 / cells.shape[1])
    volumes = domain.filled[*cells.T] * widths.prod(axis=1)
    areas = shares * volumes / depths
    solid = domain.filled * np.prod(domain.widths, axis=0)
    faces = []
    for axis, step in enumerate(np.eye(cells.shape[1], dtype=int)):
        sites, ends = np.unique(np.r_[cells, cells + step], axis=0, return_inverse=True)
        points = np.stack([x[k] for x, k in zip(domain.lines(axis), sites.T)], axis=1)
        padded = np.pad(solid, [(a, a) for a in step])
        around = (padded[*sites.T] + padded[*(sites + step).T]) / 2
        faces.append(Faces(sites, points, ends.reshape(2, -1), around))
    middle = np.average(centres, 0, areas) if contact.about is None else contact.about
    moved = contact.components("measured")
    return Patch(contact.name, moved, unseen, cells, areas, depths, volumes, tuple(faces), middle)
