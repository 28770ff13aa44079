"""Neo-Hookean rectangles in plane strain, by Taylor–Hood elements (scikit-fem)."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.helpers import ddot, det, grad, inv, transpose


def deformed(
    nodes: list[np.ndarray],
    mu: Callable[..., np.ndarray],
    ratio: float,
    sides: Mapping[str, Mapping[str, float]],
    points: np.ndarray,
    steps: int = 3,
) -> tuple[list[np.ndarray], list[dict]]:
    """After each of equal load steps, the displacement at `points` and the force on held sides.

    λ is `ratio` times μ. `sides` is like {"y-": {"uy": 0}, "x+": {"ty": 1}}; all else is free.
    """
    mesh = skfem.MeshTri.init_tensor(*nodes)
    scalar = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=4)
    basis = scalar.with_element(skfem.ElementVector(skfem.ElementTriP2()))
    cells = scalar.with_element(skfem.ElementTriP1())
    shear = mu(*np.asarray(basis.global_coordinates()))
    compliance = skfem.BilinearForm(lambda p, q, _: p * q / (ratio * shear)).assemble(cells)

    goal, load, dofs = basis.zeros(), basis.zeros(), {}
    for side, values in sides.items():
        axis = "xy".index(side[0])
        on_side = lambda x, a=axis, end=side[1] == "+": np.isclose(x[a], nodes[a][-end])
        for name, value in values.items():
            i = "xy".index(name[1])
            if name[0] == "t":
                facets = basis.boundary(mesh.facets_satisfying(on_side))
                load += value * skfem.LinearForm(lambda v, _, i=i: v[i]).assemble(facets)
            else:
                dofs[side, name] = np.flatnonzero(
                    on_side(basis.doflocs) & (np.arange(basis.N) % 2 == i)
                )
                goal[dofs[side, name]] = value
    held = np.unique(np.concatenate(list(dofs.values())))
    free = np.setdiff1d(np.arange(basis.N + cells.N), held)

    def linearised(x: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        u, p = np.split(x, [basis.N])
        F = grad(basis.interpolate(u)) + np.eye(2)[..., None, None]
        G, push = transpose(inv(F)), shear + np.asarray(cells.interpolate(p))

        @skfem.BilinearForm
        def stiffness(a, b, _):
            turned = np.einsum("ik...,lk...,lj...->ij...", G, grad(a), G)
            return ddot(shear * grad(a) + push * turned, grad(b))

        B = skfem.BilinearForm(lambda a, q, _: -ddot(G, grad(a)) * q).assemble(basis, cells)
        forces = skfem.LinearForm(lambda v, _: ddot(shear * F - push * G, grad(v))).assemble(basis)
        volume = skfem.LinearForm(lambda q, _: -np.log(det(F)) * q).assemble(cells)
        matrix = scipy.sparse.block_array([[stiffness.assemble(basis), B.T], [B, -compliance]])
        return np.r_[forces, volume - compliance @ p], matrix.tocsr()

    probes = scipy.sparse.vstack(
        [scalar.probes(c.T) for c in np.array_split(points, len(points) // 100 + 1)]
    )
    x, values, reactions = np.zeros(basis.N + cells.N), [], []
    for level in np.arange(1, steps + 1) / steps:
        for _ in range(20):
            (residual, matrix), step = linearised(x), np.zeros_like(x)
            residual[: basis.N] -= level * load
            step[held] = level * goal[held] - x[held]
            factors = scipy.sparse.linalg.splu(
                matrix[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0
            )
            step[free] = -factors.solve((residual + matrix @ step)[free])
            x += step
            if np.abs(step[: basis.N]).max() < 1e-5 * np.abs(x[: basis.N]).max():
                break
        else:
            raise RuntimeError("Newton's method failed; take more steps.")
        values.append(probes @ x[: basis.N].reshape(-1, 2))
        reactions.append(
            {key: (residual + matrix @ step)[index].sum() for key, index in dofs.items()}
        )
    return values, reactions
