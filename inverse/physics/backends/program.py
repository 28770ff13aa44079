"""The equations as one compiled function of a flat vector, and its sparse derivatives.

The vector holds the state (the unknowns of `jaxmac.Equations`), then the inputs (the parameters and
the boundary's motion). The program holds no solver, so it compiles quickly.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, vstack

import jaxmac as jm
from inverse.data.rigid import rigid_motions
from inverse.data.sides import AXES
from inverse.physics.backends.colouring import Colouring, probed
from inverse.physics.backends.compiling import build, jit, quick_jit
from inverse.physics.forward import Fields, Forward, Guess
from inverse.physics.loading import Motion
from inverse.physics.unknowns import Unknowns

_STEP = 1e-5  # in a constant's coordinate
_BRIEF = 140**2  # cells, up to which a linear law's programs run for less long than they compile

Layout = tuple[tuple[Any, tuple[int, ...]], ...]
"""The name and the shape of each array in the vector."""


class Evaluation(NamedTuple):
    vector: np.ndarray
    residual: np.ndarray
    constraints: np.ndarray
    displacement: np.ndarray  # before any window
    fields: Fields
    solutions: list[Guess]
    pullback: Callable  # of the residual and the constraints
    tangents: list[Callable]  # per batch


class Program:
    def __init__(self, forward: Forward, boundary: dict[str, Motion], unknowns: Unknowns) -> None:
        self.window, self.finite, cells = forward.window, forward.law.finite, forward.grid.shape
        parametrisation = forward.parametrisation
        inputs = {name: unknowns[name] for name in (*parametrisation.fitted, *boundary)}
        self._run = run = _compiled(optimised=self.finite or math.prod(cells) > _BRIEF)
        self._forward = bare = _bare(forward)
        states = jax.eval_shape(_states, bare, inputs)
        state = tuple(((b, name), x.shape) for b, s in enumerate(states) for name, x in s.items())
        self._layout = state, tuple((name, x.shape) for name, x in inputs.items())
        self.size = sum(math.prod(shape) for _, shape in state)

        with ThreadPoolExecutor() as pool:
            vector = np.r_[np.zeros(self.size), self.inputs(unknowns)]
            lowered = run.evaluate.lower(bare, vector, np.array(1.0), self._layout)
            pool.submit(build, lowered)
            outputs, *_, pullback, tangents = lowered.out_info
            pool.submit(build, run.product.lower(tangents, vector[: self.size], state))
            build(run.vjp.lower(pullback, outputs))
        self._rows = outputs.shape[0]

        grids = [np.indices(shape).reshape(len(shape), -1) for _, shape in state]
        sites = {name: motion.sites.reshape(-1, len(cells)) for name, motion in boundary.items()}
        sites |= dict.fromkeys(parametrisation.fields, np.argwhere(np.ones(cells)))
        others = [sites.get(n, np.zeros((x.size, len(cells)), int)) for n, x in inputs.items()]
        self._traction_sites = forward.loading.traction_sites(cells)
        self._sites = np.concatenate([g[1:].T for g in grids] + others)
        names = np.repeat([name for (_, name), _ in state], [g.shape[1] for g in grids])
        self.pressures, self.moves = names == "pressure", np.char.startswith(names, "u")
        self._is_side = np.repeat([name in boundary for name in inputs], list(map(len, others)))
        batches = [np.array(forward.loading.batches[b].members) for (b, _), _ in state]
        members = np.concatenate([batch[g[0]] for batch, g in zip(batches, grids)])
        motions = _motions(forward.grid, state, grids)
        self.motions = [motions * (members == n)[:, None] for n in np.unique(members)]

        # At rest, and in a uniform body, many entries of the derivatives vanish.
        cell, self.reach = min(np.diff(x).min() for x in forward.grid.nodes), forward.loading.reach
        sizes = np.r_[np.where(self.moves, cell, 1), np.where(self._is_side, cell / self.reach, 1)]
        vector[self.size :][self._is_side] = 0
        vector += 0.01 * sizes * np.random.default_rng(0).uniform(-1, 1, len(vector))
        self._example = self(vector, 0.0)
        rows, columns = self._sites[: self.size], self._sites[self.size :]
        # Experiments do not act on each other, so they can share colours, as if side by side.
        apart = rows + np.outer(members, np.eye(len(cells), dtype=int)[0]) * (cells[0] + 1)
        self._stiffness = Colouring(partial(self._product, self._example), apart, apart)
        self._by_inputs = Colouring(partial(self._pulled_to_inputs, self._example), rows, columns)

    def inputs(self, unknowns: Unknowns) -> np.ndarray:
        return np.concatenate([unknowns[name].ravel() for name, _ in self._layout[1]])

    def named(self, inputs: np.ndarray) -> Unknowns:
        return _arrays(inputs, self._layout[1])

    def __call__(self, vector: np.ndarray, level: float = 1.0) -> Evaluation:
        """`level` multiplies the prescribed loads."""
        given = self._forward, vector, np.array(level), self._layout
        *found, pullback, tangents = self._run.evaluate(*given)
        outputs, *others = jax.device_get(found)
        return Evaluation(vector, *np.split(outputs, [self.size]), *others, pullback, tangents)  # type: ignore

    def stiffness(self, at: Evaluation) -> csr_array:
        """The derivative of the residual by the state."""
        return self._stiffness.matrix(partial(self._product, at))

    def derivatives(self, at: Evaluation) -> tuple[csr_array, csr_array]:
        """Of the residual by the inputs, and of the constraints by the whole vector."""
        # The last constraints are tractions at points. The others are sums, and take a probe each.
        sums = len(at.constraints) - len(self._traction_sites)
        rows = [csr_array(self._pulled(at, np.ones(1), self.size + k)[None]) for k in range(sums)]
        if sums < len(at.constraints):
            rows.append(
                self._tractions.matrix(lambda seed: self._pulled(at, seed, self.size + sums)).T
            )
        constraints = vstack([csr_array((0, len(at.vector))), *rows], "csr")
        residual = self._by_inputs.matrix(partial(self._pulled_to_inputs, at)).T
        more = self._by_constants(at)
        return (residual + more[: self.size, self.size :]).tocsr(), constraints + more[self.size :]

    def interpolation(self, at: Evaluation) -> csr_array:
        """The derivative of the displacement, which is linear in the state and the sides."""
        linear = np.r_[np.ones(self.size, bool), self._is_side]
        read = np.flatnonzero(np.r_[self.moves, self._is_side])

        def product(seed: np.ndarray) -> np.ndarray:
            vector = np.where(linear, 0, at.vector)
            vector[read] = seed
            return self(vector, 0.0).displacement.ravel()

        nodes, places = self._forward.grid.nodes, np.concatenate(self._forward.points)
        cells = np.stack([np.searchsorted(x[1:-1], p) for x, p in zip(nodes, places.T)], axis=1)
        points = np.repeat(cells, len(nodes), axis=0)
        found = probed(product, self._sites[read], points)
        return csr_array(
            (found.data, read[found.indices], found.indptr), (len(points), len(linear))
        )

    @cached_property
    def _tractions(self) -> Colouring:
        sites = self._traction_sites
        example = lambda seed: self._pulled(self._example, seed, self._rows - len(sites))
        return Colouring(example, sites, self._sites)

    def _product(self, at: Evaluation, change: np.ndarray) -> np.ndarray:
        return np.asarray(self._run.product(at.tangents, change, self._layout[0]))

    def _pulled_to_inputs(self, at: Evaluation, seed: np.ndarray) -> np.ndarray:
        return self._pulled(at, seed, 0)[self.size :]

    def _pulled(self, at: Evaluation, seed: np.ndarray, start: int) -> np.ndarray:
        cotangent = np.zeros(self._rows)
        cotangent[start : start + len(seed)] = seed
        return np.asarray(self._run.vjp(at.pullback, cotangent))

    def _by_constants(self, at: Evaluation) -> csr_array:
        """A constant acts everywhere, so no colour can hold it. Central differences are cheaper."""
        places, found = self.named(np.arange(self.size, len(at.vector))), []
        for name, part in self._forward.parametrisation.constants.items():
            for place in places[name]:
                ends = np.clip(
                    at.vector[place] + np.array([-_STEP, _STEP]), *part.coordinate.bounds
                )
                here = np.arange(len(at.vector)) == place
                low, high = (self(np.where(here, end, at.vector)) for end in ends)
                change = np.r_[high.residual - low.residual, high.constraints - low.constraints]
                found.append(csr_array(change[:, None] / np.ptp(ends)) @ csr_array(here[None]))
        return sum(found, csr_array((self._rows, len(at.vector))))


class _Compiled(NamedTuple):
    evaluate: Any
    product: Any
    vjp: Any


@cache
def _compiled(optimised: bool) -> _Compiled:
    wrap = jit if optimised else quick_jit
    return _Compiled(
        wrap(_evaluate, static_argnums=3), wrap(_product, static_argnums=2), wrap(_vjp)
    )


def _bare(forward: Forward) -> Forward:
    """The window reaches far. And one program serves every Poisson's ratio."""
    parametrisation = replace(forward.parametrisation, fixed=())
    return replace(forward, window=None, parametrisation=parametrisation)


