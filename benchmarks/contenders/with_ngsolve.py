"""Linear elements with CG and geometric multigrid. Tasks: solve; gradient; the paper's example 2.

NGSolve assembles each level as it refines the mesh, so every solve builds the hierarchy anew. It
cannot refine hexahedra, and uses six tetrahedra a cell. Its tolerance is on the preconditioned
residual, which is the easier one to meet.
"""

import os

import ngsolve as ng
import numpy as np
from ngsolve import x, y
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from protocol import CELLS, NDIM, PROBE, RATIO, RTOL, TASK, cell_moduli, measure

ng.ngsglobals.msg_level = 0
ng.SetNumThreads(os.cpu_count())
COARSEST = 8 if NDIM == 2 else 4
MODULI = np.ones((CELLS,) * NDIM) if TASK == "example" else cell_moduli()

bx, by = x * (1 - x), y * (1 - y)
EXACT = [
    bx * bx * by * (1 - 2 * y) + ng.exp(x - y) * bx * by / RATIO,
    -by * by * bx * (1 - 2 * x) + ng.sin(np.pi * x) * ng.sin(np.pi * y) / RATIO,
]


def force() -> ng.CF:
    if TASK != "example":
        return ng.CF((0.5 - y, x - 0.5, 0)[:NDIM])
    dilation = EXACT[0].Diff(x) + EXACT[1].Diff(y)
    parts = [
        -u.Diff(x).Diff(x) - u.Diff(y).Diff(y) - (1 + RATIO) * dilation.Diff(along)
        for u, along in zip(EXACT, (x, y))
    ]
    return ng.CF(tuple(parts)).Compile()


def work(u: ng.CF, v: ng.CF) -> ng.CF:
    """Per unit of μ."""
    e, f = ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))
    return 2 * ng.InnerProduct(e, f) + RATIO * ng.Trace(e) * ng.Trace(f)


def solve() -> ng.GridFunction:
    if NDIM == 2:
        mesh = MakeStructured2DMesh(quads=True, nx=COARSEST, ny=COARSEST)
    else:
        mesh = MakeStructured3DMesh(hexes=False, nx=COARSEST, ny=COARSEST, nz=COARSEST)
    space = ng.VectorH1(mesh, order=1, dirichlet=".*")
    trial, test = space.TnT()
    mu = ng.VoxelCoefficient((0,) * NDIM, (1,) * NDIM, MODULI, linear=False)
    rules = {
        shape: ng.IntegrationRule(shape, order) for shape, order in [(ng.QUAD, 3), (ng.TET, 1)]
    }
    volume = ng.dx(intrules=rules)
    stiffness = ng.BilinearForm((mu * work(trial, test)).Compile() * volume, symmetric=True)
    multigrid = ng.Preconditioner(stiffness, "multigrid", inverse="sparsecholesky")
    stiffness.Assemble()
    for _ in range(int(np.log2(CELLS / COARSEST))):
        mesh.RefineUniform()
        space.Update()
        stiffness.Assemble()
    load = ng.LinearForm(force() * test * ng.dx).Assemble()
    u = ng.GridFunction(space)
    inverse = ng.solvers.CGSolver(stiffness.mat, multigrid.mat, tol=RTOL, maxiter=999)
    u.vec.data = inverse * load.vec
    if TASK == "gradient":  # of the sum of the squared displacements, by μ in each element
        adjoint = ng.GridFunction(space)
        adjoint.vec.data = inverse * (-2 * u.vec).Evaluate()
        element = ng.L2(mesh, order=0).TestFunction()
        ng.LinearForm((element * work(u, adjoint)).Compile() * volume).Assemble()
    return u


def describe(u: ng.GridFunction) -> dict:
    mesh = u.space.mesh
    if TASK != "example":
        return {"probe": u(mesh(*PROBE))[0]}
    nodes = mesh(*(line.ravel() for line in np.indices((CELLS + 1,) * 2) / CELLS))
    return {"error": float(np.linalg.norm((u - ng.CF(tuple(EXACT)))(nodes)) / CELLS)}


with ng.TaskManager():
    measure(lambda: solve, describe)
