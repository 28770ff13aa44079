"""From the experiments' sides and contacts to a `Loading`."""

from collections.abc import Iterator, Sequence

import numpy as np

from inverse.data.contacts import total_names
from inverse.data.experiment import Experiment
from inverse.data.sides import AXES, side_names
from inverse.errors import InputError
from inverse.physics import sides
from inverse.physics.domain import Domain
from inverse.physics.edge import FREE, MEASURED
from inverse.physics.loading import (
    RIM,
    Batch,
    Load,
    Loading,
    Motion,
    Reading,
    motion_name,
    reading_name,
)
from inverse.physics.patches import Patch, edge_shares, make_patch
from inverse.physics.sides import Place

_IMBALANCE = 0.02  # of the largest force: two load cells may differ by so much


def holders_of(experiment: Experiment, number: int, domain: Domain) -> np.ndarray:
    """What holds each point of the domain's edge."""
    if domain.edge is None:
        return np.zeros(0, int)
    name = experiment.name or f"experiment {number + 1}"
    return domain.edge.holders(experiment._contacts, list(experiment.boundary), name)


def make_loading(
    kind: type[Loading],
    experiments: Sequence[Experiment],
    holders: Sequence[np.ndarray],
    domain: Domain,
    thickness: float,
    strain: float,
    preloads: dict[int, int],
) -> tuple[Loading, dict[str, Motion]]:
    """With its unknowns by name."""
    groups: dict[tuple, list[int]] = {}
    for number, (experiment, held) in enumerate(zip(experiments, holders)):
        kinds = tuple(condition.kind for condition in experiment._conditions.values())
        abouts = tuple(str(contact.about) for contact in experiment._contacts)
        groups.setdefault((kinds, _lacking(experiment), held.tobytes(), abouts), []).append(number)
    weighs = kind.force is not Loading.force
    batches = [
        _batch(g, experiments, holders[g[0]], domain, thickness, weighs) for g in groups.values()
    ]
    section = np.sum(domain.filled * domain.thickness * np.prod(domain.widths, axis=0))
    section /= domain.size.max()
    found = [
        entry
        for number, experiment in enumerate(experiments)
        for entry in _readings(number, experiment, domain, section)
    ]
    forces, sizes = np.reshape([entry[1:] for entry in found], (-1, 2)).T
    largest = max((abs(force) for reading, force, _ in found if reading.name[0] == "f"), default=0)
    loading = kind(
        batches=tuple(batches),
        reach=np.array(strain * domain.size.max()),
        strain=np.array(strain),
        section=np.array(section),
        thickness=domain.thickness if np.ndim(domain.thickness) else None,
        readings=tuple(entry[0] for entry in found),
        forces=forces / thickness,
        sizes=sizes,
        largest=np.array(largest / thickness),
        preloads=tuple(preloads.items()),
    )
    return loading, dict(pair for batch in batches for pair in _motions(batch, domain))


def _batch(
    members: list[int],
    experiments: Sequence[Experiment],
    holders: np.ndarray,
    domain: Domain,
    thickness: float,
    weighs: bool,
) -> Batch:
    first, conditions = experiments[members[0]], [experiments[n]._conditions for n in members]
    kinds = {place: condition.kind for place, condition in conditions[0].items()}

    def values(kind: str) -> dict[Place, np.ndarray]:
        return {
            place: np.stack(
                [sides.prescribed(c[place], place, domain, thickness) for c in conditions]
            )
            for place in kinds
            if kinds[place] == kind
        }

    displacements, thick = values("displacement"), domain.thickness * np.ones(domain.solid.shape)
    tractions = {
        place: traction * thick[domain.cell_of(sides.points_of(domain, place))]
        for place, traction in values("traction").items()
        if traction.any()
    }
    moved = tuple(place for place, kind in kinds.items() if kind == "measured")
    patches = _patches(first, holders, domain)
    for row, member in enumerate(members):
        loaded = any(load[row].any() for load in (*displacements.values(), *tractions.values()))
        loaded |= weighs
        if not (moved or loaded or patches):
            remedy = 'give a side a displacement or a force, or call it "measured"'
            remedy = remedy if domain.edge is None else "its edge is free, so give its contacts"
            raise InputError(f"nothing loads the body in experiment {member + 1}; {remedy}")
        if not (moved or loaded or displacements or MEASURED in holders):
            _check_balance(member, experiments[member], patches, domain)
    normals = [kinds[side, AXES.index(side[0])] for side in side_names(len(domain.nodes))]
    return Batch(
        members=tuple(members),
        moved=moved,
        lacking=_lacking(first),
        read=tuple(place for place in kinds if any(c[place].is_read for c in conditions)),
        enclosed="traction" not in normals and bool((domain.filled == 1).all()),
        prescribed=Load(displacements, tractions, {}),
        patches=patches,
    )


