"""A geometric multigrid V-cycle for the displacement.

Levels are few and far apart, because each one costs compilation time. A coarse grid need not be
nested in the finer one, so any cell counts will do. Levels are joined by one small dense matrix
per axis, and the coarse moduli are means of the fine ones.
"""

import math
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmac.grid import Grid, Place, Vector, contract, layer, on_layer, spacing, volumes
from jaxmac.operators import Pair
from jaxmac.stencil import Stencil, with_ghosts, without_ghosts

COARSEST_CELLS = int(os.environ.get("CC", 64))
LARGEST_RATIO = float(os.environ.get("RATIO", 4))
SMOOTHING_STEPS = int(os.environ.get("STEPS", 4))
AVG = os.environ.get("AVG", "box")


class Block(eqx.Module):
    """The displacement's stiffness on one grid. μ is zero on shear points that carry no stress."""

    grid: Grid
    lam: Array
    mu: Array
    shear_mu: dict[Pair, Array]
    free: Vector

    def stencil(self) -> Stencil:
        return Stencil(self.grid, self.lam, self.mu, self.shear_mu)


class Level(eqx.Module):
    stencil: Stencil
    jacobi: Vector  # zero on faces that are not free
    prolongation: tuple[Vector, ...]  # per component and axis, from the next coarser level


class Multigrid(eqx.Module):
    """An approximate inverse of a block. It is symmetric and positive, and runs in float32."""

    levels: list[Level]
    coarsest: Array  # F, where F Fᵀ is the pseudo-inverse of the coarsest block

    def __init__(self, block: Block):
        self.levels = []
        for shape in coarse_shapes(block.grid.shape):
            stencil = block.stencil()
            jacobi = tuple(map(masked_inverse, stencil.bound(), block.free))
            block, prolongation = _coarsen(block, shape)
            level = Level(stencil, jacobi, prolongation)
            self.levels.append(jax.tree.map(lambda leaf: leaf.astype(jnp.float32), level))
        self.coarsest = _inverse_factor(block)

    def __call__(self, residual: Vector) -> Vector:
        return _cycle(self.levels, self.coarsest, tuple(r.astype(jnp.float32) for r in residual))


def masked_inverse(values: Array, mask: Array) -> Array:
    return jnp.where(mask & (values > 0), 1 / values, 0)


