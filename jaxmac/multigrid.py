"""A geometric multigrid V-cycle for the displacement.

Levels are few and far apart, because each one costs compilation time. Their moduli are means of
the finer level's, and the coarsest level is inverted.
"""

import math
from collections.abc import Sequence, Set

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmac.grid import contract
from jaxmac.problem import WallKey
from jaxmac.stencil import (
    Boxes,
    Stencil,
    Windows,
    modulus_places,
    windows,
    with_ghosts,
    without_ghosts,
)
from jaxmac.transfer import averaging, coarse_nodes, interpolation

COARSEST_UNKNOWNS = 200
FIRST_RATIO = 4  # of cell counts, per axis, between the two finest levels
LARGEST_RATIO = 16  # between cheaper levels, which make up for it with more smoothing
STEPS_PER_RATIO = 1.25

Carry = tuple[Boxes, Boxes]  # the iterate, with ghosts, and a change not yet made to it


class Level(eqx.Module):
    stencil: Stencil
    jacobi: Boxes  # zero on faces that are not free
    prolongation: list[list[Array]]  # per component and axis, from the next coarser level
    restriction: list[list[Array]]
    steps: int = eqx.field(static=True)


class Multigrid(eqx.Module):
    """An approximate inverse of a stencil. It is symmetric and positive, and runs in float32."""

    levels: list[Level]
    coarsest: Array  # F, where Fᵀ F inverts the coarsest stencil

    def __init__(self, nodes: Sequence[Array], moduli: Boxes, held: Boxes, grips: Set[WallKey]):
        """`held` marks the prescribed faces, and `grips` the sides that are held whole."""
        axes, dtype = range(len(nodes)), moduli[0].dtype
        places = modulus_places(len(nodes)) + [(i,) for i in axes]
        fields = [field.astype(jnp.float32) for field in (*moduli, *map(with_ghosts, held))]
        self.levels = []
        for shape in coarse_shapes(tuple(x.size - 1 for x in nodes)):
            coarse = list(map(coarse_nodes, nodes, shape))
            self.levels.append(_level(nodes, coarse, fields, grips))
            means = [
                [averaging(x.size - 1, n, b) for b in (False, True)] for x, n in zip(nodes, shape)
            ]
            fields = [
                contract([means[a][a in at] for a in axes], f) for at, f in zip(places, fields)
            ]
            nodes = coarse
        self.coarsest = _inverse_factor(
            *_smoother(nodes, [field.astype(dtype) for field in fields])
        )

    def __call__(self, residual: Boxes) -> Boxes:
        return _cycle(self.levels, self.coarsest, tuple(r.astype(jnp.float32) for r in residual))


