"""How the specimen was held: what is prescribed, what is unknown, and the forces that were read."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmac as jm
from inverse import tuning
from inverse.data.contacts import total_names
from inverse.data.shapes import AXES
from inverse.physics.holds import Hold, Load, Usual
from inverse.physics.unknowns import Unknowns


class Reading(NamedTuple):
    """A force or a moment that is known."""

    experiment: int
    name: str  # such as "fy on y+" or "mz on contact 2"
    leads: bool  # whether the motion must follow its sign, as for a normal force


class Motion(NamedTuple):
    """An array of unknowns: one component of the displacement of a contact."""

    experiment: int
    component: int
    sites: np.ndarray  # (*shape, d): indices in the grid
    points: np.ndarray  # (*shape, d)
    in_rows: bool  # whether neighbours in the array are neighbours on the grid


class Batch(eqx.Module):
    """Experiments with the same kinds of contact, which share one compiled solve."""

    members: tuple[int, ...] = eqx.field(static=True)
    enclosed: bool = eqx.field(static=True)
    holds: list[Hold]
    prescribed: list[Load]  # on each of those


class Loading(eqx.Module):
    """The supports and loads of each experiment. Override `force` to add a body force."""

    batches: tuple[Batch, ...]
    reach: Any  # the displacement that an unknown of 1 stands for
    usual: Usual
    thickness: Any  # per cell, over the default; None if it does not vary
    readings: tuple[Reading, ...] = eqx.field(static=True)
    forces: Any  # each reading, per unit thickness
    sizes: Any  # what each would be for a stress of 1
    # Pairs of an experiment that is an increment, and the one whose load it starts from.
    preloads: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def force(self, grid: jm.Grid) -> Any:
        """The force per volume, such as weight: per component a number, or one for each face."""
        return None

    def loads(self, batch: Batch, unknowns: Unknowns) -> list[Load]:
        """On each hold of a batch, for these unknowns."""
        preloads = dict(self.preloads)

        def whole(member: int, hold: Hold, component: int) -> Array:
            own = unknowns[motion_name(member, hold.name, component)]
            return own + whole(preloads[member], hold, component) if member in preloads else own

        moved = lambda *at: self.reach * jnp.stack([whole(n, *at) for n in batch.members])
        return [
            load._replace(moves=load.moves | {c: moved(hold, c) for c in hold.moved})
            for hold, load in zip(batch.holds, batch.prescribed)
        ]

    def arguments(self, batch: Batch, grid: jm.Grid, loads: list[Load], mu: Array) -> dict:
        """The keyword arguments of `jaxmac.solve` that hold and load the body in one experiment."""
        found: dict[str, Any] = {"boundary": {}}
        if (own := self.force(grid)) is not None:
            found["force"] = [force * self._thickness_on_faces(c) for c, force in enumerate(own)]
        for hold, load in zip(batch.holds, loads):
            found |= hold.applied(found, grid, load, mu)
        return found

    def reactions(
        self, batch: Batch, solution: jm.Solution, loads: list[Load], mu: Array, finite: bool
    ) -> tuple[dict[str, Array], list[Array]]:
        """In one experiment: totals by the names of readings, and the holds' `surprises`."""
        totals, surprises = dict[str, Array](), []
        for hold, load in zip(batch.holds, loads):
            names = [f"{total} on {hold.name}" for total in total_names(solution.grid.ndim)]
            if any(reading.name in names for reading in self.readings):
                totals |= zip(names, hold.totals(solution, load, mu, finite))
            surprises += hold.surprises(solution, load, mu, self.usual)
        return totals, surprises

    def _thickness_on_faces(self, axis: int) -> Any:
        if self.thickness is None:
            return 1.0
        padded = jnp.pad(jnp.moveaxis(self.thickness, axis, 0), [(1, 1), (0, 0)], "edge")
        return jnp.moveaxis(padded[1:] + padded[:-1], 0, axis) / 2

    @property
    def pushes(self) -> bool:
        """Whether a traction or a body force is prescribed, which ties motion to stiffness."""
        return type(self).force is not Loading.force or bool(self._tractions())

    def tolerances(self, stiffness: float) -> np.ndarray:
        """Of the readings. One of zero takes that of a usual force in a body this stiff."""
        usual = (self.stress() or stiffness * self.usual.strain) * self.sizes
        return tuning.FORCE_TOLERANCE * np.where(self.forces, np.abs(self.forces), usual)

    def stress(self) -> float:
        """The largest that is prescribed or read; 0 if none is."""
        means = [np.abs(traction).mean() for traction in self._tractions()]
        return float(max([*means, *np.abs(self.forces / self.sizes)], default=0.0))

    def _tractions(self) -> list[np.ndarray]:
        loads = (load for batch in self.batches for load in batch.prescribed)
        return [traction for load in loads for traction in load.tractions.values()]


def motion_name(member: int, contact: str, component: int) -> str:
    return f"u{AXES[component]} on {contact} in experiment {member + 1}"
