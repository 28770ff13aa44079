"""How the specimen was held: what is prescribed, what is unknown, and the forces that were read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmac as jm
from inverse import tuning
from inverse.data.experiment import Experiment
from inverse.data.sides import AXES, side_names
from inverse.errors import InputError
from inverse.physics import sides
from inverse.physics.domain import Domain
from inverse.physics.sides import Place
from inverse.physics.unknowns import Unknowns


class Reading(NamedTuple):
    """A force that a load cell gave."""

    experiment: int
    name: str  # such as "fy on y+"
    leads: bool  # whether the motion must follow its sign, as for a normal force


class Motion(NamedTuple):
    """An array of unknowns: one component of the displacement of a part of the boundary."""

    experiment: int
    component: int
    sites: np.ndarray  # (*shape, d): indices in the grid
    points: np.ndarray  # (*shape, d)


class Load(NamedTuple):
    """Of one experiment, or stacked for a batch."""

    displacements: dict[Place, Any]
    tractions: dict[Place, Any]


class Batch(eqx.Module):
    """Experiments with the same kinds of boundary, which share one compiled solve."""

    members: tuple[int, ...] = eqx.field(static=True)
    moved: tuple[Place, ...] = eqx.field(static=True)  # the "measured" ones, which have unknowns
    unmeasured: tuple[Place, ...] = eqx.field(static=True)  # those whose component the data lack
    read: tuple[Place, ...] = eqx.field(static=True)
    enclosed: bool = eqx.field(static=True)
    prescribed: Load


class Loading(eqx.Module):
    """The supports and loads of each experiment. Override `arguments` to add a load."""

    batches: tuple[Batch, ...]
    reach: Any  # the displacement that an unknown of 1 stands for
    strain: Any  # that of the data
    readings: tuple[Reading, ...] = eqx.field(static=True)
    forces: Any  # each reading, per unit thickness
    areas: Any  # on which they act
    # Pairs of an experiment that is an increment, and the one whose load it starts from.
    preloads: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def arguments(self, grid: jm.Grid, load: Load) -> dict[str, Any]:
        """The keyword arguments of `jaxmac.solve` that hold and load the body in one experiment."""
        on = lambda side, values: {AXES[c]: x for (at, c), x in values.items() if at == side}
        conditions = lambda side: [
            jm.Displacement(**on(side, load.displacements)),
            jm.Traction(**on(side, load.tractions)),
        ]
        return {"boundary": {side: conditions(side) for side in side_names(grid.ndim)}}

    def _motions(self, domain: Domain) -> dict[str, Motion]:
        return {
            _key(member, place): Motion(
                member,
                place[1],
                sides.sites_of(domain.solid.shape, place),
                sides.points_of(domain, place),
            )
            for batch in self.batches
            for member in batch.members
            for place in batch.moved
        }

    def load(self, batch: Batch, unknowns: Unknowns) -> Load:
        """That of a batch, for these unknowns."""
        preloads = dict(self.preloads)

        def whole(member: int, place: Place) -> Array:
            own = unknowns[_key(member, place)]
            return own + whole(preloads[member], place) if member in preloads else own

        moved = {
            p: self.reach * jnp.stack([whole(n, p) for n in batch.members]) for p in batch.moved
        }
        return batch.prescribed._replace(displacements=batch.prescribed.displacements | moved)

    def at_level(self, level: Any) -> "Loading":
        """With this share of the prescribed displacements and tractions."""
        share = lambda batch: jax.tree.map(lambda load: level * load, batch.prescribed)
        return replace(self, batches=tuple(replace(b, prescribed=share(b)) for b in self.batches))

    def totals(self, batch: Batch, solution: jm.Solution) -> dict[str, Array]:
        """What the load cells would read in one experiment, by the names of the readings."""
        return {_reading(place): solution.reaction(place[0])[place[1]] for place in batch.read}

    def tractions(self, batch: Batch, solution: jm.Solution, mu: Array) -> list[Array]:
        """Those that the data leave open, over the size that they are expected to stay below."""
        return [
            sides.strain_of_traction(solution, place, mu).ravel()
            / (self.strain * tuning.UNMEASURED_TRACTIONS[AXES[place[1]] != place[0][0]])
            for place in batch.unmeasured
        ]

    def traction_sites(self, cells: tuple[int, ...]) -> np.ndarray:
        """The index in the grid of each of the `tractions` of all experiments, (n, d)."""
        places = [place for b in self.batches for place in b.unmeasured for _ in b.members]
        sites = [sides.sites_of(cells, place).reshape(-1, len(cells)) for place in places]
        return np.concatenate([np.zeros((0, len(cells)), int), *sites])

    def stress(self) -> float:
        """The largest that is prescribed or read; 0 if none is."""
        tractions = [t for batch in self.batches for t in batch.prescribed.tractions.values()]
        means = [np.abs(t).mean() for t in tractions]
        return float(max([*means, *np.abs(self.forces / self.areas)], default=0.0))


def make_loading(
    kind: type[Loading],
    experiments: Sequence[Experiment],
    domain: Domain,
    thickness: float,
    strain: float,
    preloads: dict[int, int],
) -> tuple[Loading, dict[str, Motion]]:
    """With its unknowns by name."""
    groups: dict[tuple, list[int]] = {}
    for number, experiment in enumerate(experiments):
        kinds = tuple(condition.kind for condition in experiment._conditions.values())
        groups.setdefault((*kinds, *_seen(experiment)), []).append(number)
    readings = {
        Reading(number, _reading(place), AXES[place[1]] == place[0][0]): (
            condition.force / thickness,
            sides.area_of(domain, place[0]),
        )
        for number, experiment in enumerate(experiments)
        for place, condition in experiment._conditions.items()
        if condition.is_read
    }
    forces, areas = np.reshape(list(readings.values()), (-1, 2)).T
    loading = kind(
        batches=tuple(_batch(group, experiments, domain, thickness) for group in groups.values()),
        reach=np.array(strain * domain.size.max()),
        strain=np.array(strain),
        readings=tuple(readings),
        forces=forces,
        areas=areas,
        preloads=tuple(preloads.items()),
    )
    return loading, loading._motions(domain)


def _batch(
    members: list[int], experiments: Sequence[Experiment], domain: Domain, thickness: float
) -> Batch:
    conditions = [experiments[member]._conditions for member in members]
    kinds = {place: condition.kind for place, condition in conditions[0].items()}

    def values(kind: str) -> dict[Place, np.ndarray]:
        return {
            place: np.stack(
                [sides.prescribed(c[place], place, domain, thickness) for c in conditions]
            )
            for place in kinds
            if kinds[place] == kind
        }

    displacements, tractions = values("displacement"), values("traction")
    moved = tuple(place for place, kind in kinds.items() if kind == "measured")
    for row, member in enumerate(members):
        loads = [*displacements.values(), *tractions.values()]
        if not moved and not any(load[row].any() for load in loads):
            raise InputError(
                f"nothing loads the body in experiment {member + 1}; give a side a displacement "
                'or a force, or call it "measured"'
            )
    normals = [kinds[side, AXES.index(side[0])] for side in side_names(len(domain.nodes))]
    seen = _seen(experiments[members[0]])
    return Batch(
        members=tuple(members),
        moved=moved,
        unmeasured=tuple(place for place in moved if not seen[place[1]]),
        read=tuple(place for place in kinds if any(c[place].is_read for c in conditions)),
        enclosed="traction" not in normals and bool((domain.filled == 1).all()),
        prescribed=Load(displacements, {place: t for place, t in tractions.items() if t.any()}),
    )


def _seen(experiment: Experiment) -> np.ndarray:
    """Per component, whether it was measured anywhere."""
    return (np.isfinite(experiment.displacement) & (experiment.weights > 0)).any(axis=0)


def _key(member: int, place: Place) -> str:
    return f"u{AXES[place[1]]} on {place[0]} in experiment {member + 1}"


def _reading(place: Place) -> str:
    return f"f{AXES[place[1]]} on {place[0]}"
