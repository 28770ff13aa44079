"""What the experiments would measure, for given moduli and given motion of the measured sides."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmac as jm
from inverse.data.sides import AXES, side_names
from inverse.model.arrays import Unknowns
from inverse.model.laws import Law
from inverse.model.parameters import Moduli
from inverse.model.placement import Placement
from inverse.model.window import Window

Place = tuple[str, int]  # a side and a component
Method = Callable[..., tuple[jm.Solution, Any]]
"""From a start and the arguments of `jaxmac.solve` to a solution, and anything else."""

# A body whose every side is moved cannot keep its volume exactly: noise would leave no solution.
_ENCLOSED_LAM_OVER_MU = 1e4
_GAUGE_TOLERANCE = 1e-3


class Prediction(NamedTuple):
    """Displacement (experiments, points, d), and gauges (G,) that should all be zero.

    The gauges, each in units of its tolerance, are the errors of the force readings, the mean of
    log E if nothing sets the scale, and the tractions at blind places.
    """

    displacement: Any
    gauges: Any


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
    fraction: Any  # None if there is no cut one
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
    # Pairs of an experiment that is an increment, and the one whose load it starts from.
    preloads: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def side_unknowns(self) -> dict[str, np.ndarray]:
        """The unknowns of the measured sides, at rest."""
        return {name: np.zeros(sites.shape[:-1]) for name, sites in self._sides().items()}

    def start(self, stiffness: float) -> Unknowns:
        """A uniform body at rest."""
        return {n: m.start(stiffness) for n, m in self.moduli.fitted.items()} | self.side_unknowns()

    def inputs(self, unknowns: Unknowns) -> Unknowns:
        """The unknowns that the model reads."""
        sides = [_key(n, place) for b in self.batches for n in b.members for place in b.measured]
        return {name: unknowns[name] for name in (*self.moduli.fitted, *sides)}

    def side_sites(self) -> dict[str, np.ndarray]:
        """The index in the grid of each of a side's unknowns, (n, d)."""
        return {name: sites.reshape(-1, self.grid.ndim) for name, sites in self._sides().items()}

    def blind_sites(self) -> np.ndarray:
        """Likewise of the last gauges."""
        places = [place for b in self.batches for place in b.blind for _ in b.members]
        sites = [_sites(self.grid.shape, place).reshape(-1, self.grid.ndim) for place in places]
        return np.concatenate([np.zeros((0, self.grid.ndim), int), *sites])

    def point_sites(self) -> np.ndarray:
        """Likewise of the points of all experiments."""
        rows = {n: points for b in self.batches for n, points in zip(b.members, b.points)}
        points = np.concatenate([rows[n] for n in sorted(rows)])
        return np.stack([np.searchsorted(x[1:-1], p) for x, p in zip(self.grid.nodes, points.T)], 1)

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

    def loaded(self, level: Any) -> "Model":
        """With this share of the prescribed displacements and tractions."""
        loads = lambda model: [(batch.displacements, batch.tractions) for batch in model.batches]
        shares = jax.tree.map(lambda load: level * load, loads(self))
        batches = [
            replace(b, displacements=u, tractions=t) for b, (u, t) in zip(self.batches, shares)
        ]
        return replace(self, batches=tuple(batches))

    def predict(
        self, unknowns: Unknowns, guesses: Any, rtol: Any, material: Law | None = None
    ) -> tuple[Prediction, list[jm.Solution]]:
        """The prediction, NaN if a solve fails, and the solutions, to guess the next from."""
        return self.observe(unknowns, guesses, partial(_solve, rtol=rtol, throw=False), material)[
            :2
        ]

    def observe(
        self, unknowns: Unknowns, starts: Any, method: Method, material: Law | None = None
    ) -> tuple[Prediction, list[jm.Solution], list[Any]]:
        """The same by any method. A `material` takes the place of the unknowns' moduli."""
        unknowns = self.placement.gather(unknowns)
        values = self.moduli.values(unknowns) if material is None else _moduli_of(material)
        values = self.placement.divide(values, "space")
        solutions, others, displacement, reactions = [], [], {}, {}
        for batch, start in zip(self.batches, starts):
            solution, other, at_points, held = self._run(batch, values, unknowns, start, method)
            solutions.append(solution)
            others.append(other)
            for row, member in enumerate(batch.members):
                displacement[member] = at_points[row]
                reactions[member] = {side: force[row] for side, force in held.items()}
        for member, preload in self.preloads:
            displacement[member] -= displacement[preload]
            reactions[member] = {s: f - reactions[preload][s] for s, f in reactions[member].items()}
        forces = jnp.array([reactions[n][side][c] for n, side, c in self.readings])
        gauges = (forces - self.forces) / self.force_scales
        if self.relative and material is None:
            gauges = jnp.append(gauges, jnp.mean(jnp.log(values["E"]), where=self.solid))
        blind = [
            _blind_strain(solution, place, values.get("G12", values["mu"])).ravel()
            / self.blind_strains[int(AXES[place[1]] != place[0][0])]
            for batch, solution in zip(self.batches, solutions)
            for place in batch.blind
        ]
        gauges = jnp.concatenate([gauges / _GAUGE_TOLERANCE, *blind])
        stacked = jnp.stack([displacement[member] for member in sorted(displacement)])
        if self.window is not None:
            stacked = self.window(stacked)
        return self.placement.gather(Prediction(stacked, gauges)), solutions, others

    def force_errors(self, prediction: Prediction) -> np.ndarray:
        """The relative error of each reading."""
        return _GAUGE_TOLERANCE * np.asarray(prediction.gauges)[: len(self.readings)]

    def explain_failure(self, unknowns: Unknowns) -> None:
        """Solve each experiment alone and untraced, so that the solver raises its own error."""
        values = self.moduli.values(unknowns)
        for batch in self.batches:
            for row, member in enumerate(batch.members):
                alone = jax.tree.map(lambda x, row=row: x[row : row + 1], batch)
                alone = replace(alone, members=(member,))
                self._run(alone, values, unknowns, None, partial(_solve, rtol=None, throw=True))

    def summary(self, solutions: list[jm.Solution]) -> tuple[Array, list[Guess]]:
        """The Frobenius norm of the strain, (experiments, *cells), and the next guesses."""
        strains: dict[int, Any] = {}
        for batch, s in zip(self.batches, solutions):
            rows = enumerate(batch.members)
            strains |= {n: jax.tree.map(lambda x, row=row: x[row], s.strain) for row, n in rows}
        for member, preload in self.preloads:
            strains[member] = jax.tree.map(jnp.subtract, strains[member], strains[preload])
        norms = jnp.stack([_norm(strains[member], self.grid.ndim) for member in sorted(strains)])
        return norms, [Guess(solution.displacement, solution.pressure) for solution in solutions]

    def _sides(self) -> dict[str, np.ndarray]:
        return {
            _key(member, place): _sites(self.grid.shape, place)
            for batch in self.batches
            for member in batch.members
            for place in batch.measured
        }

    def _run(
        self, batch: Batch, values: Unknowns, unknowns: Unknowns, start: Any, method: Method
    ) -> tuple[jm.Solution, Any, Array, dict[str, Array]]:
        most = _ENCLOSED_LAM_OVER_MU if batch.enclosed and self.moduli.plane != "stress" else None
        material = (
            jm.Anisotropic(values["C"]) if "C" in values else self.moduli.material(values, most)
        )
        preloads = dict(self.preloads)

        def side(member: int, place: Place) -> Array:
            own = unknowns[_key(member, place)]
            return own + side(preloads[member], place) if member in preloads else own

        moved = batch.displacements | {
            place: self.reach * jnp.stack([side(member, place) for member in batch.members])
            for place in batch.measured
        }
        read = {side for member, side, _ in self.readings if member in batch.members}
        shape = {"solid": self.solid} if self.fraction is None else {"fraction": self.fraction}

        def one(moved: dict, tractions: dict, points: Array, start: Any) -> Any:
            boundary = {
                side: [jm.Displacement(**_on(side, moved)), jm.Traction(**_on(side, tractions))]
                for side in side_names(self.grid.ndim)
            }
            solution, other = method(start, self.grid, material, boundary, **shape)
            reactions = {side: solution.reaction(side) for side in sorted(read)}
            return solution, other, solution.displacement_at(points), reactions

        loads = moved, batch.tractions, batch.points, start
        if len(batch.members) > 1:
            return jax.vmap(one)(*self.placement.divide(loads, "experiments"))
        alone = one(*jax.tree.map(lambda x: x[0], loads))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)


