"""The forward model: what the experiments would measure, for given unknowns."""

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
from inverse import tuning
from inverse.physics.laws import Material, Values
from inverse.physics.loading import Batch, Load, Loading
from inverse.physics.parametrisation import Parametrisation
from inverse.physics.placement import Placement
from inverse.physics.unknowns import Unknowns
from inverse.physics.window import Window

_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}

Method = Callable[..., tuple[jm.Solution, Any]]
"""From a start and the arguments of `jaxmac.solve` to a solution, and anything else."""


class Prediction(NamedTuple):
    """Displacement (experiments, points, d), and constraints that should all be about zero.

    Those are, each in units of its tolerance: the errors of the force readings, the mean of log E
    if nothing sets the scale, and the tractions that the data leave open.
    """

    displacement: Any
    constraints: Any


class Guess(NamedTuple):
    """The part of a batch's solutions that the next solve starts from."""

    displacement: tuple[Any, ...]
    pressure: Any


class Fields(NamedTuple):
    """Of all experiments. Tensors are (experiments, *cells, Voigt components)."""

    size: Any  # (experiments, *cells): the Frobenius norm of the strain
    strain: Any  # with engineering shear strains
    stress: Any


class _Run(NamedTuple):
    """Stacked over the experiments of a batch."""

    solution: jm.Solution
    other: Any
    displacement: Array
    totals: dict[str, Array]
    tractions: list[Array]


