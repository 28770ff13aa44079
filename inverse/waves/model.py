"""From the unknowns to the residuals of all waves."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmac as jm
from inverse.errors import InputError
from inverse.physics.laws import FINITE, Isotropic, Material, Parameter, Values
from inverse.physics.model import Model, Prediction
from inverse.physics.unknowns import Unknowns, summed
from inverse.stats.modes import along_axes
from inverse.waves.scheme import Array, parts
from inverse.waves.wave import Wave

_POWER = Parameter(0.0, 0.5, stiffness=False, limits=(-3, 3), rule=FINITE)


@dataclass(frozen=True)
class Viscoelastic(Isotropic):
    """μ (f ** power + i loss_factor f ** loss_power), at f times the reference frequency."""

    OTHERS: ClassVar = {
        "loss_factor": Parameter(
            0.2,
            0.25,
            stiffness=False,
            limits=(0, 10),
            rule=("zero or more", lambda x: (x >= 0) & np.isfinite(x)),
        ),
        "power": _POWER,
        "loss_power": _POWER,
        "density": Parameter(1.0, stiffness=False),
    }

    def moduli(self, values: Values) -> Values:
        if "mu" in values and "nu" in values:
            values = values | {"E": 2 * values["mu"] * (1 + values["nu"])}
        return super().moduli(values)

    def material(self, values: Values, most: float | None = None) -> Material:
        """At the reference frequency."""
        moduli = self.moduli(values)
        return jm.Material(moduli["lam"], moduli["mu"] * (1 + 1j * values["loss_factor"]))


class Driven(NamedTuple):
    """A wave, and how it feels the moduli."""

    wave: Wave
    frequency: Array  # over the reference
    scale: Array  # 1 / the shear modulus at which the wave number is 1 per cell
    window: list[Array] | None  # per axis, how the data were smoothed


class Waves(Model):
    """Waves with the same scheme are stacked into a batch."""

    batches: list[Driven]
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)  # each wave's batch and row
    # Per wave, the sparse matrix from all experiments' values to its own: rows, columns, entries.
    readings: list[tuple[Array, Array, Array]]
    conjugated: bool = eqx.field(static=True, default=False)  # if the data's time runs as exp(−iωt)

    @property
    def factorised(self) -> bool:
        return True

    @property
    def size(self) -> int:
        rows = [batch.wave.rows for batch in self.batches]
        return sum(x.size * 8 ** (x.ndim - 5) for x in rows)

    def measuring(self, data: list[Any], forces: Any) -> Self:
        given, batches = jnp.concatenate([x.ravel() for x in data]), list(self.batches)
        given = given.conj() if self.conjugated else given
        for (batch, row), (rows, columns, entries) in zip(self.places, self.readings):
            wave = batches[batch].wave
            shape = wave.values[row, :, 0].shape
            nodes = summed(rows, entries * given[columns], np.prod(shape)).reshape(shape)
            values = jnp.asarray(wave.values).at[row].set(parts(nodes).swapaxes(0, 1))
            batches[batch] = batches[batch]._replace(wave=replace(wave, values=values))
        return replace(self, batches=batches)

    def at_rest(self) -> list[Array]:
        return [np.repeat(0 * batch.wave.rows, 2, axis=2) for batch in self.batches]

    def predict(
        self, unknowns: Unknowns, guess: Any, rtol: Any, material: Any = None
    ) -> tuple[Prediction, tuple[Any, Any]]:
        """The whitened residuals at unit noise, and each wave's `Reconstruction`."""
        values = self.placement.divide(self.parametrisation.values(unknowns), "space")
        storage = self.law.shear_modulus(values)
        loss = storage * values["loss_factor"]
        if material is not None:
            if self.parametrisation.fitted.keys() & {"power", "loss_power"}:
                raise InputError("a material has no power and loss_power; give both as numbers")
            storage, loss = (jnp.broadcast_to(x, loss.shape) for x in parts(material.mu + 0j))

        def one(driven: Driven, guess: Array) -> tuple:
            wave, frequency, scale, window = driven
            mu = storage * frequency ** values["power"], loss * frequency ** values["loss_power"]
            if window is not None:  # it smooths the strain, and so the compliance
                compliance = along_axes(window, parts(1 / jax.lax.complex(*mu)))
                mu = parts(1 / jax.lax.complex(*compliance))
            mu = scale * jnp.stack(mu)
            return *wave.residual(mu, guess, rtol), wave.excused(mu)

        found = [self.placement.mapped(one, stacked) for stacked in zip(self.batches, guess)]
        each = [jax.tree.map(lambda x, n=row: x[n], found[batch]) for batch, row in self.places]
        residuals, reconstructions, _, excused = zip(*each)
        prediction = Prediction(jnp.concatenate([x.ravel() for x in residuals]), jnp.stack(excused))
        return prediction, (reconstructions, [batch[2] for batch in found])


def batched(waves: list[Driven]) -> tuple[list[Driven], tuple[tuple[int, int], ...]]:
    """The batches, and each wave's place in them."""
    kinds: list[Any] = [jax.tree.structure(wave) for wave in waves]
    distinct = list(dict.fromkeys(kinds))
    members = [[wave for wave, kind in zip(waves, kinds) if kind == one] for one in distinct]
    places = tuple((distinct.index(kind), kinds[:n].count(kind)) for n, kind in enumerate(kinds))
    return [jax.tree.map(lambda *x: np.stack(x), *each) for each in members], places
