"""Specimens with known moduli, solved by quadratic finite elements (scikit-fem)."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg
import skfem
from skfem.helpers import ddot, sym_grad, trace


def displacement(
    cells: tuple[int, ...],
    E: Callable[..., np.ndarray],
    nu: float | Callable[..., np.ndarray],
    plane: str | None,
    held: Mapping[str, Mapping[str, float]],
    points: np.ndarray,
    hole: float = 0.0,
    stiffness: Callable[..., np.ndarray] | None = None,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The displacement of the unit square or cube at `points`, and the force on each held side.

    `held` gives the prescribed components, such as {"y-": {"uy": 0}}; all else is free. A square
    may have a central `hole` of some radius, and a `stiffness` in Voigt form in place of E and ν.
    """
    nodes = [np.linspace(0, 1, n + 1) for n in cells]
    if len(cells) == 2:
        mesh, element = skfem.MeshTri.init_tensor(*nodes), skfem.ElementTriP2()
        mesh = _perforated(cells[0], hole) if hole else mesh
    else:
        mesh, element = skfem.MeshTet.init_tensor(*nodes), skfem.ElementTetP2()
    scalar = skfem.Basis(mesh, element, intorder=3 if len(cells) == 3 else 4)
    basis = scalar.with_element(skfem.ElementVector(element))
    x = np.asarray(basis.global_coordinates())
    ratio = nu(*x) if callable(nu) else nu
    mu = E(*x) / (2 + 2 * ratio)
    lam = 2 * mu * ratio / (1 - ratio if plane == "stress" else 1 - 2 * ratio)

    @skfem.BilinearForm
    def energy(u, v, _):
        e, f = sym_grad(u), sym_grad(v)
        return 2 * mu * ddot(e, f) + lam * trace(e) * trace(f)

    @skfem.BilinearForm
    def anisotropic(u, v, _):
        e, f = (np.array([g[0, 0], g[1, 1], 2 * g[0, 1]]) for g in (sym_grad(u), sym_grad(v)))
        return np.einsum("i...,...ij,j...->...", e, C, f)

    C = stiffness and stiffness(*x)
    whole = (anisotropic if stiffness else energy).assemble(basis)
    u, dofs = basis.zeros(), {}
    for side, values in held.items():
        on_side = np.isclose(basis.doflocs["xyz".index(side[0])], side[1] == "+")
        for name, value in values.items():
            component = np.arange(basis.N) % len(cells) == "xyz".index(name[1])
            dofs[side, name] = np.flatnonzero(on_side & component)
            u[dofs[side, name]] = value
    fixed = np.unique(np.concatenate(list(dofs.values())))
    matrix, load, _, free = skfem.condense(whole, x=u, D=fixed)
    if len(cells) == 2:
        # Positive definite, so no pivoting: it would spoil the ordering a hundredfold.
        factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        u[free] = factors.solve(load)
    else:
        jacobi = scipy.sparse.diags(1 / matrix.diagonal())
        u[free], failed = scipy.sparse.linalg.cg(matrix, load, M=jacobi, rtol=1e-9)
        assert not failed
    forces = {key: (whole @ u)[index].sum() for key, index in dofs.items()}
    chunks = np.array_split(0.5 + (points - 0.5) * (1 - 1e-12), len(points) // 100 + 1)
    values = np.concatenate([scalar.probes(c.T) @ u.reshape(-1, len(cells)) for c in chunks])
    return values, forces


def _perforated(cells: int, radius: float) -> skfem.MeshTri:
    """Rings of nodes, from the hole to the square."""
    t = np.linspace(-0.5, 0.5, cells, endpoint=False)
    square = np.concatenate([(0.5 + 1j * t) * 1j**k for k in range(4)])
    rings = np.outer(np.ones(cells // 2 + 1), square)
    rings *= (radius / abs(square)) ** np.linspace(1, 0, len(rings))[:, None]
    index = np.arange(rings.size).reshape(rings.shape)
    inner, outer = index[:-1], index[1:]
    ahead = np.roll(inner, -1, 1), np.roll(outer, -1, 1)
    triangles = np.concatenate([[inner, outer, ahead[1]], [inner, *ahead[::-1]]], axis=1)
    return skfem.MeshTri(
        0.5 + np.array([rings.real, rings.imag]).reshape(2, -1), triangles.reshape(3, -1)
    )


def lattice(counts: tuple[int, ...], low: float = 0.0, high: float = 1.0) -> np.ndarray:
    """Evenly spaced points, (N, d)."""
    axes = np.meshgrid(*[np.linspace(low, high, n) for n in counts], indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(counts))


def lesion(centre: tuple[float, ...], radius: float, ratio: float) -> Callable[..., np.ndarray]:
    """A modulus of `ratio` in a ball and of 1 around it."""
    return lambda *x: np.where(sum((a - c) ** 2 for a, c in zip(x, centre)) < radius**2, ratio, 1.0)


def noisy(values: np.ndarray, level: float, seed: int = 0) -> np.ndarray:
    """With Gaussian noise of `level` times each component's spread (its standard deviation)."""
    return values + level * values.std(axis=0) * np.random.default_rng(seed).normal(
        size=values.shape
    )


def smeared(values: np.ndarray, level: float, width: int, seed: int = 0) -> np.ndarray:
    """Like `noisy`, on a square lattice whose subsets overlap: each is `width` points wide."""
    side = round(len(values) ** 0.5)
    white = np.random.default_rng(seed).normal(size=(side + width, side + width, 2))
    noise = width * scipy.ndimage.uniform_filter(white, (width, width, 1), mode="wrap")
    return values + level * values.std(axis=0, keepdims=True) * noise[:side, :side].reshape(-1, 2)


def turned(points: np.ndarray, values: np.ndarray, degrees: float) -> np.ndarray:
    """The 2D displacement after the deformed body has turned about the origin."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return (points + values) @ [[cos, sin], [-sin, cos]] - points


def with_glare(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """With a round patch in which the noise is a third of the signal."""
    patch = np.hypot(*(points - [0.8, 0.25]).T) < 0.1
    return np.where(patch[:, None], noisy(values, 0.3, seed=1), values)


def texture(seed: int, length: float, spread: float) -> Callable[..., np.ndarray]:
    """A gradual modulus: its logarithm is a Gaussian field with this correlation length."""
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(size=(200, 2)) / length, rng.uniform(0, 2 * np.pi, 200)
    return lambda x, y: np.exp(
        spread / 10 * sum(np.cos(k * x + m * y + phase) for (k, m), phase in zip(waves, phases))
    )


def bump(centre: tuple[float, float], width: float, ratio: float) -> Callable[..., np.ndarray]:
    """A modulus that rises smoothly from 1 to `ratio`."""
    squared = lambda x, y: (x - centre[0]) ** 2 + (y - centre[1]) ** 2
    return lambda x, y: 1 + (ratio - 1) * np.exp(-squared(x, y) / (2 * width**2))


def picture(seed: int, low: float, high: float, shapes: int) -> Callable[..., np.ndarray]:
    """Overlapping shaded ellipses of all sizes, with values from `low` to `high`."""

    def values(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        rng, shade = np.random.default_rng(seed), np.full(np.shape(x), 0.5)
        for size in np.geomspace(0.3, 0.02, shapes):
            (cx, cy), turn, level = rng.random(2), np.exp(2j * np.pi * rng.random()), rng.random()
            z = (x - cx + 1j * (y - cy)) * turn / size
            inside = np.hypot(z.real, z.imag * rng.uniform(1, 3)) < 1
            shade = np.where(inside, np.clip(level + rng.normal(0, 0.15) * z.real, 0, 1), shade)
        return low + (high - low) * shade

    return values


LAME = {"lam": lesion((0.38, 0.4), 0.12, 3.0), "mu": lesion((0.6, 0.6), 0.12, 3.0)}


def two_loads(side: int, noise: float = 0.001) -> tuple[np.ndarray, list[np.ndarray]]:
    """A window's points, and their displacement, in a body with an inclusion in each of `LAME`."""
    lam, mu = LAME.values()
    nu = lambda x, y: lam(x, y) / (2 * (lam(x, y) + mu(x, y)))
    E, points = lambda x, y: 2 * mu(x, y) * (1 + nu(x, y)), lattice((side, side), 0.2, 0.8)
    held = {"x-": {"ux": 0.0}, "y-": {"uy": 0.0}}
    loads = [held | {"x+": {"ux": x}, "y+": {"uy": y}} for x, y in ((0, -0.01), (0.01, 0.004))]
    exact = (displacement((2 * side,) * 2, E, nu, "strain", load, points)[0] for load in loads)
    spread = noise * 0.002  # about that of the displacement
    random = np.random.default_rng(0)
    return points, [values + random.normal(0, spread, values.shape) for values in exact]
