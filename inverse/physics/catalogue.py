"""From a law's name or energy, and what was said of its parameters, to a `Law`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import jaxmac as jm
from inverse.checks import choose, number
from inverse.errors import InputError
from inverse.physics import energies
from inverse.physics.laws import (
    FINITE,
    Hyperelastic,
    Isotropic,
    Law,
    Orthotropic,
    Parameter,
    RambergOsgood,
)
from inverse.physics.parameters import PARAMETERS
from inverse.result import RESERVED

Given = dict[str, Any]
"""By parameter: "field", "constant", "regions", or its known value."""

_BULK = Parameter(2.0, rule=("positive, or inf", lambda K: K > 0), volumetric=True)
_SIGNED = Parameter(0.0, 0.1, rule=FINITE)
_RUBBERS = {
    "mooney-rivlin": (energies.mooney_rivlin, {"C10": Parameter(1 / 6), "C01": _SIGNED}),
    "yeoh": (energies.yeoh, {"C10": Parameter(1 / 6), "C20": _SIGNED, "C30": _SIGNED}),
    "ogden": (
        energies.ogden,
        {"mu": Parameter(1 / 3), "alpha": Parameter(2.0, stiffness=False, rule=FINITE)},
    ),
}
# A deformation without any symmetry, at which an energy is probed.
_GENERAL = np.eye(3) + 0.02 * np.array([[3, 1, -2], [2, -1, 1], [-1, 3, 2]])


def find_law(
    law: Any, plane: str | None, given: Given, start: Mapping[str, Any]
) -> tuple[Law, Given]:
    """The law, and what holds for each of its parameters."""
    if callable(law):
        return _own_law(law, plane, given, start), given
    choose("law (or give an energy)", law, PARAMETERS)
    for name in (name for name in given if name not in PARAMETERS[law]):
        owners = [other for other, names in PARAMETERS.items() if name in names]
        if not owners:
            choose(f"parameter of the {law} law", name, PARAMETERS[law])
        if law == "isotropic":
            raise InputError(f'{name} needs law = "{owners[0]}"')
        raise InputError(f"the {law} law has {', '.join(PARAMETERS[law])}; leave {name} out")
    if law in _RUBBERS:
        if "K" not in given:
            raise InputError('give K, the bulk modulus: inf, a number, or else "constant"')
        energy, parameters = _RUBBERS[law]
        found: Law = Hyperelastic(law, parameters | {"K": _BULK}, plane, energy, "K")
    elif law == "ramberg-osgood":
        found = RambergOsgood(law, RambergOsgood.PARAMETERS, plane)
    elif law == "orthotropic":
        found = _orthotropic(plane, given)
    else:
        found = _isotropic(law, plane, given)
        given = {next(iter(found.parameters)): "field"} | given
    return found, {name: given.get(name, "constant") for name in found.parameters}


def shared_out(laws: Sequence[Any], given: Given) -> list[Given]:
    """For each of several laws, its share of what was given. What is left open is "constant"."""
    if not laws or any(not isinstance(law, str) for law in laws):
        raise InputError('a list of laws has their names, as in ["neo-hookean", "yeoh"]')
    for law in laws:
        choose("law", law, PARAMETERS)
    names = [PARAMETERS[law] for law in laws]
    for name in given:
        choose("parameter of these laws", name, dict.fromkeys(sum(names, ())))
    # Each law has its own way to say that the volume is kept.
    kept = {"K": np.inf, "nu": 0.5}
    incompressible = any(np.array_equal(given.get(name, 0), x) for name, x in kept.items())
    usual = {"E": "constant"} | (kept if incompressible else dict.fromkeys(kept, "constant"))
    if "lam" in given:
        usual = {"mu": "constant", "K": usual["K"]}
    shares = [{name: x for name, x in (usual | given).items() if name in own} for own in names]
    for share in shares:
        if "E" in share:  # it is Ogden's
            share.pop("mu", None)
    return shares


def _isotropic(law: str, plane: str | None, given: Given) -> Law:
    pair = Isotropic.PAIRS[bool(given.keys() & {"lam", "mu"})]
    if given.keys() - pair.keys():
        raise InputError("give E and nu, or lam and mu, not a mixture")
    if (partner := list(pair)[1]) not in given:
        raise InputError(f'give {partner}: a number if it is known, else "constant" or "field"')
    return Isotropic(law, pair, plane, jm.Material if law == "isotropic" else jm.NeoHookean)


def _orthotropic(plane: str | None, given: Given) -> Law:
    if plane != "stress":
        raise InputError('an orthotropic fit is of a thin sheet: give 2D data, plane = "stress"')
    if "angle" not in given:
        raise InputError('give angle: axis 1 in degrees from x towards y, or else "constant"')
    return Orthotropic("orthotropic", Orthotropic.PARAMETERS, plane)


def _own_law(energy: Callable, plane: str | None, given: Given, start: Mapping[str, Any]) -> Law:
    """The energy is probed, to check it and to learn what its parameters do."""
    if not given:
        raise InputError('an energy needs its parameters, as in parameters={"c1": "constant"}')
    for name in given:
        if not isinstance(name, str) or not name.isidentifier() or RESERVED.fullmatch(name):
            raise InputError(f"a result cannot hold a parameter called {name!r}; rename it")
    values = {name: _example(name, said, start) for name, said in given.items()}
    bulk = next((name for name, value in values.items() if value == np.inf), None)
    probe = _Probe(energy, values | ({bulk: 0.0} if bulk else {}))
    probe.check_rest(compressible=not bulk)
    if bulk and not probe.is_volumetric(bulk):
        raise InputError(f"{bulk} is inf, which only a factor of a function of J alone can be")
    stiffnesses = probe.stiffnesses()
    parameters = {
        name: Parameter(
            value,
            None if value > 0 else abs(value) or probe.size(name in stiffnesses),
            stiffness=name in stiffnesses,
            guessed=name not in start and not start.keys() & stiffnesses,
            rule=_BULK.rule if name == bulk else FINITE,
            volumetric=probe.is_volumetric(name),
        )
        for name, value in values.items()
    }
    return Hyperelastic(getattr(energy, "__name__", "energy"), parameters, plane, energy, bulk)


def _example(name: str, said: Any, start: Mapping[str, Any]) -> float:
    """A value that the parameter may have."""
    if isinstance(said, str) or callable(said):
        return number(f"the start of {name}", start.get(name, 1.0))
    try:
        return float(np.nanmax(np.asarray(said, dtype=float)))
    except (TypeError, ValueError):
        raise InputError(f'{name} must be "field", "constant", "regions" or known') from None


class _Probe:
    """An energy at one value of its parameters."""

    def __init__(self, energy: Callable, values: dict[str, float]) -> None:
        def derivatives(F: Any, p: Any) -> tuple:
            value = energy(F, p)
            if np.shape(value) != ():
                raise InputError(f"the energy must be one number, not of shape {np.shape(value)}")
            return value, jax.grad(energy)(F, p), jax.hessian(energy)(F, p)

        self._derivatives, self._values = jax.jit(derivatives), values
        try:
            self._rest = self._at(np.eye(3))
        except KeyError as missing:
            raise InputError(f"the energy reads p[{missing}]; add that to parameters") from None

    def check_rest(self, compressible: bool) -> None:
        _, stress, tangent = self._rest
        if not all(np.isfinite(x).all() for x in (*self._rest, *self._at(_GENERAL))):
            raise InputError(
                "the energy or one of its first two derivatives is not finite at or near F = I; "
                "check start, and write it in invariants, without eigenvalues or roots of zero"
            )
        if np.abs(stress).max() > 1e-6 * np.abs(tangent).max():
            raise InputError(
                f"the energy is not free of stress at rest: it gives {np.abs(stress).max():.3g} "
                "at F = I. Use the invariants of F / J^(1/3), or subtract that stress's work"
            )
        shear, bulk = tangent[0, 1, 0, 1], np.einsum("iijj", tangent)
        if shear <= 0 or (compressible and bulk <= 1e-9 * shear):
            lacking = "shear" if shear <= 0 else "a change of volume"
            raise InputError(f"the energy does not resist {lacking} at rest; check it, and start")

    def stiffnesses(self) -> set[str]:
        """The parameters that are factors of the energy's terms, if together they scale it."""
        stress = lambda factors: self._at(_GENERAL, factors)[1]
        plain = stress({})
        found = {
            name
            for name in self._values
            if _alike(stress({name: 0.5}) + stress({name: 1.5}), 2 * plain)
        }
        return found if _alike(stress(dict.fromkeys(found, 2.0)), 2 * plain) else set()

    def is_volumetric(self, name: str) -> bool:
        """Whether a deformation that keeps the volume leaves the parameter without effect."""
        F = _GENERAL / np.cbrt(np.linalg.det(_GENERAL))
        other = self._values | {name: self._values[name] + self.size(True)}
        return _alike(np.asarray(self._derivatives(F, other)[0]), self._at(F)[0])

    def size(self, stiffness: bool) -> float:
        """The unit of a parameter that starts at zero."""
        return float(self._rest[2][0, 1, 0, 1]) / 2 if stiffness else 1.0

    def _at(self, F: np.ndarray, factors: Mapping[str, float] | None = None) -> tuple:
        values = {name: x * (factors or {}).get(name, 1.0) for name, x in self._values.items()}
        return jax.device_get(self._derivatives(F, values))


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.abs(a - b).max() <= 1e-9 * np.abs(b).max())