def _arrays(vector: Any, layout: Layout) -> dict[Any, Any]:
    ends = list(accumulate(math.prod(shape) for _, shape in layout))
    parts = zip(layout, [0, *ends], ends)
    return {name: vector[start:end].reshape(shape) for (name, shape), start, end in parts}


def _motions(grid: jm.Grid, state: Layout, grids: list[np.ndarray]) -> np.ndarray:
    """The rigid motions, as columns of the state."""
    nodes, columns = [(x - x.mean()) / np.ptp(grid.nodes[0]) for x in grid.nodes], []
    for ((_, name), _), (_, *index) in zip(state, grids):
        i = AXES.find(name[1:]) if name[0] == "u" else None
        lines = [x if a == i or i is None else (x[1:] + x[:-1]) / 2 for a, x in enumerate(nodes)]
        motions = rigid_motions(np.stack([x[k] for x, k in zip(lines, index)], axis=-1))
        columns.append(0 * motions[:, 0] if i is None else motions[:, i])
    return np.concatenate(columns)


def _equations(state: Any, *body: Any, **loads: Any) -> tuple[jm.Solution, tuple]:
    equations = jm.Equations(*body, **loads)
    if state is None:
        return equations.solution(zeros := equations.zeros()), (zeros,)
    body, loads, held = jax.lax.stop_gradient((body, loads, state))
    tangent = jm.Equations(*body, **loads).tangent(held)
    return equations.solution(state), (equations.residual(state), tangent)


