"""What a solve returns."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import (
    Grid,
    SymmetricTensor,
    Vector,
    as_float,
    is_traced,
    parse_side,
    standard_promotion,
)
from jaxmac.scheme.choice import Kept
from jaxmac.scheme.interpolation import Probe
from jaxmac.scheme.reactions import Reactions


class Solution(eqx.Module):
    """The fields of a solved problem. They are zero in empty space, and NaN if the solve failed.

    After a solve with `frequency` they are complex amplitudes.
    """

    grid: Grid
    displacement: Vector
    """Component i on the faces normal to axis i, boundary included: (nx + 1, ny) for i = 0."""
    strain: SymmetricTensor
    """The total strain, on the points of the stress; see `strain_measure`."""
    stress: SymmetricTensor
    """Cauchy's. [i, i] per cell; [i, j] on the nodes of axes i and j: (nx + 1, ny + 1) in 2D."""
    pressure: Array
    """Per cell, the p of σ = 2μ ε − p I. For λ = inf it is the pressure of a Stokes flow.

    At finite strain it is −λ ln J, or −K (J − 1) for a `bulk` modulus outside plane stress. Other
    laws take the λ of the nearest isotropic material.
    """
    converged: Array
    """Whether the solve succeeded. It can be false only with `throw=False`."""
    residual: Array
    """The true residual relative to the load, each equation scaled by its stiffness^(−1/2)."""
    _reactions: Reactions
    _finite: bool = eqx.field(static=True, default=False)
    preconditioner: Kept | None = None
    """After a solve with `keep=True`, its set-up, to give to later solves."""

    @property
    def stress_measure(self) -> str:
        """Always "Cauchy": force per deformed area, stored at the points of the unloaded body."""
        return "Cauchy"

    @property
    def strain_measure(self) -> str:
        """For a linear law "small"; at finite strain "Green–Lagrange", (FᵀF − I) / 2."""
        return "Green–Lagrange" if self._finite else "small"

    def displacement_at(self, points: ArrayLike) -> Array:
        """The displacement at points: (N, d) → (N, d). It is NaN outside the body."""
        return self._each(partial(_displacement_at, points=self._points(points)))

    def strain_at(self, points: ArrayLike) -> Array:
        """The strain at points: (N, d) → (N, d, d). It is NaN outside the body."""
        return self._each(lambda s: _tensor_at(s, s.strain, self._points(points)))

    def stress_at(self, points: ArrayLike) -> Array:
        """The stress at points: (N, d) → (N, d, d). It is NaN outside the body."""
        return self._each(lambda s: _tensor_at(s, s.stress, self._points(points)))

    def reaction(self, side: str) -> Array:
        """The total force (d,) that the supports on a side exert on the body; in 2D, per depth."""
        axis, end = parse_side(side, self.grid.ndim)
        return self._each(lambda s: s._reactions.force(s.grid, s.stress, axis, end))

    def reaction_moment(self, side: str, about: ArrayLike | None = None) -> Array:
        """The moment of that reaction about a point, by default the origin of the coordinates.

        In 2D it is a number, positive from x towards y. In 3D it has shape (3,). At finite
        strain each force acts where its point has moved to.
        """
        axis, end = parse_side(side, ndim := self.grid.ndim)
        point = as_float(np.zeros(ndim) if about is None else about).astype(self.residual.dtype)
        if point.shape != (ndim,):
            raise ValueError(f"about has shape {point.shape}; give one point, ({ndim},).")

        def moment(s: Solution) -> Array:
            moved = jax.tree_util.Partial(_displacement_at, s) if s._finite else None
            return s._reactions.moment(s.grid, s.stress, axis, end, point, moved)

        return self._each(moment)

    @standard_promotion()
    def _each(self, function: Callable[["Solution"], Array]) -> Array:
        """Applies a function to the solution, or to each of a batch that `vmap` returned."""
        if self.converged.dtype != bool:
            raise TypeError("This is the tangent of a solution; differentiate the method instead.")
        for _ in range(self.converged.ndim):
            function = jax.vmap(function)
        return function(self)

    def _points(self, points: ArrayLike) -> Array:
        points = as_float(points)
        if points.ndim != 2 or points.shape[1] != self.grid.ndim:
            raise ValueError(f"points has shape {points.shape}; give (N, {self.grid.ndim}).")
        return points.astype(self.residual.dtype)

    def __repr__(self) -> str:
        if is_traced(self.converged):
            return f"Solution({self.grid}, traced)"
        state = "converged" if np.all(self.converged) else "FAILED"
        return f"Solution({self.grid}, {state}, residual {np.max(self.residual):.1e})"


@jax.jit
def _displacement_at(solution: Solution, points: Array) -> Array:
    probe, supports = _probe(solution, points), solution._reactions.loading.supports
    columns = [
        probe.read(u, {key[:2]: support for key, support in supports.items() if key[2] == i})
        for i, u in enumerate(solution.displacement)
    ]
    return jnp.stack(columns, axis=-1)


@jax.jit
def _tensor_at(solution: Solution, tensor: SymmetricTensor, points: Array) -> Array:
    values = jax.tree.map(_probe(solution, points).read, tensor)
    axes = range(solution.grid.ndim)
    return jnp.stack([jnp.stack([values[i, j] for j in axes], axis=-1) for i in axes], axis=-2)


def _probe(solution: Solution, points: Array) -> Probe:
    loading = solution._reactions.loading
    return Probe(solution.grid, loading.solid, loading.fraction, points)
