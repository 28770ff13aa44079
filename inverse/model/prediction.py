"""What the experiments would measure, for given moduli and given motion of the measured sides.

The unknowns are one flat dict: the fitted moduli by name, and an array for each component of each
measured side of each experiment.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmac as jm
from inverse.data.sides import AXES, side_names
from inverse.model.parameters import Moduli
from inverse.model.placement import Placement
from inverse.model.window import Window

Unknowns = dict[str, Any]  # arrays of NumPy on the host, of JAX elsewhere
Place = tuple[str, int]  # a side and a component

# A body whose every side is moved cannot keep its volume exactly: noise would leave no solution.
_ENCLOSED_LAM_OVER_MU = 1e4
_GAUGE_TOLERANCE = 1e-3


class Prediction(NamedTuple):
    """Displacement (experiments, points, d), and gauges (G,) that should all be zero.

    The gauges, each in units of its tolerance, are the errors of the force readings, the mean of
    log E if nothing sets the scale, and the tractions at blind places.
    """

    displacement: Array
    gauges: Array


class Guess(NamedTuple):
    """The part of a batch's solutions that the next solve starts from."""

    displacement: tuple[Any, ...]
    pressure: Any


class Batch(eqx.Module):
    """Experiments with the same kinds of boundary, which share one compiled solve.

    A place is blind if it is "measured", but the data lack its component.
    """

    members: tuple[int, ...] = eqx.field(static=True)
    measured: tuple[Place, ...] = eqx.field(static=True)
    blind: tuple[Place, ...] = eqx.field(static=True)
    enclosed: bool = eqx.field(static=True)
    displacements: dict[Place, Any]  # each (members, *points of the side)
    tractions: dict[Place, Any]
    points: Any  # (members, points, d)