def _states(forward: Forward, inputs: Unknowns) -> list[dict[str, Array]]:
    return [
        found[0]
        for found in forward.observe(inputs, [None] * len(forward.loading.batches), _equations)[2]
    ]


def _batches(vector: Array, state: Layout) -> list[dict[str, Array]]:
    batches: dict[int, dict[str, Array]] = {}
    for (batch, name), values in _arrays(vector, state).items():
        batches.setdefault(batch, {})[name] = values
    return list(batches.values())


def _flat(batches: Sequence[dict[str, Array]], state: Layout) -> Array:
    return jnp.concatenate([batches[batch][name].ravel() for (batch, name), _ in state])


def _evaluate(
    forward: Forward, vector: Array, level: Array, layout: tuple[Layout, Layout]
) -> tuple:
    def outputs(vector: Array) -> tuple[Array, tuple]:
        arrays, states = _arrays(vector, layout[0] + layout[1]), _batches(vector, layout[0])
        inputs = {name: arrays[name] for name, _ in layout[1]}
        inputs |= {n: jax.lax.stop_gradient(inputs[n]) for n in forward.parametrisation.constants}
        loaded = replace(forward, loading=replace(forward.loading, level=level))
        prediction, solutions, found = loaded.observe(inputs, states, _equations)
        residuals, tangents = zip(*found)
        others = prediction.displacement, *forward.summary(solutions), list(tangents)
        return jnp.concatenate([_flat(residuals, layout[0]), prediction.constraints]), others

    values, pullback, (*others, tangents) = jax.vjp(outputs, vector, has_aux=True)
    return values, *others, pullback, tangents


def _product(tangents: list[Callable], change: Array, state: Layout) -> Array:
    each = jax.vmap(lambda tangent, change: tangent(change))
    return _flat(list(map(each, tangents, _batches(change, state))), state)


def _vjp(pullback: Callable, cotangent: Array) -> Array:
    return pullback(cotangent)[0]
