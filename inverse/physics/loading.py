"""How the specimen was held: what is prescribed, what is unknown, and the forces that were read."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmac as jm
from inverse import tuning
from inverse.data.contacts import total_names
from inverse.data.sides import AXES, side_names
from inverse.physics import sides
from inverse.physics.patches import Patch
from inverse.physics.sides import Place
from inverse.physics.unknowns import Unknowns

RIM = "the rim"


class Reading(NamedTuple):
    """A force or a moment that is known."""

    experiment: int
    name: str  # such as "fy on y+" or "mz on contact 2"
    leads: bool  # whether the motion must follow its sign, as for a normal force


class Motion(NamedTuple):
    """An array of unknowns: one component of the displacement of a side or a patch."""

    experiment: int
    component: int
    sites: np.ndarray  # (*shape, d): indices in the grid
    points: np.ndarray  # (*shape, d)
    in_rows: bool  # whether neighbours in the array are neighbours on the grid


class Load(NamedTuple):
    """Of one experiment, or stacked for a batch."""

    displacements: dict[Place, Any]
    tractions: dict[Place, Any]
    moves: dict[Place, Any]  # of the patches' springs, by the patch's name and the component


class Batch(eqx.Module):
    """Experiments with the same kinds of boundary, which share one compiled solve."""

    members: tuple[int, ...] = eqx.field(static=True)
    moved: tuple[Place, ...] = eqx.field(static=True)  # the "measured" ones, which have unknowns
    lacking: tuple[int, ...] = eqx.field(static=True)  # the components that the data lack
    read: tuple[Place, ...] = eqx.field(static=True)
    enclosed: bool = eqx.field(static=True)
    prescribed: Load
    patches: tuple[Patch, ...]

    @property
    def unmeasured(self) -> list[Place]:
        return [place for place in self.moved if place[1] in self.lacking]


class Loading(eqx.Module):
    """The supports and loads of each experiment. Override `force` to add a body force."""

    batches: tuple[Batch, ...]
    reach: Any  # the displacement that an unknown of 1 stands for
    strain: Any  # that of the data
    section: Any  # the area of a cut through the body
    thickness: Any  # per cell, over the default; None if it does not vary
    readings: tuple[Reading, ...] = eqx.field(static=True)
    forces: Any  # each reading, per unit thickness
    sizes: Any  # what each would be for a stress of 1
    largest: Any  # the largest force that is known, or 0
    # Pairs of an experiment that is an increment, and the one whose load it starts from.
    preloads: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def force(self, grid: jm.Grid) -> Any:
        """The force per volume, such as weight: per component a number, or one for each face."""
        return None

    def load(self, batch: Batch, unknowns: Unknowns) -> Load:
        """That of a batch, for these unknowns."""
        preloads = dict(self.preloads)

        def whole(member: int, place: Place) -> Array:
            own = unknowns[motion_name(member, place)]
            return own + whole(preloads[member], place) if member in preloads else own

        moved = lambda place: self.reach * jnp.stack([whole(n, place) for n in batch.members])
        sprung = [(patch.name, c) for patch in batch.patches for c in range(len(patch.faces))]
        return Load(
            batch.prescribed.displacements | {place: moved(place) for place in batch.moved},
            batch.prescribed.tractions,
            {place: moved(place) for place in sprung},
        )

    def arguments(self, batch: Batch, grid: jm.Grid, load: Load, mu: Array) -> dict[str, Any]:
        """The keyword arguments of `jaxmac.solve` that hold and load the body in one experiment."""
        on = lambda side, values: {AXES[c]: x for (at, c), x in values.items() if at == side}
        conditions = lambda side: [
            jm.Displacement(**on(side, load.displacements)),
            jm.Traction(**on(side, load.tractions)),
        ]
        found: dict[str, Any] = {"boundary": {s: conditions(s) for s in side_names(grid.ndim)}}
        if (own := self.force(grid)) is not None:
            found["force"] = [force * self._thickness_on_faces(c) for c, force in enumerate(own)]
        for patch in batch.patches:
            stiffness, force = patch.stiffness(mu), found.get("force", [0.0] * grid.ndim)
            bed = found.get("bed", jnp.zeros(grid.shape))
            found["bed"] = bed.at[*patch.cells.T].add(stiffness / patch.volumes)
            found["force"] = [
                jnp.broadcast_to(force[c], np.add(grid.shape, np.arange(grid.ndim) == c))
                .at[*faces.sites.T]
                .add(faces.shared(stiffness) * load.moves[patch.name, c] / faces.volumes)
                for c, faces in enumerate(patch.faces)
            ]
        return found

    def reactions(
        self, batch: Batch, solution: jm.Solution, load: Load, mu: Array, finite: bool
    ) -> tuple[dict[str, Array], list[Array]]:
        """In one experiment: totals by the names of readings, and the tractions that are open.

        Each of those comes over the size that it is expected to stay below.
        """
        totals = {
            reading_name(place): solution.reaction(place[0])[place[1]] for place in batch.read
        }
        tractions = [
            sides.strain_of_traction(solution, place, mu).ravel()
            / (self.strain * tuning.UNMEASURED_TRACTIONS[AXES[place[1]] != place[0][0]])
            for place in batch.unmeasured
        ]
        for patch in batch.patches:
            axes = range(len(patch.faces))
            forces = patch.forces(solution, [load.moves[patch.name, c] for c in axes], mu)
            names = [f"{total} on {patch.name}" for total in total_names(len(axes))]
            totals |= dict(zip(names, patch.totals(solution, forces, finite)))
            tractions += [
                patch.unmeasured(c, force, mu, self.strain)
                if patch.name == RIM and c in batch.lacking
                else patch.surprise(c, force, mu, self.strain, self.largest, self.section)
                for c, force in enumerate(forces)
            ]
        return totals, tractions

    def _thickness_on_faces(self, axis: int) -> Any:
        if self.thickness is None:
            return 1.0
        padded = jnp.pad(jnp.moveaxis(self.thickness, axis, 0), [(1, 1), (0, 0)], "edge")
        return jnp.moveaxis(padded[1:] + padded[:-1], 0, axis) / 2

    def open_tractions(self, cells: tuple[int, ...]) -> int:
        """How many there are in all experiments."""
        count = 0
        for batch in self.batches:
            sites = [sides.sites_of(cells, place) for place in batch.unmeasured]
            sites += [faces.sites for patch in batch.patches for faces in patch.faces]
            count += len(batch.members) * sum(each[..., 0].size for each in sites)
        return count

    @property
    def pushes(self) -> bool:
        """Whether a traction or a body force is prescribed, which ties motion to stiffness."""
        weighs = type(self).force is not Loading.force
        return weighs or any(batch.prescribed.tractions for batch in self.batches)

    def tolerances(self, stiffness: float) -> np.ndarray:
        """Of the readings. One of zero takes that of a usual force in a body this stiff."""
        usual = (self.stress() or stiffness * self.strain) * self.sizes
        return tuning.FORCE_TOLERANCE * np.where(self.forces, np.abs(self.forces), usual)

    def stress(self) -> float:
        """The largest that is prescribed or read; 0 if none is."""
        tractions = [t for batch in self.batches for t in batch.prescribed.tractions.values()]
        means = [np.abs(t).mean() for t in tractions]
        return float(max([*means, *np.abs(self.forces / self.sizes)], default=0.0))


def motion_name(member: int, place: Place) -> str:
    return f"u{AXES[place[1]]} on {place[0]} in experiment {member + 1}"


def reading_name(place: Place) -> str:
    return f"f{AXES[place[1]]} on {place[0]}"
