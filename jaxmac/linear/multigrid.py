"""A geometric multigrid V-cycle for a stencil.

A level's coefficients are means of the finer level's, and the coarsest level is inverted.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmac.grid import Grid, contract, on_layer, seams_of
from jaxmac.linear.boxes import Boxes, Windows, refilled, with_ghosts, without_ghosts
from jaxmac.linear.coarsening import Evening, coarse_grids
from jaxmac.linear.operator import Operator, Stencil
from jaxmac.linear.transfer import averaging, blurred, interpolation

STEPS_PER_RATIO = 1.25
REACH = 0.9  # n smoothing steps damp the eigenvalues from (REACH / n)² to 1

Carry = tuple[Boxes, Boxes]  # the last iterate, with ghosts, and the next without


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

    def __init__(self, operator: Operator, held: Boxes, evening: Evening):
        """`held` marks the prescribed faces."""
        grid, axes, seams = operator.grid, range(operator.grid.ndim), seams_of(operator.grid)
        places = operator.stencil.places() + [(i,) for i in axes]
        held = tuple(with_ghosts(faces, seams) for faces in held)
        coefficients = operator.multigrid_coefficients()
        fields = [field.astype(jnp.float32) for field in (*coefficients, *held)]
        self.levels = []
        for coarse, ratio in coarse_grids(grid, evening):
            up = [_prolongation(operator, grid, coarse, i) for i in axes]
            down, steps = jax.tree.map(jnp.transpose, up), round(STEPS_PER_RATIO * ratio)
            self.levels.append(Level(*_smoother(operator, grid, fields), up, down, steps))
            means = [[averaging(grid, coarse, a, b) for b in (False, True)] for a in axes]
            wider = [[blurred(means[a][b], b) for b in (False, True)] for a in axes]
            kinds = [wider] * len(coefficients) + [means] * len(held)
            fields = [
                contract([kind[a][a in at] for a in axes], field)
                for kind, at, field in zip(kinds, places, fields)
            ]
            if seams:
                fields = [with_ghosts(without_ghosts(field), seams) for field in fields]
            grid = coarse
        fields = [field.astype(grid.nodes[0].dtype) for field in fields]
        self.coarsest = _inverse_factor(*_smoother(operator, grid, fields))

    def __call__(self, residual: Boxes) -> Boxes:
        return _cycle(self.levels, self.coarsest, tuple(r.astype(jnp.float32) for r in residual))


def masked_inverse(values: Array, mask: Array | bool = True) -> Array:
    return jnp.where(mask & (values > 0), 1 / values, 0)


def _prolongation(operator: Operator, fine: Grid, coarse: Grid, i: int) -> list[Array]:
    return [
        interpolation(fine, coarse, a, a == i, [(a, end, i) in operator.grips for end in (0, 1)])
        for a in range(fine.ndim)
    ]


def _smoother(operator: Operator, grid: Grid, fields: list[Array]) -> tuple[Stencil, Boxes]:
    """A coarse face is held if any of the fine faces that it covers is."""
    stencil, held = operator.stencil.on(grid, fields[: -grid.ndim]), fields[-grid.ndim :]
    free = [without_ghosts(share) < 1e-3 for share in held]
    for axis in seams_of(grid):
        free = [faces & ~on_layer(faces.shape, axis, 1) for faces in free]
    return stencil, tuple(map(masked_inverse, stencil.bound(), free))


@jax.jit
def _cycle(levels: list[Level], coarsest: Array, b: Boxes) -> Boxes:
    if not levels:
        flat, unravel = ravel_pytree(b)
        modes = jnp.dot(coarsest, flat.astype(coarsest.dtype), precision="highest")
        return unravel(jnp.dot(modes, coarsest, precision="highest").astype(flat.dtype))
    level, seams = levels[0], levels[0].stencil.seams

    def smooth(carry: Carry, weight: Array) -> tuple[Carry, None]:
        """One step of Jacobi's method; for a negative weight, the residual instead."""
        ghosted = tuple(refilled(old, new, seams) for old, new in zip(*carry))
        forces = level.stencil.forces(list(map(Windows, ghosted)))

        def result(x: Array, jacobi: Array, residual: Array) -> Array:
            step = weight * jacobi
            stepped = without_ghosts(x) + step * residual
            return jnp.where(weight < 0, jnp.where(step < 0, residual, 0), stepped)

        residual = map(jnp.subtract, b, forces)
        return (ghosted, tuple(map(result, ghosted, level.jacobi, residual))), None

    def corrected(ghosted: Boxes, residual: Boxes) -> Boxes:
        error = _cycle(levels[1:], coarsest, tuple(map(contract, level.restriction, residual)))
        parts = zip(ghosted, level.jacobi, map(contract, level.prolongation, error))
        return tuple(without_ghosts(x) + jnp.where(jacobi > 0, c, 0) for x, jacobi, c in parts)

    def half(carry: Carry, weights: Array) -> tuple[Carry, None]:
        carry, _ = jax.lax.scan(smooth, carry, weights)
        return (carry[0], jax.lax.cond(weights[-1] < 0, corrected, lambda _, x: x, *carry)), None

    # Both halves of the V share one loop, which is compiled once. The way down starts from zero,
    # so its first step needs no stencil, which leaves room for the residual at its end.
    first, *others = weights = _chebyshev_weights(level.steps)
    ghosted = tuple(with_ghosts(jnp.zeros_like(bi), ()) for bi in b)
    x = tuple(first * jacobi * bi for jacobi, bi in zip(level.jacobi, b))
    (_, x), _ = jax.lax.scan(half, (ghosted, x), jnp.array([[*others, -1], weights], jnp.float32))
    return x


def _chebyshev_weights(steps: int) -> list[float]:
    """Jacobi weights whose product is a Chebyshev polynomial.

    Each root is the one farthest from those before it, or round-off would grow on the way.
    """
    low, angles = (REACH / steps) ** 2, (math.pi * (k + 0.5) / (2 * steps) for k in range(steps))
    roots = [low + (1 - low) * math.sin(angle) ** 2 for angle in angles]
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

    @jax.vmap
    def apply(u: Array) -> Array:
        return ravel_pytree(stencil.forces(list(map(stencil.windows, unravel(u)))))[0]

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
