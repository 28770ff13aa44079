"""What the experiments would measure, for given moduli and given motion of the measured sides.

The unknowns are one flat dict: the fitted moduli by name, and an array for each component of each
measured side of each experiment.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import RegularGridInterpolator

import jaxmac as jm
from inverse.domain import Domain
from inverse.errors import InputError
from inverse.experiment import Experiment
from inverse.parameters import Moduli
from inverse.sides import AXES, Condition, side_names

Unknowns = dict[str, Array]
Place = tuple[str, int]  # a side and a component

# A body whose every side is moved cannot keep its volume exactly: noise would leave no solution.
_ENCLOSED_LAM_OVER_MU = 1e4


class Prediction(NamedTuple):
    """Displacement (experiments, points, d), and gauges (G,) that should all be zero.

    The gauges are the relative error of each force reading or, if nothing sets the scale, the mean
    of log E.
    """

    displacement: Array
    gauges: Array


class Guess(NamedTuple):
    """The part of a batch's solutions that the next solve starts from."""

    displacement: tuple[Any, ...]
    pressure: Any


class Batch(eqx.Module):
    """Experiments with the same kinds of boundary, which share one compiled solve."""

    members: tuple[int, ...] = eqx.field(static=True)
    measured: tuple[Place, ...] = eqx.field(static=True)
    enclosed: bool = eqx.field(static=True)
    displacements: dict[Place, Any]  # each (members, *points of the side)
    tractions: dict[Place, Any]
    points: Any  # (members, points, d)


class Model(eqx.Module):
    """The specimen under each of its loads."""

    grid: jm.Grid
    solid: Any  # None if there is no empty cell
    moduli: Moduli
    batches: tuple[Batch, ...]
    reach: Any  # the displacement that a side's unknown of 1 stands for
    readings: tuple[tuple[int, str, int], ...] = eqx.field(static=True)  # experiment and place
    relative: bool = eqx.field(static=True)
    forces: Any  # each reading, per unit thickness
    force_scales: Any

    def side_unknowns(self) -> dict[str, np.ndarray]:
        """The unknowns of the measured sides, at rest."""
        return {
            _key(member, place): np.zeros(self.grid.side_points(*place)[0].shape)
            for batch in self.batches
            for member in batch.members
            for place in batch.measured
        }

    def at_rest(self) -> list[Guess]:
        cells = np.array(self.grid.shape)
        faces = cells + np.eye(len(cells), dtype=int)
        return [
            Guess(tuple(np.zeros((count, *f)) for f in faces), np.zeros((count, *cells)))
            for count in (len(batch.members) for batch in self.batches)
        ]

    def predict(
        self, unknowns: Unknowns, guesses: Any, rtol: Any
    ) -> tuple[Prediction, list[jm.Solution]]:
        """The prediction, NaN if a solve fails, and the solutions, to guess the next from."""
        values = self.moduli.values(unknowns)
        solutions, displacement, reactions = [], {}, {}
        for batch, guess in zip(self.batches, guesses):
            solution, at_points, held = self._solve(batch, values, unknowns, guess, rtol, False)
            solutions.append(solution)
            for row, member in enumerate(batch.members):
                displacement[member] = at_points[row]
                reactions[member] = {side: force[row] for side, force in held.items()}
        forces = jnp.array([reactions[n][side][c] for n, side, c in self.readings])
        gauges = (forces - self.forces) / self.force_scales
        if self.relative:
            gauges = jnp.append(gauges, jnp.mean(jnp.log(values["E"]), where=self.solid))
        stacked = jnp.stack([displacement[member] for member in sorted(displacement)])
        return Prediction(stacked, gauges), solutions

    def explain_failure(self, unknowns: Unknowns) -> None:
        """Solve each experiment alone and untraced, so that the solver raises its own error."""
        values = self.moduli.values(unknowns)
        for batch in self.batches:
            for row, member in enumerate(batch.members):
                alone = jax.tree.map(lambda x, row=row: x[row : row + 1], batch)
                self._solve(replace(alone, members=(member,)), values, unknowns, None, None, True)

    def strain(self, solutions: list[jm.Solution]) -> Array:
        """The Frobenius norm of the strain, (experiments, *cells)."""
        norms = {}
        for batch, solution in zip(self.batches, solutions):
            norms |= dict(zip(batch.members, jax.vmap(_strain_norm)(solution)))
        return jnp.stack([norms[member] for member in sorted(norms)])

    def _solve(
        self, batch: Batch, values: Unknowns, unknowns: Unknowns, guess: Any, rtol: Any, throw: bool
    ) -> tuple[jm.Solution, Array, dict[str, Array]]:
        lam, mu, plane = values["lam"], values["mu"], self.moduli.plane
        if batch.enclosed and plane != "stress":
            lam = jnp.minimum(lam, _ENCLOSED_LAM_OVER_MU * mu)
        material = jm.Material(lam, mu, plane=plane)
        moved = batch.displacements | {
            place: self.reach * jnp.stack([unknowns[_key(n, place)] for n in batch.members])
            for place in batch.measured
        }
        read = {side for member, side, _ in self.readings if member in batch.members}

        def one(moved: dict, tractions: dict, points: Array, guess: Any) -> Any:
            boundary = {
                side: [jm.Displacement(**_on(side, moved)), jm.Traction(**_on(side, tractions))]
                for side in side_names(self.grid.ndim)
            }
            solution = jm.solve(
                self.grid, material, boundary, solid=self.solid, guess=guess, rtol=rtol, throw=throw
            )
            reactions = {side: solution.reaction(side) for side in sorted(read)}
            return solution, solution.displacement_at(points), reactions

        loads = moved, batch.tractions, batch.points, guess
        if len(batch.members) > 1:
            return jax.vmap(one)(*loads)
        alone = one(*jax.tree.map(lambda x: x[0], loads))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)


