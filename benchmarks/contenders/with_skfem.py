"""Bilinear or trilinear elements with Pardiso's Cholesky factorisation.

The λ term is integrated at one point, so the elements do not lock. Element matrices are computed
once and rescaled by μ, as one would in a fit.
"""

from collections.abc import Callable

import numpy as np
import pypardiso
import scipy.sparse
import skfem
from protocol import CELLS, NDIM, PROBE, RATIO, measure, shear_modulus
from skfem.helpers import ddot, div, sym_grad


def prepare() -> Callable:
    kind = skfem.MeshQuad if NDIM == 2 else skfem.MeshHex
    mesh = kind.init_tensor(*[np.linspace(0, 1, CELLS + 1)] * NDIM)
    element = skfem.ElementVector(mesh.elem())
    full = skfem.Basis(mesh, element, intorder=3)
    centre = skfem.Basis(mesh, element, quadrature=(np.full((NDIM, 1), 0.5), np.ones(1)))
    shear = skfem.BilinearForm(lambda u, v, _: 2 * ddot(sym_grad(u), sym_grad(v))).elemental(full)
    bulk = skfem.BilinearForm(lambda u, v, _: RATIO * div(u) * div(v)).elemental(centre)
    swirl = skfem.LinearForm(lambda v, w: (0.5 - w.x[1]) * v[0] + (w.x[0] - 0.5) * v[1])
    free = full.nodal_dofs[:, ((mesh.p > 1e-9) & (mesh.p < 1 - 1e-9)).all(axis=0)].T.ravel()
    load = swirl.assemble(full)[free]
    unit = (shear.data + bulk.data).reshape(-1, mesh.nelements)
    mu = shear_modulus(mesh.p[:, mesh.t].mean(axis=1))
    probe = full.nodal_dofs[0, np.abs(mesh.p.T - PROBE).sum(axis=1).argmin()]
    pardiso = pypardiso.PyPardisoSolver(mtype=2)

    def solve() -> float:
        matrix = scipy.sparse.csr_matrix(((unit * mu).ravel(), tuple(shear.indices)))
        upper = scipy.sparse.triu(matrix[free][:, free], format="csr")
        pardiso.factorize(upper)
        return pardiso.solve(upper, load)[free == probe].item()

    return solve


measure(prepare, lambda probe: {"probe": probe})