class Forward(eqx.Module):
    """The specimen under each of its loads. Override `measure` for another instrument."""

    grid: jm.Grid
    shape: dict[str, Any]  # `solid` or `fraction` for `jaxmac.solve`, unless every cell is full
    parametrisation: Parametrisation
    loading: Loading
    placement: Placement
    points: Any  # (experiments, points, d)
    window: Window | None
    force_tolerances: Any  # per reading
    # Per cell, its share in the mean of log E that is held at zero; None if the scale is known.
    relative: Any

    def measure(self, solution: jm.Solution, points: Array) -> Array:
        """What is recorded at points (N, d): linear in the displacement near each, (N, d)."""
        return solution.displacement_at(points)

    def predict(
        self, unknowns: Unknowns, guesses: Any, rtol: Any, material: Material | None = None
    ) -> tuple[Prediction, list[jm.Solution]]:
        """The prediction by `jaxmac.solve`, NaN if that fails, and each batch's solutions."""
        method = partial(_solve, rtol=rtol, throw=False)
        return self.observe(unknowns, guesses, method, material)[:2]

    def observe(
        self, unknowns: Unknowns, starts: Any, method: Method, material: Material | None = None
    ) -> tuple[Prediction, list[jm.Solution], list[Any]]:
        """The same by any method. A `material` takes the place of the fitted one."""
        unknowns, loading, law = self.placement.gather(unknowns), self.loading, self.law
        own = material is None
        values = self.parametrisation.values(unknowns) if own else law.values_of(material)
        values = self.placement.divide(values, "space")
        make = partial(self.parametrisation.material if own else law.material, values)
        runs = [
            self._run(batch, loading.load(batch, unknowns), values, make, start, method)
            for batch, start in zip(loading.batches, starts)
        ]
        displacement = jnp.stack(self._per_experiment([run.displacement for run in runs]))
        totals = self._per_experiment([run.totals for run in runs])
        forces = jnp.array([totals[n][name] for n, name, _ in loading.readings])
        constraints = [(forces - loading.forces) / self.force_tolerances]
        if self.relative is not None and own:
            level = jnp.sum(self.relative * jnp.log(law.moduli(values)["E"]))
            constraints.append(level / tuning.FORCE_TOLERANCE)
        constraints += [traction for run in runs for traction in run.tractions]
        prediction = Prediction(
            displacement if self.window is None else self.window(displacement),
            jnp.concatenate(list(map(jnp.ravel, constraints))),
        )
        solutions, others = [run.solution for run in runs], [run.other for run in runs]
        return self.placement.gather(prediction), solutions, others

    @property
    def law(self) -> Any:
        """The material's."""
        return self.parametrisation.law

    def forces(self, prediction: Prediction) -> np.ndarray:
        """What the load cells would read, per unit thickness."""
        errors = np.asarray(prediction.constraints)[: len(self.loading.readings)]
        return self.loading.forces + self.force_tolerances * errors

    def at_rest(self) -> list[Guess]:
        """Each batch's solutions without a load."""
        cells = np.array(self.grid.shape)
        faces = cells + np.eye(len(cells), dtype=int)
        return [
            Guess(tuple(np.zeros((count, *f)) for f in faces), np.zeros((count, *cells)))
            for count in (len(batch.members) for batch in self.loading.batches)
        ]

    def summary(self, solutions: list[jm.Solution]) -> tuple[Fields, list[Guess]]:
        """The fields in each cell, and the next guesses."""
        pairs, found = _VOIGT[self.grid.ndim], []
        for strain, stress in self._per_experiment([(s.strain, s.stress) for s in solutions]):
            squares = [(1 + (i != j)) * _in_cells(strain[i, j] ** 2, i, j) for i, j in pairs]
            strains = [(1 + (i != j)) * _in_cells(strain[i, j], i, j) for i, j in pairs]
            stresses = [_in_cells(stress[i, j], i, j) for i, j in pairs]
            tensors = (jnp.stack(parts, -1).astype(jnp.float32) for parts in (strains, stresses))
            found.append((jnp.sqrt(sum(squares)), *tensors))
        return Fields(*map(jnp.stack, zip(*found))), [
            Guess(solution.displacement, solution.pressure) for solution in solutions
        ]

    def explain_failure(self, unknowns: Unknowns) -> None:
        """Solve each experiment alone and untraced, so that the solver raises its own error."""
        values, method = self.parametrisation.values(unknowns), partial(_solve, throw=True)
        make = partial(self.parametrisation.material, values)
        for batch in self.loading.batches:
            for row, member in enumerate(batch.members):
                load = jax.tree.map(
                    lambda x, r=row: x[r : r + 1], self.loading.load(batch, unknowns)
                )
                self._run(replace(batch, members=(member,)), load, values, make, None, method)

    def _per_experiment(self, stacked: list[Any]) -> list[Any]:
        """From a tree per batch to one per experiment. An increment loses its preload's."""
        found = {
            member: jax.tree.map(lambda x, row=row: x[row], tree)
            for batch, tree in zip(self.loading.batches, stacked)
            for row, member in enumerate(batch.members)
        }
        for member, preload in self.loading.preloads:
            found[member] = jax.tree.map(jnp.subtract, found[member], found[preload])
        return [found[member] for member in sorted(found)]

    def _run(
        self, batch: Batch, load: Load, values: Values, make: Callable, start: Any, method: Method
    ) -> _Run:
        # A body whose every side is moved cannot keep its volume: noise would leave no solution.
        sealed = batch.enclosed and self.law.plane != "stress"
        material, loading = make(tuning.ENCLOSED_LAM_OVER_MU if sealed else None), self.loading
        mu = jnp.broadcast_to(self.law.shear_modulus(values), self.grid.shape)

        def one(load: Load, points: Array, start: Any) -> _Run:
            arguments = self.shape | loading.arguments(batch, self.grid, load, mu)
            solution, other = method(start, self.grid, material, **arguments)
            forces = loading.reactions(batch, solution, load, mu, self.law.finite)
            return _Run(solution, other, self.measure(solution, points), *forces)

        each = load, jnp.stack([self.points[member] for member in batch.members]), start
        if len(batch.members) > 1:
            return jax.vmap(one)(*self.placement.divide(each, "experiments"))
        alone = one(*jax.tree.map(lambda x: x[0], each))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)


def _solve(guess: Any, *problem: Any, **settings: Any) -> tuple[jm.Solution, None]:
    return jm.solve(*problem, guess=guess, **settings), None


def _in_cells(values: Any, i: int, j: int) -> Array:
    """A shear component lies on a cell's corners."""
    for axis in (i, j) if i != j else ():
        ends = [jax.lax.slice_in_dim(values, *e, axis=axis) for e in [(0, -1), (1, None)]]
        values = sum(ends) / 2
    return values