def _patches(experiment: Experiment, holders: np.ndarray, domain: Domain) -> tuple[Patch, ...]:
    """One for each contact, then one for the rim if any of it is measured."""
    if (holders == FREE).all():
        return ()
    cells, shares = edge_shares(domain, holders)
    named = [(n, f"contact {n}", c.about) for n, c in enumerate(experiment._contacts, 1)]
    for number, name, _ in named:
        if not np.any(shares.get(number, 0)):
            raise InputError(f"{name} touches no cell of the body, or lies within another contact")
    named += [(MEASURED, RIM, None)] * bool(np.any(shares.get(MEASURED, 0)))
    return tuple(make_patch(name, domain, cells, shares[n], about) for n, name, about in named)


def _check_balance(
    number: int, experiment: Experiment, patches: Sequence[Patch], domain: Domain
) -> None:
    """Of a body that nothing but its contacts holds."""
    ndim, length = len(domain.nodes), domain.size.max()
    names, totals = total_names(ndim), [contact.totals for contact in experiment._contacts]
    if len(patches) == 1 and not any(np.any(list(known.values())) for known in totals):
        raise InputError(
            f"experiment {number + 1} has one contact; a load needs another to bear it"
        )
    largest = max(
        (abs(x) / length ** (k[0] == "m") for t in totals for k, x in t.items()), default=0
    )
    # Per contact, from its six totals to their share in the balance of the body.
    shares = [np.eye(6) for _ in patches]
    for share, patch in zip(shares, patches):
        arm = np.r_[patch.about - domain.corner, np.zeros(3 - ndim)] / length
        share[3:, :3], share[3:, 3:] = np.cross(arm, np.eye(3)).T, np.eye(3) / length
    rows = [total_names(3).index(name) for name in names]
    columns = [
        (share[rows, k], known.get(name))
        for share, known in zip(shares, totals)
        for name, k in zip(names, rows)
    ]
    left = sum(
        (column * value for column, value in columns if value is not None), np.zeros(len(rows))
    )
    if unknown := [column for column, value in columns if value is None]:
        left -= np.transpose(unknown) @ np.linalg.lstsq(np.transpose(unknown), left)[0]
    if np.abs(left).max() > _IMBALANCE * largest:
        worst = names[np.abs(left).argmax()]
        raise InputError(
            f"the totals of experiment {number + 1} cannot balance in {worst}. Check their signs "
            "(each is the force on the body), leave one out, or add the contact that is missing"
        )


def _readings(
    number: int, experiment: Experiment, domain: Domain, section: float
) -> Iterator[tuple[Reading, float, float]]:
    """Each with its value, and with what that would be for a stress of 1."""
    for place, condition in experiment._conditions.items():
        if condition.is_read:
            reading = Reading(number, reading_name(place), AXES[place[1]] == place[0][0])
            yield reading, condition.force, sides.area_of(domain, place[0])
    for n, contact in enumerate(experiment._contacts, 1):
        forces = {name: abs(value) for name, value in contact.totals.items() if name[0] == "f"}
        for name, value in contact.totals.items():
            leads = abs(value) == max(forces.values()) if any(forces.values()) else True
            size = section * domain.size.min() ** (name[0] == "m")
            yield Reading(number, f"{name} on contact {n}", leads), value, size


def _motions(batch: Batch, domain: Domain) -> Iterator[tuple[str, Motion]]:
    for member in batch.members:
        for place in batch.moved:
            where = sides.sites_of(domain.solid.shape, place), sides.points_of(domain, place)
            yield motion_name(member, place), Motion(member, place[1], *where, True)
        for patch in batch.patches:
            for c, faces in enumerate(patch.faces):
                motion = Motion(member, c, faces.sites, faces.points, False)
                yield motion_name(member, (patch.name, c)), motion


def _lacking(experiment: Experiment) -> tuple[int, ...]:
    seen = (np.isfinite(experiment.displacement) & (experiment.weights > 0)).any(axis=0)
    return tuple(np.flatnonzero(~seen).tolist())
