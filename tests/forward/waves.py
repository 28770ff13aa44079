"""Damped plane waves, which are exact in a uniform body."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmac as jm

MU, DENSITY, FREQUENCY = 4e3 * (1 + 0.2j), 1e3, 30.0
SIZE = 0.1  # one and a half shear waves


def plane_waves(lam):
    """A shear wave and a pressure wave of like stress, both oblique: displacement and stress."""
    along, across, other = np.array([0.8, 0.6]), np.array([-0.6, 0.8]), np.array([0.28, -0.96])
    slowness = lambda modulus: jnp.sqrt(DENSITY / modulus)
    shear, pressure = (2 * np.pi * FREQUENCY * slowness(m) for m in (MU, lam + 2 * MU))
    waves = [(1e-3 * across, shear * along), (1e-3 * pressure / shear * other, pressure * other)]
    phase = lambda k, x, y: jnp.exp(-1j * (k[0] * x + k[1] * y))

    def displacement(i, x, y):
        return sum(a[i] * phase(k, x, y) for a, k in waves)

    def stress(i, j, x, y):
        own = sum(MU * (a[i] * k[j] + a[j] * k[i]) * phase(k, x, y) for a, k in waves)
        a, k = waves[1]
        return -1j * (own + (i == j) * lam * (a @ k) * phase(k, x, y))

    return displacement, stress


@partial(jax.jit, static_argnums=0)
def plane_wave_errors(cells, ratio):
    """Of the displacement and the stress, with two sides moved and two loaded."""
    grid, (u, stress) = jm.Grid.uniform((cells, cells), (SIZE, SIZE)), plane_waves(ratio * MU)
    moved = jm.Displacement(partial(u, 0), partial(u, 1))
    boundary = {"x-": moved, "y-": moved} | {
        a + "+": jm.Traction(partial(stress, 0, j), partial(stress, 1, j))
        for j, a in enumerate("xy")
    }
    material = jm.Material(ratio * MU, MU)
    found = jm.solve(grid, material, boundary, density=DENSITY, frequency=FREQUENCY)
    size = lambda fields: jnp.linalg.norm(jnp.stack([jm.norm(grid, field) for field in fields]))
    error = lambda values, exact: size(map(jnp.subtract, values, exact)) / size(exact)
    stresses = found.stress.components
    return (
        error(found.displacement, [u(i, *grid.face_points(i)) for i in (0, 1)]),
        error(
            stresses.values(),
            [stress(i, j, *grid.points({i, j} if i != j else ())) for i, j in stresses],
        ),
    )
