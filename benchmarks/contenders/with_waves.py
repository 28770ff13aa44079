"""An oblique shear wave through a cube five wavelengths wide, whose sides move with it.

Tasks: jaxmac; ngsolve, with hexahedra of degree 4, condensed and factorised, the best set-up of it
that we found. The loss factor is 0.1, and the probe is the relative error of the displacement.
"""

import numpy as np
from protocol import CELLS, RATIO, TASK, measure

MU, WAVES = 1 + 0.1j, 5.0
POINTS = np.random.default_rng(0).uniform(0.02, 0.98, (2000, 3))


def oblique(x, y, z, exp):
    phase = exp(complex(-2j * np.pi * WAVES / np.sqrt(MU)) * (6 * x + 3 * y + 2 * z) / 7)
    return -phase, 2 * phase, 0 * phase


def error(found: np.ndarray) -> dict:
    exact = np.transpose(oblique(*POINTS.T, np.exp))
    return {"probe": float(np.linalg.norm(found - exact) / np.linalg.norm(exact))}


def ours() -> None:
    import jax

    import jaxmac as jm

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    moved = jm.Displacement(*(lambda *x, i=i: oblique(*x, jax.numpy.exp)[i] for i in range(3)))
    sides = {axis + end: moved for axis in "xyz" for end in "-+"}
    problem = jm.Grid.uniform((CELLS,) * 3), jm.Material(RATIO * MU, MU), sides
    solve = lambda: jm.solve(*problem, density=1.0, frequency=WAVES)
    measure(lambda: solve, lambda found: error(found.displacement_at(POINTS)))


def theirs() -> None:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured3DMesh

    def solve():
        mesh = MakeStructured3DMesh(hexes=True, nx=CELLS, ny=CELLS, nz=CELLS)
        space = ng.VectorH1(mesh, order=4, complex=True, dirichlet=".*")
        (u, v), found = space.TnT(), ng.GridFunction(space)
        elastic = 2 * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
        form = MU * (elastic + RATIO * ng.div(u) * ng.div(v)) - (2 * np.pi * WAVES) ** 2 * u * v
        matrix = ng.BilinearForm(form * ng.dx, symmetric=True, condense=True).Assemble()
        found.Set(ng.CF(oblique(ng.x, ng.y, ng.z, ng.exp)), ng.BND)
        inverse = matrix.mat.Inverse(space.FreeDofs(True), "sparsecholesky")
        found.vec.data -= inverse * (matrix.mat * found.vec).Evaluate()
        found.vec.data += (matrix.harmonic_extension * found.vec).Evaluate()
        return found(mesh(*POINTS.T))

    with ng.TaskManager():
        measure(lambda: solve, error)


{"jaxmac": ours, "ngsolve": theirs}[TASK]()
