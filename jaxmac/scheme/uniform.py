"""The inverse for waves in a uniform body between sliding walls, which sines and cosines give.

It preconditions a body of moderate contrast and loss. A side that is not held lies inside that box.
"""

from collections.abc import Set

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import SideKey, along, contract, total, volumes
from jaxmac.linear.boxes import Boxes
from jaxmac.scheme.system import System

DAMPING = 0.3  # that is added, so that the box has no resonance which the body lacks
MARGIN = 3  # cells beyond a side that is not held


class Uniform(eqx.Module):
    """From forces, and perhaps changes of volume, to displacement and pressure."""

    sines: list[Array]  # per axis, from the nodes to the modes
    cosines: list[Array]  # and from the cells
    k: list[Array]  # the modes' wavenumbers
    transverse: Array  # per mode, the compliance of a motion across k
    longitudinal: Array  # and along it, without a pressure
    pressure: Array  # the inverse of the pressure's Schur complement

    def __init__(self, system: System, grips: Set[SideKey]):
        grid, solid, pressure = system.grid, system.mu != 0, system.pressure
        self.sines, self.cosines, self.k = [], [], []
        for axis, (n, x) in enumerate(zip(grid.shape, grid.nodes)):
            before, after = (MARGIN * ((axis, end, axis) not in grips) for end in (0, 1))
            angles = np.linspace(0, np.pi, before + n + after, False, dtype=np.float32)[:, None]
            step, nodes = jnp.float32((x[-1] - x[0]) / n), before + np.arange(n + 1.0, dtype="f")
            norm = jnp.sqrt(np.float32(1 + (angles > 0)) / len(angles) / step)
            self.sines.append(norm * np.sin(angles * nodes))
            self.cosines.append(norm * np.cos(angles * (nodes + 0.5)))
            self.k.append(along(2 * np.sin(angles[:, 0] / 2) / step, axis, grid.ndim))

        mean = lambda field: jnp.complex64(jnp.sum(jnp.where(solid, field, 0)) / jnp.sum(solid))
        mu, squares = 1 / mean(1 / system.mu), total(k**2 for k in self.k)
        inertia = mean(system.inertia) * jnp.where(mu.imag < 0, 1 + 1j * DAMPING, 1 - 1j * DAMPING)
        self.transverse = 1 / (mu * squares - inertia)
        self.longitudinal = 1 / (mu * (2 + mean(system.lam / system.mu)) * squares - inertia)
        self.pressure = jnp.zeros((), jnp.complex64)
        if pressure is not None:  # a level pressure would not leave through the walls
            yielding = self.longitudinal * jnp.where(squares > 0, squares, abs(inertia / mu))
            compliance = mean(pressure.compliance / volumes(grid))
            self.pressure = jnp.any(pressure.cells) / (compliance + yielding)

    def __call__(self, loads: Boxes) -> Boxes:
        pairs = list(enumerate(zip(self.cosines, self.sines)))
        bases = [[both[axis == i] for axis, both in pairs] for i in range(len(loads))]
        modes = list(map(_transformed, bases, loads))
        pull = total(map(jnp.multiply, self.k, modes))
        p = [-self.pressure * (x + self.longitudinal * pull) for x in modes[len(self.k) :]]
        squares = jnp.maximum(total(k**2 for k in self.k), 1e-30)
        lengthwise = (self.longitudinal - self.transverse) * (pull / squares)
        lengthwise += self.longitudinal * sum(p)
        u = [self.transverse * x + k * lengthwise for k, x in zip(self.k, modes)]
        return tuple(map(_transformed, jax.tree.map(jnp.transpose, bases), u + p))


def _transformed(matrices: list[Array], field: Array) -> Array:
    """Real products are far quicker than complex ones."""
    parts = (contract(matrices, part.astype(jnp.float32)) for part in (field.real, field.imag))
    return jax.lax.complex(*parts)
