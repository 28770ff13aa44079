"""One unit for all the forces of a case, so that the moduli come out in theirs."""

import math
import re
from typing import Any

import numpy as np

from inverse.case.forces import Readings
from inverse.case.schema import listed
from inverse.errors import InputError
from inverse.readers.names import METRES, NEWTONS, PIXELS, unit_of

_PASCALS = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "GPa": 1e9, "psi": 6894.757293168361}
_PASCALS |= {"ksi": 1e3 * _PASCALS["psi"], "Msi": 1e6 * _PASCALS["psi"]}


class Units:
    """The units of force and modulus that a fit works in, where they are known."""

    def __init__(
        self, length: str | None, modulus: str | None, force: str | None, read: list[Readings]
    ) -> None:
        """`modulus` and `force` are as the case file gives them."""
        self.length, self.typed, self.modulus = length, force, modulus
        known = [r.unit for r in read if r.scale == 1 and self._newtons(r.unit)]
        units = (unit_of(unit or "") for unit in (force, *known))
        self.force = next(filter(None, units), "N" if known else None)
        self.newtons = NEWTONS.get(self.force or "")
        pascals, area = _pascals(modulus or ""), METRES.get(length or "", math.nan) ** 2
        if self.newtons and pascals and length in METRES:
            self.newtons = pascals * area
            self.force = _name(self.newtons, NEWTONS) or f"{modulus}·{length}²"
        elif self.newtons and pascals and length not in PIXELS:
            if not _name(math.sqrt(self.newtons / pascals), METRES):
                raise InputError(
                    f"Forces in {self.force} need converting to give {modulus}, but the data state "
                    'no unit of length. Give it in [[experiment]], such as unit = "mm".'
                )
        elif self.newtons and length in METRES and not modulus:
            self.modulus = _name(self.newtons / area, _PASCALS) or f"{self.force}/{length}²"
        self.pascals = pascals
        self._converts = any(self._factor(unit) != 1 for unit in known)
        self._wanted = pascals and pascals * area

    def convert(self, key: str, value: Any, table: dict[str, Any]) -> Any:
        """A force, a moment or the standard deviation of one, as `fit` is to get it."""
        source = table.get(key[:2])
        numbers = value.values if isinstance(value, Readings) else value
        if not isinstance(value, Readings) and {type(n) for n in listed(value)} - {int, float}:
            return value  # `Experiment` says what is wrong with it
        factor = self._factor_for(key, source) if np.any(numbers) else 1
        if factor == 1 and not isinstance(value, Readings):
            return value
        return np.multiply(numbers, factor).tolist()

    def _factor_for(self, key: str, source: Any) -> float:
        stated = self._newtons(source.unit) if isinstance(source, Readings) else None
        if stated and source.scale == 1:
            return self._factor(source.unit)
        if self.typed:
            return self._factor(self.typed)
        # A scale may convert the unit, as from kN to N, or take a share of the load.
        if stated and self._wanted and self.length in METRES:
            if not any(
                math.isclose(stated / self._wanted, x, rel_tol=1e-3) for x in (1, source.scale)
            ):
                raise InputError(
                    f"{key} is in {source.unit}, and has a scale. Give unit beside it: that of "
                    "the force once it is scaled."
                )
        elif self._converts:
            raise InputError(
                f"{key} has no unit, and other forces are converted to {self.force}. Give its unit "
                'at the top of the file, such as force_unit = "N".'
            )
        return 1

    def _factor(self, unit: str | None) -> float:
        return float(f"{self._newtons(unit) / self.newtons:.15g}")  # type: ignore[operator]

    def _newtons(self, unit: str | None) -> float | None:
        """The size of a unit of force, or of moment over the data's unit of length."""
        if (force := unit_of(unit or "")) in NEWTONS:
            return NEWTONS[force]
        bare = re.sub(r"[\s*·.-]", "", unit or "")
        for cut in range(1, len(bare)) if self.length in METRES else ():
            parts = unit_of(bare[:cut]) or "", unit_of(bare[cut:]) or ""
            for force, arm in (parts, parts[::-1]):
                if force in NEWTONS and arm in METRES:
                    return NEWTONS[force] * METRES[arm] / METRES[self.length or ""]
        return None


def _pascals(unit: str) -> float | None:
    """The size of a unit such as MPa or N/mm², or None if it is a mere label."""
    if match := re.fullmatch(r"\s*(\w+) ?/ ?(\w+?)\^?[²2]\s*", unit):
        force, length = unit_of(match[1]) or "", unit_of(match[2]) or ""
        return (
            NEWTONS[force] / METRES[length] ** 2 if force in NEWTONS and length in METRES else None
        )
    return next(
        (size for name, size in _PASCALS.items() if name.lower() == unit.strip().lower()), None
    )


def _name(size: float, units: dict[str, float]) -> str | None:
    return next((name for name in units if math.isclose(units[name], size)), None)
