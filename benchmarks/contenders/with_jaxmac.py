"""Tasks: solve; traced, the same under `jit`; gradient; example, the paper's second.

The tasks graded, random and thin are the solve on a stretched grid with as many cells.
"""

import jax
import jax.numpy as jnp
import numpy as np
from protocol import CELLS, NDIM, PROBE, RATIO, RTOL, TASK, measure, shear_modulus

import jaxmac as jm

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)


def stretched(widths: list[np.ndarray]) -> jm.Grid:
    return jm.Grid(*(np.append(0, np.cumsum(h) / h.sum()) for h in widths))


if TASK == "graded":
    grid = stretched([np.geomspace(1, 50, CELLS)] * NDIM)
elif TASK == "random":
    grid = stretched(list(50 ** np.random.default_rng(0).random((NDIM, CELLS))))
elif TASK == "thin":
    across = round(CELLS / 50 ** (1 / NDIM))
    grid = jm.Grid.uniform((50 * across, *[across] * (NDIM - 1)))
else:
    grid = jm.Grid.uniform((CELLS,) * NDIM)
example = jm.paper.example(2, RATIO)


def solve(material: jm.Material, force: list) -> jm.Solution:
    return jm.solve(grid, material, jm.Clamped(), force, rtol=RTOL)


def loss(material: jm.Material, force: list) -> jax.Array:
    return sum(jnp.sum(u**2) for u in solve(material, force).displacement)


def describe(result: jm.Solution | tuple) -> dict:
    if not isinstance(result, jm.Solution):
        return {}
    if TASK == "example":
        errors = example.errors(result)
        return {"error": float(np.hypot(errors["ux"], errors["uy"]))}
    return {"probe": float(result.displacement_at([PROBE])[0, 0])}


if TASK == "example":
    material = jm.Material(RATIO, 1.0)
    force = [example.force(i, *grid.face_points(i)) for i in range(NDIM)]
else:
    mu = shear_modulus(np.array(np.broadcast_arrays(*grid.cell_points())))
    material = jm.Material(RATIO * mu, mu)
    force = [0.5 - grid.face_points(0)[1], grid.face_points(1)[0] - 0.5, 0.0][:NDIM]
run = {"traced": jax.jit(solve), "gradient": jax.jit(jax.value_and_grad(loss))}.get(TASK, solve)
measure(lambda: lambda: jax.block_until_ready(run(material, force)), describe)
