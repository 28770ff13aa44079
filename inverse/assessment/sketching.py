"""What a fit takes the specimen to be, for a drawing."""

import numpy as np

from inverse.data.experiment import Experiment
from inverse.data.sides import AXES, side_names
from inverse.physics.domain import Domain
from inverse.physics.edge import FREE, MEASURED, find_edge
from inverse.physics.supports import holders_of
from inverse.result import Sketch


def sketch_of(experiment: Experiment, number: int, domain: Domain) -> Sketch:
    """A side that is held or loaded is drawn as one more contact."""
    edge, holders = domain.edge, holders_of(experiment, number, domain)
    if edge is None:
        solid = lambda points: domain.solid[domain.cell_of(points)]
        edge = find_edge(domain.nodes, solid, solid)
        holders = np.full(len(edge.points), FREE)
    names = [f"contact {n}" for n in range(1, len(experiment._contacts) + 1)]
    totals = [dict(contact.totals) for contact in experiment._contacts]
    for index, side in enumerate(side_names(len(domain.nodes))):
        conditions = [experiment._conditions[side, c] for c in range(len(domain.nodes))]
        forces = {f"f{a}": c.force for a, c in zip(AXES, conditions) if c.force is not None}
        kinds = {
            c.kind for c in conditions if c.kind != "traction" or np.any(np.asarray(c.profile) != 0)
        }
        if kinds == {"measured"} and not forces:
            holders[edge.sides == index] = MEASURED
        elif kinds or forces:
            names.append(f"side {side}")
            totals.append(forces)
            holders[edge.sides == index] = len(names)
    cracks = [_along(crack, domain) for crack in domain.cracks]
    points = np.concatenate([edge.points, *cracks]).astype(np.float32)
    holders = np.r_[holders, np.full(len(points) - len(holders), FREE)].astype(np.int16)
    plain = tuple({name: float(value) for name, value in known.items()} for known in totals)
    return Sketch(points, holders, tuple(names), plain)


def _along(crack: np.ndarray, domain: Domain) -> np.ndarray:
    """Points on a crack's line, or around its polygon. One along z is shown at both its ends."""
    corners = np.concatenate([crack, crack[:1]]) if crack.shape[1] == 3 else crack
    points = np.linspace(corners[:-1], corners[1:], 400).reshape(-1, crack.shape[1])
    if crack.shape[1] == len(domain.nodes):
        return points
    return np.concatenate([np.insert(points, 2, z, axis=1) for z in domain.nodes[2][[0, -1]]])