def coarse_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The cell counts of the coarser levels. Two cells stay across a thin body, for it to bend."""

    def shrunk(ratio: float) -> tuple[int, ...]:
        return tuple(max(round(n / ratio), min(n, 2)) for n in shape)

    total = 1.0
    while math.prod(shrunk(total)) > COARSEST_CELLS:
        total *= 2 ** (1 / 16)
    count = math.ceil(math.log(total, LARGEST_RATIO) - 1e-6)
    return [shrunk(total ** ((k + 1) / count)) for k in range(count)]


@jax.jit
def _cycle(levels: list[Level], coarsest: Array, b: Vector) -> Vector:
    if not levels:
        flat, unravel = ravel_pytree(b)
        inner = jnp.dot(flat.astype(coarsest.dtype), coarsest, precision="highest")
        return unravel(jnp.dot(coarsest, inner, precision="highest").astype(flat.dtype))
    level = levels[0]
    weights = _chebyshev_weights(SMOOTHING_STEPS)

    def corrected(r: Vector) -> Vector:
        coarse = tuple(
            contract([p.T for p in ps], jnp.where(jacobi > 0, ri, 0))
            for ps, jacobi, ri in zip(level.prolongation, level.jacobi, r)
        )
        return tuple(
            jnp.where(jacobi > 0, contract(ps, e, reverse=True), 0)
            for ps, jacobi, e in zip(
                level.prolongation, level.jacobi, _cycle(levels[1:], coarsest, coarse)
            )
        )

    def step(x: Vector, weight: Array) -> tuple[Vector, None]:
        r = tuple(map(jnp.subtract, b, level.stencil.forces(x)))
        smoothed = lambda r: tuple(weight * jacobi * ri for jacobi, ri in zip(level.jacobi, r))
        change = jax.lax.cond(weight == 0, corrected, smoothed, r)
        return tuple(xi + with_ghosts(c) for xi, c in zip(x, change)), None

    x = tuple(with_ghosts(weights[0] * jacobi * bi) for jacobi, bi in zip(level.jacobi, b))
    x, _ = jax.lax.scan(
        step, x, np.concatenate([weights[1:], np.zeros(1, np.float32), weights[::-1]])
    )
    return tuple(map(without_ghosts, x))


def _chebyshev_weights(steps: int) -> np.ndarray:
    """Jacobi weights whose product is the Chebyshev polynomial of the fourth kind on (0, 1]."""
    roots = np.sin(np.pi * np.arange(1, steps + 1) / (2 * steps + 1)) ** 2
    return (1 / roots).astype(np.float32)


def _coarsen(fine: Block, shape: tuple[int, ...]) -> tuple[Block, tuple[Vector, ...]]:
    """The block on a grid of the given shape, and the interpolation back from it."""
    axes = range(len(shape))
    grid = Grid(*(_subsampled(x, n) for x, n in zip(fine.grid.nodes, shape)))

    def mean(field: Array, place: Place) -> Array:
        return contract(
            [_means(fine.grid.nodes[a], grid.nodes[a], a in place) for a in axes], field
        )

    def is_held(i: int, j: int, end: int) -> Array:
        """Whether most of a side holds the component along it."""
        wall = layer(fine.shear_mu[min(i, j), max(i, j)], j, end)
        return 2 * jnp.sum(wall > 0) >= jnp.maximum(jnp.sum(layer(fine.mu, j, end) > 0), 1)

    def free(i: int) -> Array:
        result = jnp.ones([n + (a == i) for a, n in enumerate(shape)], bool)
        means = [
            jnp.ones((1, 1), fine.mu.dtype)
            if a == i
            else _means(fine.grid.nodes[a], grid.nodes[a], False)
            for a in axes
        ]
        for end in (0, 1):
            held = ~layer(fine.free[i], i, end) & (layer(fine.mu, i, end) > 0)
            result &= ~(
                on_layer(result.shape, i, end)
                & (contract(means, held.astype(fine.mu.dtype)) > 1e-3)
            )
        return result

    def shear(pair: Pair) -> Array:
        return mean(fine.shear_mu[pair], pair)

    prolongation = tuple(
        tuple(
            _interpolation(grid.nodes[a], fine.grid.nodes[a])
            if a == i
            else _centre_interpolation(
                grid.nodes[a], fine.grid.centres[a], is_held(i, a, 0), is_held(i, a, 1)
            )
            for a in axes
        )
        for i in axes
    )
    shear_mu = {pair: shear(pair) for pair in fine.shear_mu}
    return Block(
        grid, mean(fine.lam, ()), mean(fine.mu, ()), shear_mu, tuple(map(free, axes))
    ), prolongation


def _subsampled(nodes: Array, cells: int) -> Array:
    position = np.linspace(0, nodes.size - 1, cells + 1)
    weights = np.maximum(1 - abs(position[:, None] - np.arange(nodes.size)), 0)
    return jnp.dot(weights.astype(nodes.dtype), nodes, precision="highest")


def _means(fine: Array, coarse: Array, on_nodes: bool) -> Array:
    """The matrix that averages over each coarse cell, or over the span around each coarse node.

    End nodes map to end nodes alone, because they tell whether the side is held.
    """
    if not on_nodes:
        return _overlaps(fine, coarse)
    if fine.size < 3:
        return jnp.eye(2, dtype=fine.dtype)
    inner = _overlaps((fine[1:] + fine[:-1]) / 2, (coarse[1:] + coarse[:-1]) / 2)
    return jnp.pad(inner, 1).at[0, 0].set(1).at[-1, -1].set(1)


def _overlaps(fine: Array, coarse: Array) -> Array:
    upper = jnp.minimum(coarse[1:, None], fine[None, 1:])
    lower = jnp.maximum(coarse[:-1, None], fine[None, :-1])
    return jnp.maximum(upper - lower, 0) / (coarse[1:] - coarse[:-1])[:, None]


def _interpolation(knots: Array, points: Array) -> Array:
    """The matrix that interpolates linearly between knots, and extrapolates beyond them."""
    if knots.size == 1:
        return jnp.ones((points.size, 1), points.dtype)
    ramp = (points[:, None] - knots[None, :-1]) / (knots[1:] - knots[:-1])[None]
    segment = np.arange(knots.size - 1)[None]
    low = np.where(segment == 0, -np.inf, 0).astype(ramp.dtype)
    high = np.where(segment == knots.size - 2, np.inf, 1).astype(ramp.dtype)
    ramp = jnp.clip(ramp, low, high)
    return jnp.pad(ramp, ((0, 0), (1, 0)), constant_values=1) - jnp.pad(ramp, ((0, 0), (0, 1)))


def _centre_interpolation(
    nodes: Array, points: Array, lower_held: Array, upper_held: Array
) -> Array:
    """Falls to zero at a held side. At a free one it extrapolates, which keeps rotations rigid."""
    centres = (nodes[1:] + nodes[:-1]) / 2
    to_zero = _interpolation(jnp.concatenate([nodes[:1], centres, nodes[-1:]]), points)[:, 1:-1]
    held = jnp.where(points < centres[0], lower_held, upper_held)
    return jnp.where(held[:, None], to_zero, _interpolation(centres, points))


def _inverse_factor(block: Block) -> Array:
    """Leaves out the null space: free rigid motions, and faces in empty space."""
    stencil = block.stencil()
    scale, unravel = ravel_pytree(tuple(map(masked_inverse, stencil.bound(), block.free)))
    scale = jnp.sqrt(scale)

    def column(flat: Array) -> Array:
        return scale * ravel_pytree(stencil.forces(tuple(map(with_ghosts, unravel(flat)))))[0]

    values, vectors = jnp.linalg.eigh(jax.vmap(column)(jnp.diag(scale)), symmetrize_input=False)
    kept = values > 30 * jnp.finfo(values.dtype).eps
    return scale[:, None] * vectors * jnp.sqrt(masked_inverse(values, kept))[None]
