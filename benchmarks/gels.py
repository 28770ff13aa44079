"""Waves in bodies with known moduli, and the direct inversion that a fit should beat."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
from scipy import ndimage
from skfem.helpers import ddot, div, dot, grad, sym_grad

DENSITY, SIZE = 1000.0, 0.12
BRAIN = 0.06, 0.075  # its half axes
DISCS = (0.038, 0.04, 0.01), (0.082, 0.04, 0.006), (0.038, 0.082, 0.004), (0.082, 0.082, 0.003)


def gel(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inside = np.any([np.hypot(x - a, y - b) < radius for a, b, radius in DISCS], axis=0)
    return np.where(inside, 10e3, 4e3) * (1 + 0.1j)


def noisy(values: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    """With complex noise whose root mean square is a share of the values'."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *values.shape))
    return values + share * np.sqrt(np.nanmean(np.abs(values) ** 2) / 2) * (real + 1j * imaginary)


@cache
def shaken(
    mu: Callable, frequency: float, cells: int = 120, ratio: float = 49.0, through: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """Quadratic finite elements: a square whose sides y− and x− slide, and whose others are free.

    They slide along themselves, or `through` the plane. λ is `ratio` times μ.
    """
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, SIZE, cells + 1)] * 2)

    def sliding(x: np.ndarray, y: np.ndarray, component: np.ndarray) -> np.ndarray:
        slides = np.where(component, x == 0, (y == 0) | (through & (x == 0)))
        u = slides * 1e-5 * np.sin(np.pi / 2 * np.minimum(4 * np.maximum(x, y) / SIZE, 1)) ** 2
        return np.where((x == 0) | (y == 0), u, np.nan)

    return _solved(mesh, mu, frequency, ratio, through, sliding)


def in_skull(mu: Callable, frequency: float, points: np.ndarray) -> np.ndarray:
    """All three components in an oval brain, whose rigid skull nods, turns and shifts."""
    mesh = skfem.MeshTri.init_circle(5).scaled(BRAIN)
    rigid = lambda x, y: np.stack([0.5 - 20 * y, 0.3j + 20 * x, 0.5 + 15 * y + 5j * x], axis=-1)
    found, inside = rigid(*points.T), np.linalg.norm(points / BRAIN, axis=1) < 0.998
    for columns in ([0, 1], [2]):

        def skull(x: np.ndarray, y: np.ndarray, component: np.ndarray, first=columns[0]):
            held = np.hypot(x / BRAIN[0], y / BRAIN[1]) > 0.999
            return np.where(held, rigid(x, y)[np.arange(len(x)), first + component], np.nan)

        wave = _solved(mesh, mu, frequency, 200, columns == [2], skull)
        found[np.ix_(inside, columns)] = wave(points[inside])
    return found


def _solved(
    mesh: skfem.Mesh, mu: Callable, frequency: float, ratio: float, through: bool, held: Callable
) -> Callable[[np.ndarray], np.ndarray]:
    """`held` gives each degree of freedom its motion, or NaN."""
    scalar = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=4)
    basis = scalar if through else scalar.with_element(skfem.ElementVector(skfem.ElementTriP2()))
    modulus = mu(*np.asarray(basis.global_coordinates()))
    inertia = DENSITY * (2 * np.pi * frequency) ** 2

    def form(u, v, _):
        if through:
            return modulus * dot(grad(u), grad(v)) - inertia * u * v
        elastic = 2 * ddot(sym_grad(u), sym_grad(v)) + ratio * div(u) * div(v)
        return modulus * elastic - inertia * dot(u, v)

    matrix, count = skfem.BilinearForm(form, dtype=complex).assemble(basis), 1 if through else 2
    u = held(*basis.doflocs, np.arange(basis.N) % count) + 0j
    fixed = np.flatnonzero(np.isfinite(u))
    matrix, load, _, free = skfem.condense(matrix, x=np.nan_to_num(u), D=fixed)
    factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    u[free] = factors.solve(load)

    def at(points: np.ndarray) -> np.ndarray:
        chunks = np.array_split(points, len(points) // 100 + 1)
        return scipy.sparse.vstack([scalar.probes(p.T) for p in chunks]) @ u.reshape(-1, count)

    return at


def plane_waves(points: np.ndarray, mu: complex, frequency: float, seed: int = 0) -> np.ndarray:
    """Three shear waves of amplitude 1 at the points' middle, in random directions."""
    random, total = np.random.default_rng(seed), 0j
    k = 2 * np.pi * frequency * np.sqrt(DENSITY / mu)
    for _ in range(3):
        along, across = np.linalg.qr(random.normal(size=(points.shape[1], 2)))[0].T
        total += np.outer(np.exp(-1j * k * (points - points.mean(axis=0)) @ along), across)
    return total


def helmholtz(scans: dict[float, np.ndarray], step: float, blur: float = 1.0) -> np.ndarray:
    """μ = −ρω² q / Δq by least squares at each node, from (*lattice, components) by frequency.

    q is the smoothed curl, which is free of the pressure wave, or one component less its mean.
    """
    above = below = 0j
    for frequency, u in scans.items():
        if u.shape[-1] == 2:
            u = (np.gradient(u[..., 1], axis=0) - np.gradient(u[..., 0], axis=1))[..., None]
        else:
            u = u - u.mean()
        for q in np.moveaxis(u, -1, 0):
            q = ndimage.gaussian_filter(q, blur, mode="nearest")
            bent = ndimage.laplace(q, mode="nearest") / (
                DENSITY * (2 * np.pi * frequency * step) ** 2
            )
            above, below = above - q * q.conj(), below + bent * q.conj()
    return ndimage.uniform_filter(above, 3) / ndimage.uniform_filter(below, 3)