class Model(eqx.Module):
    """The specimen under each of its loads."""

    grid: jm.Grid
    solid: Any  # None if there is no empty cell
    moduli: Moduli
    placement: Placement
    batches: tuple[Batch, ...]
    reach: Any  # the displacement that a side's unknown of 1 stands for
    blind_strains: Any  # the normal and the shear traction expected at a blind place, over 2μ
    readings: tuple[tuple[int, str, int], ...] = eqx.field(static=True)  # experiment and place
    relative: bool = eqx.field(static=True)
    forces: Any  # each reading, per unit thickness
    force_scales: Any
    window: Window | None

    def side_unknowns(self) -> dict[str, np.ndarray]:
        """The unknowns of the measured sides, at rest."""
        return {
            _key(member, place): np.zeros(self.grid.side_points(*place)[0].shape)
            for batch in self.batches
            for member in batch.members
            for place in batch.measured
        }

    @property
    def bounds(self) -> dict[str, Any]:
        """[low, high] of the unknowns that have limits."""
        return {name: modulus.bounds for name, modulus in self.moduli.fitted.items()}

    def at_rest(self) -> list[Guess]:
        cells = np.array(self.grid.shape)
        faces = cells + np.eye(len(cells), dtype=int)
        return [
            Guess(tuple(np.zeros((count, *f)) for f in faces), np.zeros((count, *cells)))
            for count in (len(batch.members) for batch in self.batches)
        ]

    def predict(
        self, unknowns: Unknowns, guesses: Any, rtol: Any, material: jm.Material | None = None
    ) -> tuple[Prediction, list[jm.Solution]]:
        """The prediction, NaN if a solve fails, and the solutions, to guess the next from.

        A `material` takes the place of the unknowns' moduli.
        """
        unknowns = self.placement.gather(unknowns)
        values = (
            self.moduli.values(unknowns)
            if material is None
            else {"lam": material.lam, "mu": material.mu}
        )
        values = self.placement.divide(values, "space")
        solutions, displacement, reactions = [], {}, {}
        for batch, guess in zip(self.batches, guesses):
            solution, at_points, held = self._solve(batch, values, unknowns, guess, rtol, False)
            solutions.append(solution)
            for row, member in enumerate(batch.members):
                displacement[member] = at_points[row]
                reactions[member] = {side: force[row] for side, force in held.items()}
        forces = jnp.array([reactions[n][side][c] for n, side, c in self.readings])
        gauges = (forces - self.forces) / self.force_scales
        if self.relative and material is None:
            gauges = jnp.append(gauges, jnp.mean(jnp.log(values["E"]), where=self.solid))
        mu = jnp.broadcast_to(values["mu"], self.grid.shape)
        normal, shear = 2 * jnp.exp(jnp.mean(jnp.log(mu), where=self.solid)) * self.blind_strains
        blind = [
            _traction(solution, place).ravel()
            / (normal if AXES[place[1]] == place[0][0] else shear)
            for batch, solution in zip(self.batches, solutions)
            for place in batch.blind
        ]
        gauges = jnp.concatenate([gauges / _GAUGE_TOLERANCE, *blind])
        stacked = jnp.stack([displacement[member] for member in sorted(displacement)])
        if self.window is not None:
            stacked = self.window(stacked)
        return self.placement.gather(Prediction(stacked, gauges)), solutions

    def force_errors(self, prediction: Prediction) -> np.ndarray:
        """The relative error of each reading."""
        return _GAUGE_TOLERANCE * np.asarray(prediction.gauges)[: len(self.readings)]

    def explain_failure(self, unknowns: Unknowns) -> None:
        """Solve each experiment alone and untraced, so that the solver raises its own error."""
        values = self.moduli.values(unknowns)
        for batch in self.batches:
            for row, member in enumerate(batch.members):
                alone = jax.tree.map(lambda x, row=row: x[row : row + 1], batch)
                self._solve(replace(alone, members=(member,)), values, unknowns, None, None, True)

    def strain(self, solutions: list[jm.Solution]) -> Array:
        """The Frobenius norm of the strain, (experiments, *cells)."""
        norms: dict[int, Array] = {}
        for batch, solution in zip(self.batches, solutions):
            norms |= dict(zip(batch.members, jax.vmap(_strain_norm)(solution)))
        return jnp.stack([norms[member] for member in sorted(norms)])

    def _material(self, values: Unknowns, enclosed: bool) -> jm.Material:
        plane, nu = self.moduli.plane, self.moduli.static_nu
        most = _ENCLOSED_LAM_OVER_MU if enclosed and plane != "stress" else None
        if nu is not None and "E" in values:
            return jm.Material.from_young(
                values["E"], min(nu, 0.5 / (1 + 1 / most)) if most else nu, plane
            )
        lam = jnp.minimum(values["lam"], most * values["mu"]) if most else values["lam"]
        return jm.Material(lam, values["mu"], plane)

    def _solve(
        self, batch: Batch, values: Unknowns, unknowns: Unknowns, guess: Any, rtol: Any, throw: bool
    ) -> tuple[jm.Solution, Array, dict[str, Array]]:
        material = self._material(values, batch.enclosed)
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
            return jax.vmap(one)(*self.placement.divide(loads, "experiments"))
        alone = one(*jax.tree.map(lambda x: x[0], loads))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)


def _strain_norm(solution: jm.Solution) -> Array:
    squares = []
    for i, j in itertools.product(range(solution.grid.ndim), repeat=2):
        square: Any = solution.strain[i, j] ** 2
        for axis in (i, j) if i != j else ():
            square = (
                sum(jax.lax.slice_in_dim(square, *ends, axis=axis) for ends in [(0, -1), (1, None)])
                / 2
            )
        squares.append(square)
    return jnp.sqrt(sum(squares))


def _traction(solutions: jm.Solution, place: Place) -> Array:
    """On one side of each of a batch, up to its sign."""
    axis = AXES.index(place[0][0])
    return jnp.take(solutions.stress[axis, place[1]], 0 if place[0][1] == "-" else -1, 1 + axis)


def _key(member: int, place: Place) -> str:
    return f"u{AXES[place[1]]} on {place[0]} in experiment {member + 1}"


def _on(side: str, values: dict[Place, Array]) -> dict[str, Array]:
    return {AXES[component]: value for (at, component), value in values.items() if at == side}
