"""The examples of Rui and Wang's paper, and convergence studies on them or on your own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, pi, sin

from jaxmac.grid import AXES, Grid
from jaxmac.problem.boundary import Boundary, Clamped
from jaxmac.problem.material import Material
from jaxmac.scheme.operators import norm
from jaxmac.solution import Solution
from jaxmac.solving import solve

__all__ = ["Manufactured", "Study", "convergence", "example", "perturbed_grid"]

Modulus = float | Callable[..., Array]


@dataclass(frozen=True)
class Manufactured:
    """An exact solution on the unit square or cube. Its stress and force follow by autodiff.

    `u` maps the coordinates of one point to the components of the displacement. `lam` and `mu`
    are numbers or functions of the coordinates. The methods take arrays of coordinates.
    """

    ndim: int
    u: Callable[..., Sequence[Array]]
    lam: Modulus
    mu: Modulus = 1.0

    def displacement(self, i: int, *points: Array) -> Array:
        """Component i of the exact displacement."""
        return _at(lambda x: self.u(*x)[i], points)

    def stress(self, i: int, j: int, *points: Array) -> Array:
        """Component ij of the exact stress."""
        return _at(lambda x: self._stress(x)[i, j], points)

    def force(self, i: int, *points: Array) -> Array:
        """Component i of −div σ."""
        return _at(lambda x: -jnp.trace(jax.jacfwd(self._stress)(x)[i]), points)

    def solve(self, grid: Grid, boundary: Boundary | None = None) -> Solution:
        """The scheme's solution. The boundary is clamped unless one is given."""
        lam, mu = (_value(modulus, grid.cell_points()) for modulus in (self.lam, self.mu))
        force = [partial(self.force, i) for i in range(self.ndim)]
        return solve(grid, Material(lam, mu), Clamped() if boundary is None else boundary, force)

    def errors(self, solution: Solution) -> dict[str, Array]:
        """The discrete L2 error of each field, under names such as "ux" and "sxy"."""
        grid, errors = solution.grid, {}
        for i, u in enumerate(solution.displacement):
            errors["u" + AXES[i]] = norm(grid, u - self.displacement(i, *grid.face_points(i)))
        for (i, j), stress in solution.stress.components.items():
            exact = self.stress(i, j, *grid.points(() if i == j else (i, j)))
            errors["s" + AXES[i] + AXES[j]] = norm(grid, stress - exact)
        return errors

    def _stress(self, x: Array) -> Array:
        gradient = jax.jacfwd(lambda x: jnp.stack(self.u(*x)))(x)
        lam, mu = (_value(modulus, list(x)) for modulus in (self.lam, self.mu))
        return mu * (gradient + gradient.T) + lam * jnp.trace(gradient) * jnp.eye(self.ndim)


def example(number: int, lam: float = 10.0) -> Manufactured:
    """Example 1 or 2, in 2D, or 3, in 3D, with μ = 1."""

    def first(x: Array, y: Array) -> list[Array]:
        bulge = sin(pi * x) * sin(pi * y) / (1 + lam)
        return [
            sin(2 * pi * y) * (cos(2 * pi * x) - 1) + bulge,
            sin(2 * pi * x) * (1 - cos(2 * pi * y)) + bulge,
        ]

    def second(x: Array, y: Array) -> list[Array]:
        bx, by = x * (1 - x), y * (1 - y)
        return [
            bx**2 * by * (1 - 2 * y) + exp(x - y) * bx * by / lam,
            -(by**2) * bx * (1 - 2 * x) + sin(pi * x) * sin(pi * y) / lam,
        ]

    def third(*point: Array) -> list[Array]:
        (sx, sy, sz), (cx, cy, cz) = ([f(pi * x) for x in point] for f in (sin, cos))
        size = 9 * pi**2 * (1 + 1 / lam) * (sx * sy * sz) ** 2
        return [size * sx * cy * cz, size * cx * sy * cz, -2 * size * cx * cy * sz]

    fields: dict[int, Callable] = {1: first, 2: second, 3: third}
    if number not in fields:
        raise ValueError(f"The paper has examples 1, 2 and 3, not {number!r}.")
    return Manufactured(3 if number == 3 else 2, fields[number], lam)


@dataclass(frozen=True)
class Study:
    """The errors of each field on grids of `cells` per axis. It prints as a table."""

    cells: np.ndarray
    errors: dict[str, np.ndarray]

    @property
    def rates(self) -> dict[str, float]:
        """The order of convergence of each field, by least squares over all the grids."""
        fits = {k: np.polyfit(np.log(self.cells), np.log(e), 1) for k, e in self.errors.items()}
        return {name: -float(slope) for name, (slope, _) in fits.items()}

    def __repr__(self) -> str:
        rows = [["cells", *self.errors]]
        rows += [
            [str(n), *(f"{e[k]:.3e}" for e in self.errors.values())]
            for k, n in enumerate(self.cells)
        ]
        if len(self.cells) > 1:
            rows.append(["rate", *(f"{rate:.2f}" for rate in self.rates.values())])
        return "\n".join(" ".join(entry.rjust(10) for entry in row) for row in rows)


def convergence(
    problem: Manufactured,
    cells: Sequence[int] = (8, 16, 32),
    *,
    perturbation: float = 0.0,
    seed: int = 0,
    boundary: Boundary | None = None,
) -> Study:
    """Solves a problem on a `perturbed_grid` for each count of cells per axis."""
    grids = [perturbed_grid((n,) * problem.ndim, perturbation, seed) for n in cells]
    measure = jax.jit(problem.errors)
    rows = [measure(problem.solve(grid, boundary)) for grid in grids]
    names = sorted(rows[0], key=len)
    return Study(np.array(cells), {name: np.array([row[name] for row in rows]) for name in names})


def perturbed_grid(shape: Sequence[int], perturbation: float = 0.25, seed: int = 0) -> Grid:
    """The unit box, with each inner node moved at random by up to `perturbation` of a cell."""
    if not 0 <= perturbation < 0.5:
        raise ValueError(f"perturbation must be at least 0 and below 0.5, not {perturbation}.")
    random = np.random.default_rng([seed, *shape])
    shifts = [np.pad(random.uniform(-perturbation, perturbation, n - 1), 1) for n in shape]
    return Grid(*((np.arange(n + 1) + shift) / n for n, shift in zip(shape, shifts)))


def _value(modulus: Modulus, points: Sequence[Array]) -> Array | float:
    return modulus(*points) if callable(modulus) else modulus


def _at(function: Callable[[Array], Array], points: Sequence[Array]) -> Array:
    return jax.jit(jnp.vectorize(function, signature="(d)->()"))(jnp.stack(points, axis=-1))
