"""From the experiments' boundary conditions to a `Model`."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy.ndimage import map_coordinates

import jaxmac as jm
from inverse.data.experiment import Experiment
from inverse.data.sides import AXES, Condition, side_names
from inverse.errors import InputError
from inverse.model.domain import Domain
from inverse.model.parameters import Moduli
from inverse.model.placement import Placement
from inverse.model.prediction import Batch, Model, Place
from inverse.model.window import Window

# Where a component is not measured, nothing else keeps a side from bearing any traction at all.
# The normal and the shear one are expected to stay below these shares of the stress.
_BLIND_TRACTIONS = (0.2, 0.4)


def make_model(
    experiments: Sequence[Experiment],
    points: np.ndarray,
    domain: Domain,
    moduli: Moduli,
    thickness: float,
    strain: float,
    placement: Placement,
    window: Window | None,
    preloads: dict[int, int],
) -> tuple[Model, float]:
    """The model at `points` (experiments, N, d), and a rough stiffness to start from."""
    groups: dict[tuple, list[int]] = {}
    for number, experiment in enumerate(experiments):
        kinds = tuple(condition.kind for condition in experiment._conditions.values())
        groups.setdefault((*kinds, *_seen(experiment)), []).append(number)
    batches = tuple(
        _batch(members, experiments, points, domain, thickness) for members in groups.values()
    )
    if (
        placement.split == "experiments"
        and len(placement.devices) > 1
        and len(groups) == len(points)
    ):
        raise InputError(
            'split = "experiments" needs several experiments with the same kinds of boundary '
            'condition; use split = "space"'
        )
    readings = {
        (number, *place): condition.force / thickness
        for number, experiment in enumerate(experiments)
        for place, condition in experiment._conditions.items()
        if condition.kind != "traction" and condition.force is not None
    }
    areas = np.array([_area(domain, side) for _, side, _ in readings])
    forces = np.array(list(readings.values()))
    tractions = [np.abs(t).mean() for batch in batches for t in batch.tractions.values()]
    stress = max([*tractions, *np.abs(forces / areas)], default=0.0)
    # A known lam is the last resort: in tissue it says nothing of mu.
    known = {modulus.name: modulus.typical() for modulus in moduli.members}
    last = known.pop("lam", None)
    scale = next(filter(None, [*known.values(), stress / strain, last]), None)
    stiffness = scale or 1.0
    force_scales = (stress or stiffness * strain) * areas  # for readings of zero
    model = Model(
        grid=jax.device_get(jm.Grid(*domain.nodes)),
        solid=None if domain.solid.all() else domain.solid,
        fraction=domain.fraction,
        moduli=moduli,
        placement=placement,
        batches=batches,
        reach=np.array(strain * domain.size.max()),
        blind_strains=strain * np.array(_BLIND_TRACTIONS),
        readings=tuple(readings),
        relative=not scale,
        forces=forces,
        force_scales=np.where(forces != 0, np.abs(forces), force_scales),
        window=window,
        preloads=tuple(preloads.items()),
    )
    return model, stiffness


def _batch(
    members: list[int],
    experiments: Sequence[Experiment],
    points: np.ndarray,
    domain: Domain,
    thickness: float,
) -> Batch:
    conditions = [experiments[member]._conditions for member in members]
    kinds = {place: condition.kind for place, condition in conditions[0].items()}

    def values(kind: str) -> dict[Place, np.ndarray]:
        return {
            place: np.stack([_values(c[place], place, domain, thickness) for c in conditions])
            for place in kinds
            if kinds[place] == kind
        }

    displacements, tractions = values("displacement"), values("traction")
    for row, member in enumerate(members):
        loads = [*displacements.values(), *tractions.values()]
        if "measured" not in kinds.values() and not any(load[row].any() for load in loads):
            raise InputError(
                f"nothing loads the body in experiment {member + 1}; give a side a displacement "
                'or a force, or call it "measured"'
            )
    normals = [kinds[side, AXES.index(side[0])] for side in side_names(len(domain.nodes))]
    measured = tuple(place for place, kind in kinds.items() if kind == "measured")
    seen = _seen(experiments[members[0]])
    return Batch(
        members=tuple(members),
        measured=measured,
        blind=tuple(place for place in measured if not seen[place[1]]),
        enclosed="traction" not in normals and bool(domain.solid.all()) and domain.fraction is None,
        displacements=displacements,
        tractions={place: t for place, t in tractions.items() if t.any()},
        points=points[members],
    )


def _seen(experiment: Experiment) -> np.ndarray:
    """Per component, whether it was measured anywhere."""
    return (np.isfinite(experiment.displacement) & (experiment.weights > 0)).any(axis=0)


def _values(condition: Condition, place: Place, domain: Domain, thickness: float) -> np.ndarray:
    """A prescribed displacement or traction on the points of its side."""
    side, profile = place[0], condition.profile
    axis, nodes = AXES.index(side[0]), domain.nodes
    lines = [x if a == place[1] else (x[1:] + x[:-1]) / 2 for a, x in enumerate(nodes)]
    lines[axis] = nodes[axis][[0 if side[1] == "-" else -1]]
    coordinates = [x.squeeze(axis) for x in np.meshgrid(*lines, indexing="ij")]
    shape = coordinates[0].shape
    if condition.kind == "traction" and condition.force is not None:
        return np.full(shape, condition.force / thickness / _area(domain, side))
    if callable(profile):
        values = np.broadcast_to(profile(*coordinates), shape).astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"the function given on side {side} returns NaN or inf")
        return values
    if profile.ndim == 0:
        return np.full(shape, profile)
    shares = [(coordinates[a] - x[0]) / np.ptp(x) for a, x in enumerate(nodes) if a != axis]
    knots = [share * (n - 1) for share, n in zip(shares, profile.shape)]
    return map_coordinates(profile, knots, order=1, mode="nearest")


def _area(domain: Domain, side: str) -> float:
    """The solid part of a side: a length in 2D."""
    axis = AXES.index(side[0])
    filled = domain.solid if domain.fraction is None else domain.fraction
    area = np.take(filled, 0 if side[1] == "-" else -1, axis).astype(float)
    for nodes in domain.nodes[:axis] + domain.nodes[axis + 1 :]:
        area = np.tensordot(np.diff(nodes), area, 1)
    if not area:
        raise InputError(f"side {side} carries a force, but no solid cell touches it")
    return float(area)
