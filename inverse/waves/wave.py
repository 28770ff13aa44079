"""One measured wave, and the least change that makes it obey its equation.

The equations' errors have the covariance S = L V Lᴴ + stray forces, where V is that of the values.
In a uniform body without a rim, sines diagonalise S. That preconditions the solve, and stands in
for it in the curvature, so a Gauss-Newton product needs no solve.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.sparse.linalg import cg

from inverse.physics.unknowns import namespace
from inverse.stats.modes import Modes
from inverse.waves.scheme import Array, Scheme

_MOST_ITERATIONS = 30_000


class Reconstruction(NamedTuple):
    """Values are where the scheme keeps them."""

    fitted: list[Array]  # without noise, and without the slices' offsets
    errors: list[Array]  # the noise
    multipliers: Array  # S⁻¹ times what the equations leave of the data


class Wave(eqx.Module):
    """Components that share an equation. Variances are multiples of the noise's."""

    scheme: Scheme
    values: Array  # (components, 2, *nodes)
    variances: list[Array]
    usual: list[Array]  # smoothed; a stray force is as large as the inertia of such noise
    shifts: Array  # what is known of each slice's offset
    offsets: Array  # per component, the variance of the rest; None in 2D
    density: Array
    modulus: Array  # the size of the uniform body's
    lag: Array  # what the modulus must gain for waves on the grid to be as fast as true ones
    rows: Array  # the weight of each equation; 0 where it reaches beyond the data
    pressures: Array  # orthonormal patterns of force that need no shear; None if the curl is taken
    beams: Modes | None  # the modes of further, long stray forces; None if their curl is white
    long: Array  # their variances
    sines: Modes
    gains: Array  # per sine, S^(−1/2) in the uniform body
    taper: Array  # the root of the share of that body's information which each place has
    bands: Array  # by wavelength: k², the equations per place, and the stray over the noise's gain

    def equations(self, moduli: list[Array], values: list[Array], stray: Any = (0, 0, 0)) -> Array:
        """L."""
        return self.rows * self.scheme(moduli, self.density, values, stray)

    def elastic(self, mu: Array, values: list[Array]) -> Array:
        """Its part that a uniform modulus makes."""
        moduli = self.scheme.moduli(mu * np.ones(self.density.shape))
        return self.rows * self.scheme(moduli, 0 * self.density, values, (0, 0, 0))

    def tested(self, forces: Array) -> Array:
        """The part of any forces that counts."""
        forces, xp = forces * (self.rows > 0), namespace(forces)
        if self.pressures is None:
            return forces
        amounts = forces.reshape(2, -1) @ self.pressures
        return forces - xp.reshape(amounts @ self.pressures.T, forces.shape)

    def whitened(self, forces: Array) -> Array:
        """Roughly."""
        return self.gains * self.sines.to_modes(self.tested(forces))

    def residual(self, mu: Array, guess: Array, rtol: Array) -> tuple[Array, Reconstruction, Array]:
        """The whitened residual, the reconstruction and the next guess.

        The residual's size is exact, and so is the gradient of that. Its other derivatives are
        Kaufman's, for the uniform body.
        """
        data, mu = self.scheme.from_nodes(self.values - self.shifts), mu + self.lag
        held, held_mu, held_data, guess = stop_gradient((self, mu, data, guess))
        moduli, change = self.scheme.moduli(held_mu), mu - held_mu
        load = held.whitened(held.equations(moduli, held_data))
        solution = held._solved(moduli, load, guess, stop_gradient(rtol))
        multipliers = held.multipliers(solution)
        errors, offsets, stray = held._errors(moduli, multipliers)
        fitted = [x - error - offset for x, error, offset in zip(held_data, errors, offsets)]

        unmet = lambda mu: held.equations(self.scheme.moduli(mu), fitted, [-x for x in stray])
        forces, pull = jax.vjp(unmet, held_mu)
        left = held.whitened(forces - held._long(multipliers))
        solved = jnp.vdot(left, left) < jnp.maximum(30 * rtol, 1e-3) ** 2 * jnp.vdot(load, load)
        squares = jnp.vdot(solution, load + left) * jnp.where(solved, 1, jnp.nan)
        by_data = held.equations(moduli, list(map(jnp.subtract, data, held_data)))
        rise = jnp.vdot(pull(multipliers)[0], change) + jnp.vdot(multipliers, by_data)
        # Softer cells yield more to the same force than the uniform body does.
        softer = jnp.maximum(self.modulus / jnp.hypot(*held_mu), 1)[None]
        rough = _resized(held.sines.to_modes(multipliers) / held.gains, squares)
        rough += held.whitened(held.taper * jax.jvp(unmet, [held_mu], [softer * change])[1])
        residual = _resized(rough, squares + 2 * rise)
        return residual, Reconstruction(fitted, errors, multipliers), solution

    def excused(self, mu: Array) -> Array:
        """The root of twice the cost that unit noise saves.

        Noise with the waves' own length passes for a wave. A softer body has more such modes, and
        unless that is charged for, the map collapses where the waves are weak.
        """

        def root(mu: Array) -> Array:
            real, imag = jnp.tensordot(self.scheme.at_tests(mu), self.bands[0], 0)
            stiff = ((real - 1) ** 2 + imag**2) / jnp.broadcast_to(self.bands[2], real.shape)
            return jnp.sqrt(2 * jnp.vdot(self.taper**2, 1 / (1 + stiff) @ self.bands[1]))

        # So that no product has to sum over the bands again.
        value, slope = stop_gradient(jax.value_and_grad(root)(mu))
        return value + jnp.vdot(slope, mu - stop_gradient(mu))

    def _solved(self, moduli: list[Array], load: Array, guess: Array, rtol: Array) -> Array:
        """Of the whitened system. A volume's is worth the rounding of single precision."""
        kind = jnp.float32 if len(self.scheme.axes) == 3 else load.dtype
        wave, moduli, *ends = jax.tree.map(lambda x: x.astype(kind), (self, moduli, load, guess))

        def covariance(solution: Array) -> Array:
            multipliers = wave.multipliers(solution)
            errors, offsets, stray = wave._errors(moduli, multipliers)
            caused = wave.equations(moduli, list(map(jnp.add, errors, offsets)), stray)
            return wave.whitened(caused + wave._long(multipliers))

        tolerance = jnp.maximum(rtol, 100 * jnp.finfo(kind).eps).astype(kind)
        return cg(covariance, *ends, tol=tolerance, maxiter=_MOST_ITERATIONS)[0].astype(load.dtype)

    def multipliers(self, solution: Array) -> Array:
        return self.tested(self.sines.to_cells(self.gains * solution))

    def _errors(self, moduli: list[Array], multipliers: Array) -> tuple[list[Array], ...]:
        """V Lᴴ: the noise, the slices' offsets, and the stray motion."""
        like = jax.eval_shape(self.scheme.from_nodes, self.values)
        pulls, strays = jax.linear_transpose(partial(self.equations, moduli), like, like)(
            multipliers
        )
        offsets = [0] * len(pulls)
        if self.offsets is not None:
            offsets = [size * x.sum((1, 2), keepdims=True) for size, x in zip(self.offsets, pulls)]
        noise = list(map(jnp.multiply, self.variances, pulls))
        return noise, offsets, list(map(jnp.multiply, self.usual, strays))

    def _long(self, multipliers: Array) -> Array:
        if self.beams is None:
            return self.long * multipliers
        return self.beams.to_cells(self.long * self.beams.to_modes(multipliers))


def _resized(values: Array, squares: Array) -> Array:
    return values * jnp.sqrt(squares / jnp.vdot(values, values))
