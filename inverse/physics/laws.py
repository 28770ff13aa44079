"""The laws that can be fitted: their parameters, and the material that those make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmac as jm
from inverse.physics import energies
from inverse.result import ORTHOTROPIC

Material = jm.Material | jm.Anisotropic | jm.NeoHookean | jm.Hyperelastic
Values = dict[str, Any]
"""By name, a value per cell."""

Rule = tuple[str, Callable[[np.ndarray], np.ndarray]]
POSITIVE: Rule = "positive and finite", lambda x: (x > 0) & np.isfinite(x)
FINITE: Rule = "finite", np.isfinite


class Parameter(NamedTuple):
    """It is fitted in a coordinate in which a change of one is a large contrast."""

    start: float
    unit: float | None = None  # of the coordinate; None if that is the logarithm
    stiffness: bool = True  # whether it grows in proportion to the forces
    guessed: bool = True  # whether a stiffness's start and unit are shares of the body's rough E
    strength: bool = False  # whether they are shares of its stress instead
    limits: tuple[float, float] = (-1e100, 1e100)
    rule: Rule = POSITIVE  # for known values
    volumetric: bool = False  # whether only a change of volume shows it
    restarts: tuple[float, ...] = ()  # other starts to try, as steps of the coordinate


@dataclass(frozen=True)
class Law:
    """Equal laws share their compiled programs."""

    name: str
    parameters: Mapping[str, Parameter] = field(compare=False)
    plane: Any

    @property
    def advice(self) -> str:
        """What else to try if it fits poorly."""
        return " Another law may fit better."

    @property
    def nuisance(self) -> tuple[str, ...]:
        """Parameters that only stand in for what the model lacks, and are not reported."""
        return ()

    @property
    def finite(self) -> bool:
        """Whether it holds at finite strain."""
        return False

    @property
    def linear(self) -> bool:
        return not self.finite

    def material(self, values: Values, most: float | None = None) -> Material:
        """Its λ is held below `most` times μ."""
        raise NotImplementedError

    def values_of(self, material: Any) -> Values | None:
        """The inverse of `material`; None for a material of another law."""
        raise NotImplementedError

    def moduli(self, values: Values) -> Values:
        """E, nu, lam and mu at small strain."""
        raise NotImplementedError

    def shear_modulus(self, values: Values) -> Any:
        return self.moduli(values)["mu"]


@dataclass(frozen=True)
class Isotropic(Law):
    """Hooke's or the neo-Hookean law, in E and nu or in mu and lam."""

    kind: Any
    PAIRS: ClassVar = (
        {
            "E": Parameter(1.0),
            "nu": Parameter(
                0.3,
                0.25,
                stiffness=False,
                limits=(-0.99, 0.5 - 1e-7),  # at 0.5 itself lam has no derivative
                rule=("above -1 and at most 0.5", lambda nu: (nu > -1) & (nu <= 0.5)),
                volumetric=True,
            ),
        },
        {
            "mu": Parameter(1.0),
            "lam": Parameter(
                1.0,
                rule=("zero or more (give E and nu for an auxetic solid)", lambda lam: lam >= 0),
                volumetric=True,
            ),
        },
    )

    @property
    def finite(self) -> bool:
        return self.kind is jm.NeoHookean

    @property
    def advice(self) -> str:
        if self.finite:
            return ' A rubber may need law = "mooney-rivlin", "yeoh" or "ogden".'
        return ' Wood and composites need law = "orthotropic", and rubber "neo-hookean".'

    def material(self, values: Values, most: float | None = None) -> Material:
        if "lam" in values:
            lam, mu = values["lam"], values["mu"]
            return self.kind(lam if most is None else jnp.minimum(lam, most * mu), mu, self.plane)
        nu, limit = values["nu"], 0.5 if most is None else 0.5 / (1 + 1 / most)
        nu = min(nu, limit) if isinstance(nu, float) else jnp.where(nu > limit, limit, nu)
        return self.kind.from_young(values["E"], nu, self.plane)

    def values_of(self, material: Any) -> Values | None:
        return {"lam": material.lam, "mu": material.mu} if type(material) is self.kind else None

    def moduli(self, values: Values) -> Values:
        if "lam" in values:
            return _from_lame(values["lam"], values["mu"])
        return _from_young(values["E"], values["nu"])


