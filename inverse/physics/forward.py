"""The forward model: what the experiments would measure, for given unknowns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmac as jm
from inverse import tuning
from inverse.errors import FitError, InputError
from inverse.physics.holds import Load, Side
from inverse.physics.laws import Isotropic, Material, Values
from inverse.physics.loading import Batch, Loading
from inverse.physics.model import Fields, Model, Point, Prediction
from inverse.physics.unknowns import Unknowns
from inverse.physics.window import Window

_MOST = {False: 360**2, True: 144**2}  # cells to factorise, by whether they are a plain sheet
_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


class Guess(NamedTuple):
    """The part of a batch's solutions that the next solve starts from."""

    displacement: tuple[Any, ...]
    pressure: Any


class _Run(NamedTuple):
    """Stacked over the experiments of a batch."""

    solution: jm.Solution
    displacement: Array
    totals: dict[str, Array]
    tractions: list[Array]


class Forward(Model):
    """The specimen under each of its loads. Override `measure` for another instrument.

    A prediction's displacement is (experiments, points, d). Its constraints are, each in units of
    its tolerance: the errors of the force readings, the mean of log E if nothing sets the scale,
    and the tractions that the data leave open.
    """

    grid: jm.Grid
    shape: dict[str, Any]  # `solid` or `fraction` for `jaxmac.solve`, unless every cell is full
    loading: Loading
    points: Any  # (experiments, points, d)
    window: Window | None
    thickness: Any
    force_tolerances: Any  # per reading
    scalable: bool = eqx.field(static=True)  # whether nothing but force readings sets the scale

    def measure(self, solution: jm.Solution, points: Array) -> Array:
        """What is recorded at points (N, d): linear in the displacement near each, (N, d)."""
        return solution.displacement_at(points)

    def predict(
        self, unknowns: Unknowns, guess: Any, rtol: Any, material: Material | None = None
    ) -> tuple[Prediction, tuple[Fields, list[Guess]]]:
        """By `jaxmac.solve`, with a guess for each batch."""
        method: Any = "factors" if self.factorised else "multigrid"
        solve = partial(jm.solve, derivative_rtol=rtol, preconditioner=method, throw=False)
        unknowns, loading, law = self.placement.gather(unknowns), self.loading, self.law
        own = material is None
        values = self.parametrisation.values(unknowns) if own else law.values_of(material)
        values = self.placement.divide(values, "space")
        sheet = self._thickened(values)
        make = partial(self.parametrisation.material if own else law.material, sheet)
        runs = [
            self._run(batch, loading.loads(batch, unknowns), sheet, make, start, solve)
            for batch, start in zip(loading.batches, guess)
        ]
        displacement = jnp.stack(self._per_experiment([run.displacement for run in runs]))
        totals = self._per_experiment([run.totals for run in runs])
        forces = jnp.array([totals[n][name] for n, name, _ in loading.readings])
        constraints = [(forces - loading.forces) / self.force_tolerances]
        if self.relative is not None:
            level = (
                jnp.sum(self.relative * jnp.log(law.moduli(values)["E"])) if own else jnp.zeros(())
            )
            constraints.append(level / tuning.FORCE_TOLERANCE)
        constraints += [traction for run in runs for traction in run.tractions]
        prediction = Prediction(
            displacement if self.window is None else self.window(displacement),
            jnp.concatenate(list(map(jnp.ravel, constraints))),
        )
        solutions = jax.lax.stop_gradient([run.solution for run in runs])
        return self.placement.gather(prediction), self._summary(solutions)

    @property
    def forces_read(self) -> Any:
        """Forces and moments, on the whole thickness."""
        return self.loading.forces * self.thickness

    @property
    def factorised(self) -> bool:
        """Hundreds of solves share the factors. Only on a plain sheet is a multigrid quicker."""
        law, cells = self.law, np.prod(self.grid.shape)
        cells *= 1 if law.linear else len(self.points)
        holds = [hold for batch in self.loading.batches for hold in batch.holds]
        box = not self.shape and all(isinstance(hold, Side) for hold in holds)
        plain = box and law.plane == "stress" and isinstance(law, Isotropic) and law.linear
        return self.grid.ndim == 2 and not self.placement.devices and bool(cells <= _MOST[plain])

    def measuring(self, data: list[Any], forces: Any) -> Self:
        """The same for other `forces_read`."""
        return eqx.tree_at(lambda model: model.loading.forces, self, forces / self.thickness)

    def forces(self, prediction: Prediction) -> np.ndarray:
        """What the load cells would read, per unit thickness."""
        errors = np.asarray(prediction.constraints)[: len(self.loading.readings)]
        return self.loading.forces + self.force_tolerances * errors

    def force_errors(self, prediction: Prediction) -> np.ndarray:
        """Their own scatter; or all that the model misses of them, which need not average out."""
        forces, tolerances = self.loading.forces, self.force_tolerances
        missed = np.linalg.norm(((self.forces(prediction) - forces) / tolerances)[forces != 0])
        own = 1 - np.minimum(tuning.FORCE_TOLERANCE * np.abs(forces) / tolerances, 1) ** 2
        return np.maximum(np.sqrt(own), missed) * (forces != 0)

    def at_rest(self) -> list[Guess]:
        """Each batch's solutions without a load."""
        cells = np.array(self.grid.shape)
        faces = cells + np.eye(len(cells), dtype=int)
        return [
            Guess(tuple(np.zeros((count, *f)) for f in faces), np.zeros((count, *cells)))
            for count in (len(batch.members) for batch in self.loading.batches)
        ]

    def _thickened(self, values: Values) -> Values:
        """Those of a sheet of the default thickness that is as stiff."""
        if (thickness := self.loading.thickness) is None:
            return values
        ratios = [name for name, each in self.law.parameters.items() if not each.stiffness]
        factors = dict.fromkeys(ratios, 1.0) | {"C": thickness[..., None, None]}
        return {name: x * factors.get(name, thickness) for name, x in values.items()}

    def _summary(self, solutions: list[jm.Solution]) -> tuple[Fields, list[Guess]]:
        """The fields in each cell, and the next guesses."""
        pairs, found = _VOIGT[self.grid.ndim], []
        for strain, stress in self._per_experiment([(s.strain, s.stress) for s in solutions]):
            squares = [(1 + (i != j)) * _in_cells(strain[i, j] ** 2, i, j) for i, j in pairs]
            strains = [(1 + (i != j)) * _in_cells(strain[i, j], i, j) for i, j in pairs]
            stresses = [_in_cells(stress[i, j], i, j) for i, j in pairs]
            if self.loading.thickness is not None:
                stresses = [each / self.loading.thickness for each in stresses]
            tensors = (jnp.stack(parts, -1).astype(jnp.float32) for parts in (strains, stresses))
            found.append((jnp.sqrt(sum(squares)), *tensors))
        return Fields(*map(jnp.stack, zip(*found))), [
            Guess(solution.displacement, solution.pressure) for solution in solutions
        ]

    def rescaled(self, point: Point) -> Unknowns | None:
        """With the stiffness under which the boundary gives forces of the size that was read."""
        loading = self.loading
        leads = np.array([each.leads for each in loading.readings], bool) & (loading.forces != 0)
        read, felt = loading.forces * leads, self.forces(point.prediction) * leads
        if not felt.any():
            return None
        factor = float(np.linalg.norm(read) / np.linalg.norm(felt))
        for (n, name, _), force, product in zip(loading.readings, read, factor * felt * read):
            if product < -0.2 * force**2:
                raise InputError(
                    f"{name} in experiment {n + 1} opposes the displacement. Check its sign: it "
                    f"is the force on the body, positive along +{name[1]}"
                )
        return self.parametrisation.scaled(point.unknowns, factor) if self.scalable else None

    def windowed(self, noise: Any) -> Self | None:
        window = self.window and self.window.widened(noise.subsets())
        return replace(self, window=window) if window else None

    def explain_failure(self, unknowns: Unknowns) -> NoReturn:
        """Solve each experiment alone and untraced, so that the solver raises its own error."""
        values = self._thickened(self.parametrisation.values(unknowns))
        make = partial(self.parametrisation.material, values)
        try:
            for batch in self.loading.batches:
                loads = self.loading.loads(batch, unknowns)
                for row, member in enumerate(batch.members):
                    load = jax.tree.map(lambda x, row=row: x[row : row + 1], loads)
                    self._run(replace(batch, members=(member,)), load, values, make, None, jm.solve)
        except ValueError as error:
            raise InputError(f"the boundary conditions cannot be met: {error}") from None
        except jm.SolveError as error:
            raise FitError(f"the first solve failed: {error}") from None
        super().explain_failure(unknowns)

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
        self,
        batch: Batch,
        load: list[Load],
        values: Values,
        make: Callable,
        start: Any,
        solve: Callable,
    ) -> _Run:
        # A body whose every side is moved cannot keep its volume: noise would leave no solution.
        sealed = batch.enclosed and self.law.plane != "stress"
        material, loading = make(tuning.ENCLOSED_LAM_OVER_MU if sealed else None), self.loading
        mu = jnp.broadcast_to(self.law.shear_modulus(values), self.grid.shape)

        def one(load: list[Load], points: Array, start: Any) -> _Run:
            arguments = self.shape | loading.arguments(batch, self.grid, load, mu)
            solution = solve(self.grid, material, guess=start, **arguments)
            forces = loading.reactions(batch, solution, load, mu, self.law.finite)
            return _Run(solution, self.measure(solution, points), *forces)

        each = load, jnp.stack([self.points[member] for member in batch.members]), start
        if len(batch.members) > 1:  # under a linear law, they share the solve's set-up
            return self.placement.mapped(one, each, together=self.law.linear)
        alone = one(*jax.tree.map(lambda x: x[0], each))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], alone)


def _in_cells(values: Any, i: int, j: int) -> Array:
    """A shear component lies on a cell's corners."""
    for axis in (i, j) if i != j else ():
        ends = [jax.lax.slice_in_dim(values, *e, axis=axis) for e in [(0, -1), (1, None)]]
        values = sum(ends) / 2
    return values
