"""The model's equations as one compiled function of a flat vector, and its sparse derivatives.

The vector holds the state (the unknowns of `jaxmac.Equations`), then the inputs (the moduli and the
measured sides). The program holds no solver, so it compiles quickly.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, vstack

import jaxmac as jm
from inverse.data.rigid import rigid_motions
from inverse.data.sides import AXES
from inverse.model.arrays import Unknowns
from inverse.model.prediction import Guess, Model
from inverse.solvers.colouring import Colouring, probed
from inverse.solvers.compiling import build, jit

_STEP = 1e-5  # in a constant's coordinate

Layout = tuple[tuple[Any, tuple[int, ...]], ...]
"""The name and the shape of each array in the vector."""


class Evaluation(NamedTuple):
    vector: np.ndarray
    residual: np.ndarray
    gauges: np.ndarray
    displacement: np.ndarray  # before any window
    strain: np.ndarray
    solutions: list[Guess]
    pullback: Callable  # of the residual and the gauges
    tangents: list[Callable]  # per batch


class Program:
    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self.model, cells = model, model.grid.shape
        inputs = model.inputs(unknowns)
        bare = _bare(model)
        states = jax.eval_shape(_states, bare, inputs)
        state = tuple(((b, name), x.shape) for b, s in enumerate(states) for name, x in s.items())
        self._layout = state, tuple((name, x.shape) for name, x in inputs.items())
        self.size = sum(math.prod(shape) for _, shape in state)

        with ThreadPoolExecutor() as pool:
            vector = np.r_[np.zeros(self.size), self.inputs(unknowns)]
            lowered = _evaluate.lower(bare, vector, np.array(1.0), self._layout)
            pool.submit(build, lowered)
            outputs, *_, pullback, tangents = lowered.out_info
            pool.submit(build, _product.lower(tangents, vector[: self.size], state))
            build(_pull.lower(pullback, outputs))
        self._rows = outputs.shape[0]

        grids = [np.indices(shape).reshape(len(shape), -1) for _, shape in state]
        sides, fields = (
            model.side_sites(),
            dict.fromkeys(model.moduli.fields, np.argwhere(np.ones(cells))),
        )
        others = [
            (sides | fields).get(n, np.zeros((x.size, len(cells)), int)) for n, x in inputs.items()
        ]
        self._sites = np.concatenate([g[1:].T for g in grids] + others)
        names = np.repeat([name for (_, name), _ in state], [g.shape[1] for g in grids])
        self.pressures, self.moves = names == "pressure", np.char.startswith(names, "u")
        self._is_side = np.repeat([name in sides for name in inputs], list(map(len, others)))
        self.motions = _motions(model, state, grids)

        # At rest, and in a uniform body, many entries of the derivatives vanish.
        cell = min(np.diff(x).min() for x in model.grid.nodes)
        sizes = np.r_[np.where(self.moves, cell, 1), np.where(self._is_side, cell / model.reach, 1)]
        vector[self.size :][self._is_side] = 0
        vector += 0.01 * sizes * np.random.default_rng(0).uniform(-1, 1, len(vector))
        self._example = self(model, vector, 0.0)
        rows, columns = self._sites[: self.size], self._sites[self.size :]
        self._stiffness = Colouring(partial(self._product, self._example), rows, rows)
        self._by_inputs = Colouring(partial(self._pulled_to_inputs, self._example), rows, columns)

    def inputs(self, unknowns: Unknowns) -> np.ndarray:
        return np.concatenate([unknowns[name].ravel() for name, _ in self._layout[1]])

    def named(self, inputs: np.ndarray) -> Unknowns:
        return _arrays(inputs, self._layout[1])

    def __call__(self, model: Model, vector: np.ndarray, level: float = 1.0) -> Evaluation:
        """`level` multiplies the prescribed loads."""
        *found, pullback, tangents = _evaluate(_bare(model), vector, np.array(level), self._layout)
        outputs, *others = jax.device_get(found)
        return Evaluation(vector, *np.split(outputs, [self.size]), *others, pullback, tangents)  # type: ignore

    def stiffness(self, at: Evaluation) -> csr_array:
        """The derivative of the residual by the state."""
        return self._stiffness.matrix(partial(self._product, at))

    def derivatives(self, model: Model, at: Evaluation) -> tuple[csr_array, csr_array]:
        """Of the residual by the inputs, and of the gauges by the whole vector."""
        # The last gauges are tractions at points. The others are sums, and take a probe each.
        sums = len(at.gauges) - len(model.blind_sites())
        rows = [csr_array(self._pulled(at, np.ones(1), self.size + k)[None]) for k in range(sums)]
        if sums < len(at.gauges):
            rows.append(self._blind.matrix(lambda seed: self._pulled(at, seed, self.size + sums)).T)
        gauges = vstack([csr_array((0, len(at.vector))), *rows], "csr")
        residual = self._by_inputs.matrix(partial(self._pulled_to_inputs, at)).T
        more = self._by_constants(model, at)
        return (residual + more[: self.size, self.size :]).tocsr(), gauges + more[self.size :]

    def interpolation(self, at: Evaluation) -> csr_array:
        """The derivative of the displacement, which is linear in the state and the sides."""
        linear = np.r_[np.ones(self.size, bool), self._is_side]
        read = np.flatnonzero(np.r_[self.moves, self._is_side])

        def product(seed: np.ndarray) -> np.ndarray:
            vector = np.where(linear, 0, at.vector)
            vector[read] = seed
            return self(self.model, vector, 0.0).displacement.ravel()

        points = np.repeat(self.model.point_sites(), self.model.grid.ndim, axis=0)
        found = probed(product, self._sites[read], points)
        return csr_array(
            (found.data, read[found.indices], found.indptr), (len(points), len(linear))
        )

    @cached_property
    def _blind(self) -> Colouring:
        sites = self.model.blind_sites()
        example = lambda seed: self._pulled(self._example, seed, self._rows - len(sites))
        return Colouring(example, sites, self._sites)

    def _product(self, at: Evaluation, change: np.ndarray) -> np.ndarray:
        return np.asarray(_product(at.tangents, change, self._layout[0]))

    def _pulled_to_inputs(self, at: Evaluation, seed: np.ndarray) -> np.ndarray:
        return self._pulled(at, seed, 0)[self.size :]

    def _pulled(self, at: Evaluation, seed: np.ndarray, start: int) -> np.ndarray:
        cotangent = np.zeros(self._rows)
        cotangent[start : start + len(seed)] = seed
        return np.asarray(_pull(at.pullback, cotangent))

    def _by_constants(self, model: Model, at: Evaluation) -> csr_array:
        """A constant acts everywhere, so no colour can hold it. Central differences are cheaper."""
        places, found = self.named(np.arange(self.size, len(at.vector))), []
        for name, modulus in model.moduli.fitted.items():
            for place in places[name] if modulus.constants else ():
                ends = np.clip(at.vector[place] + np.array([-_STEP, _STEP]), *modulus.bounds)
                here = np.arange(len(at.vector)) == place
                low, high = (self(model, np.where(here, end, at.vector)) for end in ends)
                change = np.r_[high.residual - low.residual, high.gauges - low.gauges]
                found.append(csr_array(change[:, None] / np.ptp(ends)) @ csr_array(here[None]))
        return sum(found, csr_array((self._rows, len(at.vector))))


def _bare(model: Model) -> Model:
    """The window reaches far. And one program serves every Poisson's ratio."""
    return replace(model, window=None, moduli=replace(model.moduli, static_nu=None))


