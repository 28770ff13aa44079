"""What a user would script in SciPy: bilinear elements on unit squares, and a direct solver.

Whatever does not depend on the moduli is done once, outside the function that is timed.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

CORNERS = np.array(list(product((0, 1), repeat=2)))
GAUSS = 0.5 + (CORNERS - 0.5) / np.sqrt(3)
VOIGT = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0]])  # the strain, from ∇u by rows


def _slopes(point: np.ndarray) -> np.ndarray:
    """∇u by rows, from the eight unknowns of an element."""
    hats = np.where(CORNERS, point, 1 - point)
    return np.einsum("aj,ik->ijak", (2 * CORNERS - 1) * hats[:, ::-1], np.eye(2)).reshape(4, 8)


SLOPES = np.array([_slopes(point) for point in GAUSS])


def hooke(lam: complex, mu: complex) -> np.ndarray:
    return lam * np.outer([1, 1, 0], [1, 1, 0]) + mu * np.diag([2, 2, 1])


def element(C: np.ndarray) -> np.ndarray:
    return np.mean([(VOIGT @ G).T @ C @ VOIGT @ G for G in SLOPES], axis=0)


class Mesh:
    """Unless it is periodic, side x- is clamped, and `load` shears x+ with a unit traction."""

    def __init__(self, nx: int, ny: int, periodic: bool = False):
        i, j = np.indices((nx, ny)).reshape(2, -1, 1) + CORNERS.T[:, None]
        nodes = i % nx * ny + j % ny - 1 if periodic else (i - 1) * (ny + 1) + j
        self.unknowns = np.maximum(2 * nodes[..., None] + [0, 1], -1).reshape(-1, 8)  # −1 is held
        self.size = self.unknowns.max() + 1
        rows, columns = np.broadcast_arrays(self.unknowns[:, :, None], self.unknowns[:, None])
        self.free = (rows >= 0) & (columns >= 0)
        self.rows, self.columns = rows[self.free], columns[self.free]
        self.load = np.zeros(self.size)
        self.load[-2 * ny - 1 :: 2] = np.r_[0.5, np.ones(ny - 1), 0.5]

    def local(self, u: np.ndarray) -> np.ndarray:
        return np.append(u, 0)[self.unknowns]

    def summed(self, forces: np.ndarray) -> np.ndarray:
        return np.bincount(self.unknowns.ravel() + 1, forces.ravel())[1:]

    def sparse_lu(self, matrices: np.ndarray) -> Callable:
        matrix = scipy.sparse.csc_array((matrices[self.free], (self.rows, self.columns)))
        return splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve

    def banded(self, unit: np.ndarray) -> Callable:
        """From each cell's multiple of `unit` to a solver, by LAPACK's banded Cholesky."""
        lower, width = self.rows >= self.columns, np.max(self.rows - self.columns) + 1
        cell, a, b = (index[lower] for index in np.nonzero(self.free))
        place, entries = (self.columns * (width - 1) + self.rows)[lower], unit[a, b]

        def factorise(E: np.ndarray) -> Callable:
            band = np.bincount(place, entries * E.ravel()[cell], self.size * width)
            L = scipy.linalg.cholesky_banded(band.reshape(-1, width).T, True, True, False)
            return lambda load: scipy.linalg.cho_solve_banded((L, True), load, check_finite=False)

        return factorise


def compliance(shape: tuple[int, int], C: np.ndarray, banded: bool = True) -> Callable:
    """From each cell's multiple of C to a cantilever's compliance, and its gradient."""
    mesh, unit = Mesh(*shape), element(C)
    factorise = (
        mesh.banded(unit) if banded else lambda E: mesh.sparse_lu(E.reshape(-1, 1, 1) * unit)
    )

    def solve(E: np.ndarray) -> tuple[float, np.ndarray]:
        u = factorise(E)(mesh.load)
        local = mesh.local(u)
        return mesh.load @ u, -np.sum(local @ unit * local, axis=1).reshape(shape)

    return solve


def load_cases(shape: tuple[int, int], C: np.ndarray) -> Callable:
    """The compliances under multiples of the load, from one factorisation."""
    mesh = Mesh(*shape)
    factorise = mesh.banded(element(C))

    def solve(E: np.ndarray, sizes: np.ndarray) -> list[float]:
        solver = factorise(E)
        return [mesh.load @ solver(size * mesh.load) for size in sizes]

    return solve


def periodic_stiffness(shape: tuple[int, int], C: np.ndarray) -> Callable:
    mesh, unit = Mesh(*shape, periodic=True), element(C)
    pushes = C @ VOIGT @ SLOPES.mean(axis=0)

    def solve(E: np.ndarray) -> np.ndarray:
        loads = np.array([mesh.summed(E.reshape(-1, 1) * push) for push in pushes])
        return E.mean() * C - loads @ mesh.sparse_lu(E.reshape(-1, 1, 1) * unit)(loads.T) / E.size

    return solve


def vibration(shape: tuple[int, int], ratio: float, inertia: float) -> Callable:
    """From a complex μ to the compliance. With λ integrated at one point, nothing locks."""
    mesh, swelling = Mesh(*shape), SLOPES.mean(axis=0)[[0, 3]].sum(axis=0)
    unit = element(hooke(0, 1)) + ratio * np.outer(swelling, swelling)
    mass = inertia * np.eye(8) / 4
    return lambda mu: mesh.load @ mesh.sparse_lu(mu.reshape(-1, 1, 1) * unit - mass)(mesh.load + 0j)


def rubber_beam(shape: tuple[int, int], lam: float, traction: float) -> Callable:
    """From μ to a neo-Hookean cantilever's compliance, by full Newton steps at the whole load."""
    mesh = Mesh(*shape)

    def solve(mu: np.ndarray) -> float:
        u, load, mu = np.zeros(mesh.size), traction * mesh.load, mu.reshape(-1, 1, 1)
        for _ in range(50):
            F = (mesh.local(u) @ SLOPES.reshape(16, 8).T).reshape(-1, 4, 4) + [1, 0, 0, 1]
            J = (F[..., 0] * F[..., 3] - F[..., 1] * F[..., 2])[..., None]
            G = F[..., ::-1] * [1, -1, -1, 1] / J  # F⁻ᵀ
            tension = lam * np.log(J) - 1
            forces = (mu * (F + tension * G)).reshape(-1, 16) @ SLOPES.reshape(16, 8) / 4
            residual = load - mesh.summed(forces)
            if np.linalg.norm(residual) < 1e-8 * np.linalg.norm(load):
                return mesh.load @ u
            GG = G[..., :, None] * G[..., None, :]
            crossed = GG.reshape(-1, 4, 2, 2, 2, 2).swapaxes(3, 5).reshape(GG.shape)
            moduli = np.eye(4) + lam * GG - tension[..., None] * crossed
            u += mesh.sparse_lu(mu * np.mean(SLOPES.mT @ moduli @ SLOPES, axis=1))(residual)
        raise RuntimeError("Newton's method did not converge.")

    return solve
