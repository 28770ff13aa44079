"""A neo-Hookean square, stretched by 30 % between rollers. Tasks: jaxmac; ngsolve.

NGSolve takes full Newton steps on bilinear elements from a uniform stretch, with sparse Cholesky.
"""

import numpy as np
from protocol import CELLS, PROBE, RATIO, RTOL, TASK, cell_moduli, measure

STRETCH = 0.3


def ours() -> None:
    import jax

    import jaxmac as jm

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    grid, law = jm.Grid.uniform((CELLS, CELLS)), jm.NeoHookean(RATIO * cell_moduli(), cell_moduli())
    sides = {
        "x-": jm.Displacement(x=0.0),
        "y-": jm.Displacement(y=0.0),
        "x+": jm.Displacement(x=STRETCH),
    }
    solve = lambda: jax.block_until_ready(jm.solve(grid, law, sides, rtol=RTOL))
    measure(lambda: solve, lambda found: {"probe": float(found.displacement_at([PROBE])[0, 1])})


def theirs() -> None:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    def prepare():
        mesh = MakeStructured2DMesh(quads=True, nx=CELLS, ny=CELLS)
        space = ng.VectorH1(mesh, order=1, dirichletx="left|right", dirichlety="bottom")
        mu = ng.VoxelCoefficient(
            (0, 0), (1, 1), np.ascontiguousarray(cell_moduli().T), linear=False
        )
        F = ng.Id(2) + ng.Grad(space.TrialFunction())
        log = ng.log(ng.Det(F))
        density = mu * ((ng.InnerProduct(F, F) - 2) / 2 - log + RATIO / 2 * log**2)
        energy = ng.BilinearForm(space, symmetric=True)
        energy += ng.Variation(
            density.Compile() * ng.dx(intrules={ng.QUAD: ng.IntegrationRule(ng.QUAD, 3)})
        )

        def solve():
            u = ng.GridFunction(space)
            u.Set(ng.CF((STRETCH * ng.x, 0)))
            ng.solvers.Newton(energy, u, maxerr=RTOL, inverse="sparsecholesky", printing=False)
            return u

        return solve

    with ng.TaskManager():
        measure(prepare, lambda u: {"probe": u(u.space.mesh(*PROBE))[1]})


{"jaxmac": ours, "ngsolve": theirs}[TASK]()