def _arrays(vector: Any, layout: Layout) -> dict[Any, Any]:
    ends = np.cumsum([math.prod(shape) for _, shape in layout])
    parts = zip(layout, [0, *ends], ends)
    return {name: vector[start:end].reshape(shape) for (name, shape), start, end in parts}


def _motions(model: Model, state: Layout, grids: list[np.ndarray]) -> list[np.ndarray]:
    """Per experiment, the rigid motions as columns of the state."""
    nodes = [(x - x.mean()) / np.ptp(model.grid.nodes[0]) for x in model.grid.nodes]
    columns, members = [], []
    for ((batch, name), _), (row, *index) in zip(state, grids):
        i = AXES.find(name[1:]) if name[0] == "u" else None
        lines = [x if a == i or i is None else (x[1:] + x[:-1]) / 2 for a, x in enumerate(nodes)]
        motions = rigid_motions(np.stack([x[k] for x, k in zip(lines, index)], axis=-1))
        columns.append(0 * motions[:, 0] if i is None else motions[:, i])
        members.append(np.array(model.batches[batch].members)[row])
    stacked, member = np.concatenate(columns), np.concatenate(members)
    return [stacked * (member == n)[:, None] for n in np.unique(member)]


def _equations(state: Any, *problem: Any, **shape: Any) -> tuple[jm.Solution, tuple]:
    equations = jm.Equations(*problem, **shape)
    if state is None:
        return equations.solution(zeros := equations.zeros()), (zeros,)
    tangent = jm.Equations(*jax.lax.stop_gradient(problem), **shape).tangent(
        jax.lax.stop_gradient(state)
    )
    return equations.solution(state), (equations.residual(state), tangent)


def _states(model: Model, inputs: Unknowns) -> list[dict[str, Array]]:
    return [found[0] for found in model.observe(inputs, [None] * len(model.batches), _equations)[2]]


def _batches(vector: Array, state: Layout) -> list[dict[str, Array]]:
    batches: dict[int, dict[str, Array]] = {}
    for (batch, name), values in _arrays(vector, state).items():
        batches.setdefault(batch, {})[name] = values
    return list(batches.values())


def _flat(batches: Sequence[dict[str, Array]], state: Layout) -> Array:
    return jnp.concatenate([batches[batch][name].ravel() for (batch, name), _ in state])


@partial(jit, static_argnums=3)
def _evaluate(model: Model, vector: Array, level: Array, layout: tuple[Layout, Layout]) -> tuple:
    def outputs(vector: Array) -> tuple[Array, tuple]:
        arrays, states = _arrays(vector, layout[0] + layout[1]), _batches(vector, layout[0])
        inputs = {name: arrays[name] for name, _ in layout[1]}
        constants = [name for name, modulus in model.moduli.fitted.items() if modulus.constants]
        inputs |= {name: jax.lax.stop_gradient(inputs[name]) for name in constants}
        prediction, solutions, found = model.loaded(level).observe(inputs, states, _equations)
        residuals, tangents = zip(*found)
        others = prediction.displacement, *model.summary(solutions), list(tangents)
        return jnp.concatenate([_flat(residuals, layout[0]), prediction.gauges]), others

    values, pullback, (*others, tangents) = jax.vjp(outputs, vector, has_aux=True)
    return values, *others, pullback, tangents


@partial(jit, static_argnums=2)
def _product(tangents: list[Callable], change: Array, state: Layout) -> Array:
    each = jax.vmap(lambda tangent, change: tangent(change))
    return _flat(list(map(each, tangents, _batches(change, state))), state)


@jit
def _pull(pullback: Callable, cotangent: Array) -> Array:
    return pullback(cotangent)[0]