def _strain_norm(solution: jm.Solution) -> Array:
    squares = []
    for i, j in itertools.product(range(solution.grid.ndim), repeat=2):
        square = solution.strain[i, j] ** 2
        for axis in (i, j) if i != j else ():
            square = (
                sum(jax.lax.slice_in_dim(square, *ends, axis=axis) for ends in [(0, -1), (1, None)])
                / 2
            )
        squares.append(square)
    return jnp.sqrt(sum(squares))


def _key(member: int, place: Place) -> str:
    return f"u{AXES[place[1]]} on {place[0]} in experiment {member + 1}"


def _on(side: str, values: dict[Place, Array]) -> dict[str, Array]:
    return {AXES[component]: value for (at, component), value in values.items() if at == side}


def make_model(
    experiments: Sequence[Experiment],
    points: np.ndarray,
    domain: Domain,
    moduli: Moduli,
    thickness: float,
    strain: float,
) -> tuple[Model, float]:
    """The model at `points` (experiments, N, d), and a rough stiffness to start from."""
    grid = jm.Grid(*domain.nodes)
    groups: dict[tuple[str, ...], list[int]] = {}
    for number, experiment in enumerate(experiments):
        kinds = tuple(condition.kind for condition in experiment._conditions.values())
        groups.setdefault(kinds, []).append(number)
    batches = tuple(
        _batch(members, experiments, points, grid, domain, thickness) for members in groups.values()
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
    known = moduli.known_stiffness()
    if not stress:  # a reading of zero sets no scale
        stiffness, force_scales = known or 1.0, (known or 1.0) * strain * areas
    else:
        stiffness, force_scales = known or stress / strain, stress * areas
    model = Model(
        grid=grid,
        solid=None if domain.solid.all() else domain.solid,
        moduli=moduli,
        batches=batches,
        reach=np.array(strain * domain.size.max()),
        readings=tuple(readings),
        relative=not stress and not known,
        forces=forces,
        force_scales=np.where(forces != 0, np.abs(forces), force_scales),
    )
    return model, stiffness


def _batch(
    members: list[int],
    experiments: Sequence[Experiment],
    points: np.ndarray,
    grid: jm.Grid,
    domain: Domain,
    thickness: float,
) -> Batch:
    conditions = [experiments[member]._conditions for member in members]
    kinds = {place: condition.kind for place, condition in conditions[0].items()}

    def values(kind: str) -> dict[Place, np.ndarray]:
        return {
            place: np.stack([_values(c[place], place, grid, domain, thickness) for c in conditions])
            for place in kinds
            if kinds[place] == kind
        }

    normals = [kinds[side, AXES.index(side[0])] for side in side_names(grid.ndim)]
    return Batch(
        members=tuple(members),
        measured=tuple(place for place, kind in kinds.items() if kind == "measured"),
        enclosed="traction" not in normals and bool(domain.solid.all()),
        displacements=values("displacement"),
        tractions={place: t for place, t in values("traction").items() if t.any()},
        points=points[members],
    )


def _values(
    condition: Condition, place: Place, grid: jm.Grid, domain: Domain, thickness: float
) -> np.ndarray:
    """A prescribed displacement or traction on the points of its side."""
    side, profile = place[0], condition.profile
    coordinates = [np.asarray(x) for x in grid.side_points(*place)]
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
    along = [axis for axis in range(grid.ndim) if AXES[axis] != side[0]]
    profile = np.broadcast_to(profile, np.maximum(profile.shape, 2))
    knots = [np.linspace(*domain.nodes[a][[0, -1]], n) for a, n in zip(along, profile.shape)]
    spread = RegularGridInterpolator(knots, profile, bounds_error=False, fill_value=None)
    return spread(np.stack([coordinates[a] for a in along], axis=-1))


def _area(domain: Domain, side: str) -> float:
    """The solid part of a side: a length in 2D."""
    axis = AXES.index(side[0])
    area = np.take(domain.solid, 0 if side[1] == "-" else -1, axis).astype(float)
    for nodes in domain.nodes[:axis] + domain.nodes[axis + 1 :]:
        area = np.tensordot(np.diff(nodes), area, 1)
    if not area:
        raise InputError(f"side {side} carries a force, but no solid cell touches it")
    return float(area)