@dataclass(frozen=True)
class Orthotropic(Law):
    """A sheet in plane stress."""

    PARAMETERS: ClassVar = {
        "E1": Parameter(1.5),  # an isotropic start would have no derivative by the angle
        "E2": Parameter(1 / 1.5),
        "G12": Parameter(0.3),
        "nu12": Parameter(0.3, 0.25, stiffness=False, limits=(-10, 10), rule=FINITE),
        "angle": Parameter(
            0, 30, stiffness=False, limits=(-720, 720), rule=FINITE, restarts=(-2, -1, 1, 2, 3)
        ),
    }

    @property
    def advice(self) -> str:
        return " Check the angle too, and which way y points."

    def material(self, values: Values, most: float | None = None) -> Material:
        if "C" in values:
            return jm.Anisotropic(values["C"])
        return jm.Anisotropic.orthotropic(*(values[name] for name in ORTHOTROPIC))

    def values_of(self, material: Any) -> Values | None:
        if not isinstance(material, jm.Anisotropic):
            return None
        return {"C": material.C, "G12": material.C[..., -1, -1]}

    def moduli(self, values: Values) -> Values:
        """Geometric means over the axes."""
        ratio = jnp.sqrt(values["E2"] / values["E1"])
        return _from_young(ratio * values["E1"], ratio * values["nu12"])

    def shear_modulus(self, values: Values) -> Any:
        return values["G12"]


@dataclass(frozen=True)
class Hyperelastic(Law):
    """An energy. The parameter `bulk`, if any, is a K that adds K/2 (J − 1)², and may be inf."""

    energy: Callable
    bulk: str | None

    @property
    def finite(self) -> bool:
        return True

    def material(self, values: Values, most: float | None = None) -> Material:
        bulk = values[self.bulk] if self.bulk else None
        if bulk is not None and most is not None:
            bulk = jnp.minimum(bulk, most * self.shear_modulus(values))
        return jm.Hyperelastic(self.energy, self._others(values), self.plane, bulk, per_cell=True)

    def values_of(self, material: Any) -> Values | None:
        if not isinstance(material, jm.Hyperelastic) or material.energy != self.energy:
            return None
        return material.parameters | ({self.bulk: material.bulk} if self.bulk else {})

    def moduli(self, values: Values) -> Values:
        lam = self._stiffness(values, (0, 0), (1, 1)) + (values[self.bulk] if self.bulk else 0)
        return _from_lame(lam, self.shear_modulus(values))

    def shear_modulus(self, values: Values) -> Any:
        return self._stiffness(values, (0, 1), (0, 1))

    def _others(self, values: Values) -> Values:
        """The energy gets no bulk modulus, whose term the solver adds."""
        return values | ({self.bulk: 0.0} if self.bulk else {})

    def _stiffness(self, values: Values, *entries: tuple[int, int]) -> Any:
        """The second derivative of the energy by two entries of F, at rest."""
        eye, others = np.eye(3), self._others(values)
        first, second = (np.outer(eye[i], eye[j]) for i, j in entries)

        def at_point(*numbers: Any) -> Any:
            energy = lambda F: self.energy(F, dict(zip(others, numbers)))
            return jax.jvp(lambda F: jax.jvp(energy, (F,), (first,))[1], (eye,), (second,))[1]

        return jnp.vectorize(at_point)(*others.values())


@dataclass(frozen=True)
class RambergOsgood(Law):
    """Plasticity under a rising load, at small strain."""

    PARAMETERS: ClassVar = {
        "E": Parameter(1.0),
        "nu": Isotropic.PAIRS[0]["nu"]._replace(
            limits=(-0.99, 0.499),
            rule=("above -1 and below 0.5", lambda nu: (nu > -1) & (nu < 0.5)),
        ),
        "yield_stress": Parameter(1.0, strength=True),
        "n": Parameter(6.0, stiffness=False, limits=(1.5, 100), rule=("above 1", lambda n: n > 1)),
    }

    @property
    def linear(self) -> bool:
        return False

    def material(self, values: Values, most: float | None = None) -> Material:
        sheet = self.plane == "stress"
        energy = energies.ramberg_osgood_sheet if sheet else energies.ramberg_osgood
        return jm.Hyperelastic(energy, values, per_cell=True)

    def values_of(self, material: Any) -> Values | None:
        same = getattr(material, "energy", None) is getattr(self.material({}), "energy", True)
        return dict(material.parameters) if same else None

    def moduli(self, values: Values) -> Values:
        return _from_young(values["E"], values["nu"])


def _from_young(E: Any, nu: Any) -> Values:
    material = jm.Material.from_young(E, nu)
    return {"E": E, "nu": nu, "lam": material.lam, "mu": material.mu}


def _from_lame(lam: Any, mu: Any) -> Values:
    nu = 0.5 - 0.5 * mu / (lam + mu)
    return {"E": 2 * mu * (1 + nu), "nu": nu, "lam": lam, "mu": mu}
