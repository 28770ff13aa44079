"""From the experiments' contacts to a `Loading`."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from inverse.data.contacts import Contact, total_names
from inverse.data.experiment import Experiment
from inverse.data.shapes import AXES
from inverse.errors import InputError
from inverse.physics.domain import Domain
from inverse.physics.edge import RIM, Holding, find_holding
from inverse.physics.holds import Hold, Load, Side, Usual, area_of, prescribed
from inverse.physics.loading import Batch, Loading, Motion, Reading, motion_name
from inverse.physics.patches import Patch, edge_shares, make_patch

_IMBALANCE = 0.02  # of the largest force: two load cells may differ by so much


def holding_of(experiment: Experiment, number: int, domain: Domain) -> Holding:
    assert domain.edge is not None
    name = experiment.name or f"experiment {number + 1}"
    return find_holding(domain.edge, domain.shaped, experiment._contacts, name)


def make_loading(
    kind: type[Loading],
    holdings: Sequence[Holding],
    measured: np.ndarray,
    domain: Domain,
    thickness: float,
    strain: float,
    preloads: dict[int, int],
) -> tuple[Loading, dict[str, Motion]]:
    """With its unknowns by name. `measured` says which components each experiment has."""
    groups: dict[tuple, dict[int, Holding]] = {}
    for number, holding in enumerate(holdings):
        kinds = [
            (c.name, c.side, c.about, [x.kind for x in c.conditions]) for c in holding.contacts
        ]
        key = str(kinds), measured[number].tobytes(), holding.holders.tobytes()
        groups.setdefault(key, {})[number] = holding
    weighs = kind.force is not Loading.force
    batches = [_batch(g, measured[min(g)], domain, thickness, weighs) for g in groups.values()]
    section = np.sum(domain.filled * domain.thickness * np.prod(domain.widths, axis=0))
    section /= domain.size.max()
    found = [
        entry
        for number, holding in enumerate(holdings)
        for contact in holding.contacts
        for entry in _readings(number, contact, domain, section)
    ]
    forces, sizes = np.reshape([entry[1:] for entry in found], (-1, 2)).T
    largest = max((abs(force) for reading, force, _ in found if reading.name[0] == "f"), default=0)
    loading = kind(
        batches=tuple(batches),
        reach=np.array(strain * domain.size.max()),
        usual=Usual(np.array(strain), np.array(section), np.array(largest / thickness)),
        thickness=domain.thickness if np.ndim(domain.thickness) else None,
        readings=tuple(entry[0] for entry in found),
        forces=forces / thickness,
        sizes=sizes,
        preloads=tuple(preloads.items()),
    )
    return loading, dict(pair for batch in batches for pair in _motions(batch, domain))


def _batch(
    group: dict[int, Holding], measured: np.ndarray, domain: Domain, thickness: float, weighs: bool
) -> Batch:
    first, ndim = group[min(group)], len(domain.nodes)
    holds = _holds(first, measured, domain)
    loads = [
        _prescribed([each.contacts[n] for each in group.values()], domain, thickness) for n in holds
    ]
    given = [values for load in loads for part in load for values in part.values()]
    held = [n for (n, hold), load in zip(holds.items(), loads) if hold.moved or load.moves]
    for row, (member, holding) in enumerate(group.items()):
        if weighs or any(values[row].any() for values in given):
            continue
        if not any(hold.moved for hold in holds.values()):
            remedy = 'give a side a displacement or a force, or call it "measured"'
            remedy = "its edge is free, so give its contacts" if domain.shaped else remedy
            raise InputError(f"nothing loads the body in experiment {member + 1}; {remedy}")
        if RIM not in held and all(holding.contacts[n].listed for n in held):
            _check_balance(member, [(holding.contacts[n], holds[n]) for n in held], domain)
    normals = [c.conditions[AXES.index(c.side[0])].kind for c in first.contacts if c.side]
    enclosed = len(normals) == 2 * ndim and "traction" not in normals and (domain.filled == 1).all()
    return Batch(tuple(group), bool(enclosed), list(holds.values()), loads)


def _holds(holding: Holding, measured: np.ndarray, domain: Domain) -> dict[int, Hold]:
    """By the index of their contacts."""
    cells, shares = edge_shares(domain, holding.holders) if domain.shaped else (np.zeros(0), {})
    holds: dict[int, Hold] = {}
    for n, contact in enumerate(holding.contacts):
        moved = contact.components("measured")
        unseen = tuple(c for c in moved if not measured[c] and (contact.side or n == RIM))
        if contact.side:
            holds[n] = Side(contact.name, moved, unseen, contact.side)
        elif np.any(shares.get(n, 0)):
            holds[n] = make_patch(contact, unseen, domain, cells, shares[n])
        elif n != RIM:
            raise InputError(
                f"{contact.name} touches no cell of the body, or lies within another contact"
            )
    return holds


def _prescribed(alike: list[Contact], domain: Domain, thickness: float) -> Load:
    """On one contact, stacked over experiments."""
    stacked = lambda c: np.stack([prescribed(each, c, domain, thickness) for each in alike])
    moves, tractions = (
        {c: stacked(c) for c in alike[0].components(kind)} for kind in ("displacement", "traction")
    )
    return Load(moves, {c: traction for c, traction in tractions.items() if traction.any()})


def _check_balance(number: int, held: Sequence[tuple[Contact, Hold]], domain: Domain) -> None:
    """Of a body that nothing but these hold."""
    ndim, length = len(domain.nodes), domain.size.max()
    names, totals = total_names(ndim), [contact.totals for contact, _ in held]
    if len(held) == 1 and not any(np.any(list(known.values())) for known in totals):
        raise InputError(
            f"experiment {number + 1} has one contact; a load needs another to bear it"
        )
    largest = max(
        (abs(x) / length ** (k[0] == "m") for t in totals for k, x in t.items()), default=0
    )
    # Per contact, from its six totals to their share in the balance of the body.
    shares = [np.eye(6) for _ in held]
    for share, (_, hold) in zip(shares, held):
        about = hold.about if isinstance(hold, Patch) else domain.corner  # a side bears any moment
        arm = np.r_[about - domain.corner, np.zeros(3 - ndim)] / length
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
    number: int, contact: Contact, domain: Domain, section: float
) -> Iterator[tuple[Reading, float, float]]:
    """Each with its value, and with what that would be for a stress of 1."""
    forces = [abs(value) for name, value in contact.readings.items() if name[0] == "f"]
    for name, value in contact.readings.items():
        if contact.listed:
            leads = abs(value) == max(forces) if any(forces) else True
            size = section * domain.size.min() ** (name[0] == "m")
        else:
            leads, size = name[1] == contact.name[0], area_of(domain, contact.name)
        yield Reading(number, f"{name} on {contact.name}", leads), value, size


def _motions(batch: Batch, domain: Domain) -> Iterator[tuple[str, Motion]]:
    for member, hold in product(batch.members, batch.holds):
        for c in hold.moved:
            motion = Motion(member, c, *hold.sites(domain, c), in_rows=isinstance(hold, Side))
            yield motion_name(member, hold.name, c), motion
