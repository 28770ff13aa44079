"""The memory traffic of the float64 operator inside the iteration, and that of a plain sum."""

import jax
import jax.numpy as jnp
from protocol import CELLS, NDIM, RATIO, TASK, cell_moduli, measure

import jaxmac as jm
from jaxmac.linear.krylov import Krylov, Tolerance
from jaxmac.problem.arguments import pose
from jaxmac.scheme.assembly import Body
from jaxmac.scheme.stencil import BoxedSystem

jax.config.update("jax_enable_x64", True)
REPEATS = 10

material = jm.Material(RATIO * cell_moduli(), cell_moduli())
problem = pose(jm.Grid.uniform((CELLS,) * NDIM), material, jm.Clamped())


@jax.jit
def prepared(problem: object) -> Krylov:
    body = Body(problem)
    return Krylov(BoxedSystem(body.system, body.grips), Tolerance(1.0, 1.0, 1), ())


def repeated(step: object, constants: object, x: object) -> object:
    return jax.lax.fori_loop(0, REPEATS, lambda _, x: step(constants, x), x)


if TASK == "bandwidth":  # x += y reads two arrays and writes one, far larger than any cache
    constants, x, step = jnp.ones(40_000_000), jnp.ones(40_000_000), jnp.add
    traffic = 3 * x.nbytes
else:  # the least possible: read the moduli, the scaling and x, and write the result
    constants, step = prepared(problem), Krylov.apply
    x = tuple(map(jnp.ones_like, constants.scale))
    traffic = (len(constants.operator.coefficients) + 3 * NDIM) * x[0].nbytes

run, state = jax.jit(repeated, static_argnums=0, donate_argnums=2), [x]
measure(
    lambda: lambda: state.append(jax.block_until_ready(run(step, constants, state.pop()))),
    lambda _: {"bytes": REPEATS * traffic},
)
