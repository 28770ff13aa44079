"""From the unknowns to the residuals of all waves, and its derivative."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.physics.backends.point import Point
from inverse.physics.forward import Fields, Prediction
from inverse.physics.laws import FINITE, Isotropic, Parameter, Values
from inverse.physics.parametrisation import Parametrisation
from inverse.physics.unknowns import Unknowns, added
from inverse.stats.modes import THREADS
from inverse.waves.sampling import Sampling
from inverse.waves.wave import Reconstruction, Wave


@dataclass(frozen=True)
class Viscoelastic(Isotropic):
    """μ (1 + i loss_factor) (frequency / reference) ** power."""

    OTHERS: ClassVar = {
        "loss_factor": Parameter(
            0.2,
            0.25,
            stiffness=False,
            limits=(0, 10),
            rule=("zero or more", lambda x: (x >= 0) & np.isfinite(x)),
        ),
        "power": Parameter(0.0, 0.5, stiffness=False, limits=(-3, 3), rule=FINITE),
        "density": Parameter(1.0, stiffness=False),
    }

    def moduli(self, values: Values) -> Values:
        if "mu" in values and "nu" in values:
            values = values | {"E": 2 * values["mu"] * (1 + values["nu"])}
        return super().moduli(values)


class Model(NamedTuple):
    parametrisation: Parametrisation
    sampling: Sampling
    waves: Sequence[Wave]
    reference: float  # the frequency at which the moduli hold
    relative: None = None  # inertia sets the scale

    @property
    def law(self) -> Any:
        return self.parametrisation.law

    @property
    def ends(self) -> np.ndarray:
        """Where each wave's part of a residual ends. A complex number counts twice."""
        return 2 * np.cumsum([w.values.size + sum(w.scheme.tests.shape) for w in self.waves])

    def split(self, residual: np.ndarray) -> list[np.ndarray]:
        return [part.view(complex) for part in np.split(residual, self.ends[:-1])]

    def solve(self, unknowns: Unknowns) -> Point | None:
        """None if a solve fails."""
        inputs = {name: unknowns[name] for name in self.parametrisation.fitted}
        ratios, units = np.array([(w.frequency / self.reference, w.unit) for w in self.waves]).T
        moduli = partial(_moduli, self.parametrisation, ratios, units)
        mu = [
            self.sampling.padded(real + 1j * imag, "edge")
            for real, imag in np.array(moduli(inputs))
        ]
        # Not on threads: SciPy never frees factors that another thread has made.
        found = list(map(Wave.reconstructed, self.waves, mu))
        strain = np.stack([self.cropped(each.strain()) for each in found])
        modes = np.array([wave.modes for wave in self.waves])
        excused = jax.device_get(_excused(moduli.args, inputs, modes, strain > 0))
        prediction = _joined(each.residual for each in found)._replace(constraints=excused[0])
        if not np.isfinite(prediction.displacement).all():
            return None
        backend = Backend(self, found, moduli, inputs, excused[1])
        return Point(unknowns, prediction, Fields(strain, None, None), [], backend)

    def cropped(self, values: np.ndarray) -> np.ndarray:
        """From the flat box to the cells."""
        cells = (slice(n - 1) for n in self.sampling.lattice.shape)
        return values.reshape(self.sampling.box)[*cells]


class Backend(NamedTuple):
    """It is its own `Jacobian`."""

    model: Model
    found: list[Reconstruction]
    moduli: partial
    inputs: Unknowns
    slopes: Unknowns  # of each wave's `_excused`

    def solve(self, unknowns: Unknowns) -> Point | None:
        return self.model.solve(unknowns)

    def linearise(self) -> "Backend":
        return self

    def rougher(self) -> Iterator["Backend"]:
        return iter(())

    def jvp(self, change: Unknowns) -> Prediction:
        moved = _jvp(self.moduli.args, self.inputs, {name: change[name] for name in self.inputs})
        mu = (self.model.sampling.padded(real + 1j * imag) for real, imag in np.array(moved))
        return _joined(_each(Reconstruction.jvp, self.found, map(np.ravel, mu)))

    def vjp(self, cotangent: Prediction) -> Unknowns:
        parts = _each(Reconstruction.vjp, self.found, self.model.split(cotangent.displacement))
        mu = np.stack(list(map(self.model.cropped, parts)))
        pulled = jax.device_get(
            _vjp(self.moduli.args, self.inputs, np.stack([mu.real, mu.imag], 1))
        )
        return added(
            pulled, {n: np.tensordot(cotangent.constraints, x, 1) for n, x in self.slopes.items()}
        )

    def projected(self, residual: Prediction) -> Prediction:
        parts = self.model.split(residual.displacement)
        return _joined(_each(Reconstruction.projected, self.found, parts))


def _each(function: Callable, waves: Sequence, others: Iterable) -> list:
    """Side by side."""
    return list((THREADS.map if len(waves) > 1 else map)(function, waves, others))


def _joined(parts: Any) -> Prediction:
    parts = list(parts)
    return Prediction(np.concatenate(parts, dtype=complex).view(float), np.zeros(len(parts)))


@jax.jit
def _moduli(parametrisation: Parametrisation, ratios: Array, units: Array, at: Unknowns) -> Array:
    """(waves, real and imaginary part, *cells), each in its wave's unit."""
    values = parametrisation.values(at)
    mu = parametrisation.law.shear_modulus(values)
    parts = jnp.stack([mu, mu * values["loss_factor"]])
    each = lambda ratio, unit: parts * ratio ** values["power"][None] / unit
    return jax.vmap(each)(ratios, units)


@jax.jit
def _excused(arguments: tuple, at: Unknowns, modes: Array, cells: Array) -> tuple:
    """Per wave, the root of twice the cost that unit noise saves, and its derivative.

    Noise with the waves' own length passes for a wave. A softer body has more such modes, and
    unless that is charged for, the map collapses where the waves are weak.
    """

    def root(mu: Array, modes: Array, cells: Array) -> Array:
        real, imag = jnp.tensordot(mu, modes[0], 0)
        shares = 1 / (1 + ((real - 1) ** 2 + imag**2) / jnp.broadcast_to(modes[2], real.shape))
        return jnp.sqrt(2 * jnp.sum(cells * (shares @ modes[1])))

    roots = lambda at: jax.vmap(root)(_moduli(*arguments, at), modes, cells)
    return roots(at), jax.jacrev(roots)(at)


@jax.jit
def _jvp(arguments: tuple, at: Unknowns, change: Unknowns) -> Array:
    return jax.jvp(partial(_moduli, *arguments), (at,), (change,))[1]


@jax.jit
def _vjp(arguments: tuple, at: Unknowns, cotangent: Array) -> Unknowns:
    return jax.vjp(partial(_moduli, *arguments), at)[1](cotangent)[0]
