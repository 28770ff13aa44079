"""What a fit takes the specimen to be, for a drawing."""

import numpy as np

from inverse.data.experiment import Experiment
from inverse.physics.domain import Domain
from inverse.physics.edge import FREE, RIM
from inverse.physics.supports import holding_of
from inverse.result import Sketch


def sketch_of(experiment: Experiment, number: int, domain: Domain) -> Sketch:
    """A named side that is only free or measured is drawn as that, and not as a contact."""
    contacts, edge, holders = holding_of(experiment, number, domain)
    drawn, labels = {}, [RIM]
    for contact in contacts[1:]:
        given = any(kind == "displacement" or np.any(x != 0) for kind, x in contact.conditions)
        if given or contact.totals or contact.listed:
            name = contact.name if contact.listed else f"side {contact.name}"
            drawn[name] = {key: float(total) for key, total in contact.totals.items()}
            labels.append(len(drawn))
        else:
            labels.append(RIM if contact.components("measured") else FREE)
    cracks = [_along(crack, domain) for crack in domain.cracks]
    points = np.concatenate([edge, *cracks]).astype(np.float32)
    shown = np.full(len(points), FREE, np.int16)
    shown[: len(edge)] = np.where(holders == FREE, FREE, np.take(labels, holders))
    return Sketch(points, shown, tuple(drawn), tuple(drawn.values()))


def _along(crack: np.ndarray, domain: Domain) -> np.ndarray:
    """Points on a crack's line, or around its polygon. One along z is shown at both its ends."""
    corners = np.concatenate([crack, crack[:1]]) if crack.shape[1] == 3 else crack
    points = np.linspace(corners[:-1], corners[1:], 400).reshape(-1, crack.shape[1])
    if crack.shape[1] == len(domain.nodes):
        return points
    return np.concatenate([np.insert(points, 2, z, axis=1) for z in domain.nodes[2][[0, -1]]])