def _solve(guess: Any, *problem: Any, **settings: Any) -> tuple[jm.Solution, None]:
    return jm.solve(*problem, guess=guess, **settings), None


def _moduli_of(material: Law) -> Unknowns:
    if isinstance(material, jm.Anisotropic):
        return {"C": material.C, "mu": material.C[..., -1, -1]}
    return {"lam": material.lam, "mu": material.mu}


def _sites(cells: tuple[int, ...], place: Place) -> np.ndarray:
    """The indices of a side's points, (*points, d)."""
    axis, component = AXES.index(place[0][0]), place[1]
    lines = [np.arange(n + (a == component)) for a, n in enumerate(cells)]
    lines[axis] = np.array([0 if place[0][1] == "-" else cells[axis]])
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).squeeze(axis)


def _norm(strain: jm.SymmetricTensor, ndim: int) -> Array:
    squares = []
    for i, j in itertools.product(range(ndim), repeat=2):
        square: Any = strain[i, j] ** 2
        for axis in (i, j) if i != j else ():
            square = (
                sum(jax.lax.slice_in_dim(square, *ends, axis=axis) for ends in [(0, -1), (1, None)])
                / 2
            )
        squares.append(square)
    return jnp.sqrt(sum(squares))


def _blind_strain(solutions: jm.Solution, place: Place, mu: Array) -> Array:
    """The traction on one side of each of a batch, up to its sign, over the 2μ beside it."""
    axis, end = AXES.index(place[0][0]), 0 if place[0][1] == "-" else -1
    traction = jnp.take(solutions.stress[axis, place[1]], end, 1 + axis)
    if not mu.ndim:
        return traction / (2 * mu)
    mu = jnp.take(mu, end, axis)[None]
    return traction / (
        2 * jnp.pad(mu, [(0, m - n) for m, n in zip((1, *traction.shape[1:]), mu.shape)], "edge")
    )


def _key(member: int, place: Place) -> str:
    return f"u{AXES[place[1]]} on {place[0]} in experiment {member + 1}"


def _on(side: str, values: dict[Place, Array]) -> dict[str, Array]:
    return {AXES[component]: value for (at, component), value in values.items() if at == side}