def coarse_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The cell counts of the coarser levels. Two cells stay across a thin body, for it to bend."""

    def shrunk(ratio: float) -> tuple[int, ...]:
        return tuple(max(round(n / ratio), min(n, 2)) for n in shape)

    total = 1.0
    while len(shape) * math.prod(n + 1 for n in shrunk(total)) > COARSEST_UNKNOWNS:
        total *= 2 ** (1 / 16)
    if total <= 2 * FIRST_RATIO:
        return [shrunk(total)] if total > 1 else []
    count = math.ceil(math.log(total / FIRST_RATIO, LARGEST_RATIO))
    return [shrunk(ratio) for ratio in np.geomspace(FIRST_RATIO, total, count + 1).tolist()]


def masked_inverse(values: Array, mask: Array | bool = True) -> Array:
    return jnp.where(mask & (values > 0), 1 / values, 0)


def _level(
    nodes: Sequence[Array], coarse: Sequence[Array], fields: list[Array], grips: Set[WallKey]
) -> Level:
    axes = range(len(nodes))
    up = [
        [
            interpolation(nodes[a], coarse[a], a == i, [(a, e, i) in grips for e in (0, 1)])
            for a in axes
        ]
        for i in axes
    ]
    ratio = max((x.size - 1) / (y.size - 1) for x, y in zip(nodes, coarse))
    steps = round(STEPS_PER_RATIO * max(ratio, FIRST_RATIO))
    return Level(*_smoother(nodes, fields), up, jax.tree.map(jnp.transpose, up), steps)


def _smoother(nodes: Sequence[Array], fields: list[Array]) -> tuple[Stencil, Boxes]:
    """A coarse face is held if any of the fine faces that it covers is."""
    stencil, held = Stencil(nodes, fields[: -len(nodes)]), fields[-len(nodes) :]
    free = [without_ghosts(share) < 1e-3 for share in held]
    return stencil, tuple(map(masked_inverse, stencil.bound(), free))


@jax.jit
def _cycle(levels: list[Level], coarsest: Array, b: Boxes) -> Boxes:
    if not levels:
        flat, unravel = ravel_pytree(b)
        modes = jnp.dot(coarsest, flat.astype(coarsest.dtype), precision="highest")
        return unravel(jnp.dot(modes, coarsest, precision="highest").astype(flat.dtype))
    level = levels[0]

    def smooth(carry: Carry, weight: Array) -> tuple[Carry, None]:
        """Makes a change and finds the next; for a weight of zero, the residual instead."""
        x = tuple(xi + with_ghosts(change) for xi, change in zip(*carry))
        forces = level.stencil.forces(list(map(Windows, x)))
        steps = [jnp.where(weight == 0, 1, weight) * jacobi for jacobi in level.jacobi]
        factors = [jnp.where(weight == 0, jnp.sign(step), step) for step in steps]
        return (x, tuple(f * (bi - force) for f, bi, force in zip(factors, b, forces))), None

    def correction(residual: Boxes) -> Boxes:
        error = _cycle(levels[1:], coarsest, tuple(map(contract, level.restriction, residual)))
        change = map(contract, level.prolongation, error)
        return tuple(jnp.where(jacobi > 0, c, 0) for jacobi, c in zip(level.jacobi, change))

    def half(carry: Carry, weights: Array) -> tuple[Carry, None]:
        (x, last), _ = jax.lax.scan(smooth, carry, weights)
        return (x, jax.lax.cond(weights[-1] == 0, correction, lambda change: change, last)), None

    # Both halves of the V share one loop, which is compiled once. The way down starts from zero,
    # so its first change needs no stencil, which leaves room for the residual at its end.
    first, *others = weights = _chebyshev_weights(level.steps)
    x = tuple(with_ghosts(jnp.zeros_like(bi)) for bi in b)
    change = tuple(first * jacobi * bi for jacobi, bi in zip(level.jacobi, b))
    (x, change), _ = jax.lax.scan(
        half, (x, change), jnp.array([[*others, 0], weights], jnp.float32)
    )
    return tuple(without_ghosts(xi) + c for xi, c in zip(x, change))


def _chebyshev_weights(steps: int) -> list[float]:
    """Jacobi weights whose product is the Chebyshev polynomial of the fourth kind on (0, 1].

    Each root is the one farthest from those before it, or round-off would grow on the way.
    """
    roots = [math.sin(math.pi * k / (2 * steps + 1)) ** 2 for k in range(1, steps + 1)]
    ordered = [roots.pop()]
    while roots:
        roots.sort(key=lambda root: math.prod(abs(root - other) for other in ordered))
        ordered.append(roots.pop())
    return [1 / root for root in ordered]


def _inverse_factor(stencil: Stencil, jacobi: Boxes) -> Array:
    """Cholesky's method with pivoting, which leaves out the null space of free rigid motions.

    LAPACK's threads would compete with XLA's, and take several times as long.
    """
    scale, unravel = ravel_pytree(jacobi)
    size, basis = scale.size, jnp.diag(jnp.sqrt(scale))
    apply = jax.vmap(lambda u: ravel_pytree(stencil.forces(list(map(windows, unravel(u)))))[0])
    matrix = jnp.dot(apply(basis), basis, precision="highest")
    # What turns the matrix into its factor turns the basis beside it into the inverse factor.
    rows = jnp.concatenate([matrix, basis], axis=1)

    def eliminate(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, diagonal = carry
        k = jnp.argmax(diagonal)
        row = rows[k] - jnp.dot(factor[:, k], factor, precision="highest")
        row = jnp.where(diagonal[k] > size * jnp.finfo(row.dtype).eps, row / diagonal[k] ** 0.5, 0)
        return jax.lax.dynamic_update_index_in_dim(factor, row, step, 0), diagonal - row[:size] ** 2

    return jax.lax.fori_loop(0, size, eliminate, (jnp.zeros_like(rows), jnp.diag(matrix)))[0][
        :, size:
    ]
