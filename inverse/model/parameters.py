"""The moduli as functions of the unknowns of a fit."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.checks import choose, interval
from inverse.errors import InputError
from inverse.model.domain import Domain
from inverse.model.laws import COORDINATES, Law, Values, completed, material_of, with_defaults


class Modulus(eqx.Module):
    """One of a law's moduli: known in some cells, and set by unknowns in the others."""

    name: str = eqx.field(static=True)
    constants: tuple[str, ...] = eqx.field(static=True)  # their names; none for a field
    kind: str = eqx.field(static=True)  # "field", "constant", "regions" or "known"
    known: Any  # per cell; NaN where it is fitted
    labels: Any  # per cell: which constant, or 0 for a field; -1 where known or empty
    bounds: Any  # (2,) in the coordinate

    @property
    def is_field(self) -> bool:
        return self.kind == "field"

    @property
    def unit(self) -> float | None:
        """Of its coordinate; None for a stiffness, whose coordinate is its logarithm."""
        return COORDINATES[self.name].unit

    def bounded(self, unknown: Array) -> Array:
        # Unlike `clip`, this keeps the whole derivative on the bound itself.
        low, high = self.bounds
        return jnp.where(unknown < low, low, jnp.where(unknown > high, high, unknown))

    def physical(self, unknown: Array) -> Array:
        """The modulus that each unknown stands for."""
        coordinate = self.bounded(unknown)
        return self.unit * coordinate if self.unit else jnp.exp(coordinate)

    def slope(self, value: Any) -> Any:
        """The derivative of the modulus by its coordinate, at this value of the modulus."""
        return self.unit or value

    def per_cell(self, unknown: Array | None) -> Array:
        if unknown is None:
            return self.known
        values = self.physical(unknown)
        values = values if self.is_field else values[jnp.maximum(self.labels, 0)]
        return jnp.where(jnp.isnan(self.known), values, self.known)

    def typical(self) -> float | None:
        """The geometric mean of a stiffness, if it is known anywhere: that sets the scale."""
        known = self.known[np.isfinite(self.known) & (self.known > 0)]
        return float(np.exp(np.log(known).mean())) if known.size and not self.unit else None

    def start(self, stiffness: float) -> np.ndarray:
        """Uniform unknowns, well inside the bounds."""
        low, high = self.bounds
        margin = min(0.2, (high - low) / 2)
        guess = _coordinate(
            self.name, COORDINATES[self.name].start * (1 if self.unit else stiffness)
        )
        shape = self.labels.shape if self.is_field else len(self.constants)
        return np.full(shape, np.clip(guess, low + margin, high - margin))


class Moduli(eqx.Module):
    """A law's moduli, a stiffness first."""

    members: tuple[Modulus, ...]
    lenders: Any  # per cell, the flat index of the cell whose moduli it has; None for its own
    law: str = eqx.field(static=True)
    plane: Any = eqx.field(static=True)
    # Known to the compiler, Poisson's ratio spares it one of the solver's two methods.
    static_nu: float | None = eqx.field(static=True)

    @property
    def finite(self) -> bool:
        return self.law == "neo-hookean"

    @property
    def fitted(self) -> dict[str, Modulus]:
        return {m.name: m for m in self.members if m.kind != "known"}

    @property
    def fields(self) -> dict[str, Modulus]:
        return {name: m for name, m in self.fitted.items() if m.is_field}

    @property
    def kind(self) -> str:
        return "fields" if self.fields else "constants"

    def own(self, unknowns: Mapping[str, Array]) -> Values:
        """The law's own moduli per cell."""
        own = {m.name: m.per_cell(unknowns.get(m.name)) for m in self.members}
        return (
            own if self.lenders is None else {n: jnp.ravel(x)[self.lenders] for n, x in own.items()}
        )

    def values(self, unknowns: Mapping[str, Array]) -> Values:
        """Those, and E, nu, lam and mu."""
        return completed(self.own(unknowns))

    def material(self, values: Values, most: float | None = None) -> Law:
        """λ is held below `most` times μ."""
        if self.static_nu is not None and "E" in values:
            values = {"E": values["E"], "nu": self.static_nu}
        return material_of(self.law, self.plane, values, most)


def make_moduli(
    domain: Domain, law: str, plane: str | None, given: Mapping[str, Any], known: Any, bounds: Any
) -> Moduli:
    """The moduli for `fit`'s arguments; `given` holds every law's, None if left out."""
    given = with_defaults(law, plane, given)
    known, bounds = _table("known", known), _table("bounds", bounds)
    for region, values in known.items():
        if not domain.regions:
            raise InputError(f"known names the region {region!r}, but no regions are given")
        choose("region", str(region), domain.regions)
        for name in _table(f"known[{region!r}]", values):
            choose(f"modulus of region {region!r}", name, given)
    members = tuple(_modulus(domain, n, given[n], known, bounds.get(n)) for n in given)
    nu = members[1].known
    static = plane != "stress" and members[1].name == "nu" and np.ptp(nu) == 0
    moduli = Moduli(members, domain.lenders(), law, plane, float(nu.max()) if static else None)
    if not moduli.fitted:
        raise InputError('every modulus is known; make one "field" or "constant" to fit it')
    for name in bounds:
        choose("fitted modulus in bounds", name, moduli.fitted)
    return moduli


def _table(what: str, given: Any) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {given!r:.40}")
    return given or {}


def _modulus(
    domain: Domain, name: str, given: Any, known: Mapping[Any, Any], bounds: Any
) -> Modulus:
    values = np.full(domain.solid.shape, np.nan)
    kind = given if isinstance(given, str) else "known"
    if isinstance(given, str):
        choose(f"value of {name} (a number if it is known)", kind, ["field", "constant", "regions"])
    else:
        values[domain.solid] = _admissible(name, domain.per_cell(name, given)[domain.solid])
    for region, table in known.items():
        if name in table:
            cells = domain.regions[str(region)]
            values[cells] = _admissible(name, domain.per_cell(name, table[name])[cells])
    free = domain.solid & np.isnan(values)
    if not free.any():
        kind = "known"
        values[~domain.solid] = values[domain.solid].min()
    labels, constants = np.where(free, 0, -1), [name] if kind == "constant" else []
    if kind == "regions":
        if not domain.regions:
            raise InputError(f'{name} = "regions" needs regions; "constant" is for the whole body')
        for region, cells in domain.regions.items():
            if (cells & free).any():
                labels[cells] = len(constants)
                constants.append(f"{name}[{region}]")
    return Modulus(name, tuple(constants), kind, values, labels, _bounds(name, bounds))


def _admissible(name: str, values: np.ndarray) -> np.ndarray:
    if name == "nu":
        valid, rule = (values > -1) & (values <= 0.5), "above -1 and at most 0.5"
    elif COORDINATES[name].unit:
        valid, rule = np.isfinite(values), "finite"
    elif name == "lam":
        valid, rule = values >= 0, "zero or more (give E and nu for an auxetic solid)"
    else:
        valid, rule = (values > 0) & np.isfinite(values), "positive and finite"
    if not valid.all():
        raise InputError(f"{name} must be {rule}, not {values[~valid][0]:g}")
    return values


def _bounds(name: str, given: Any) -> np.ndarray:
    lowest, highest = COORDINATES[name].limits
    low, high = (lowest, highest) if given is None else interval(f"the bounds of {name}", given)
    if high <= lowest or low >= highest:
        raise InputError(f"the bounds of {name} leave no admissible value")
    return _coordinate(name, np.clip([low, high], lowest, highest))


def _coordinate(name: str, value: Any) -> np.ndarray:
    unit = COORDINATES[name].unit
    return np.asarray(value) / unit if unit else np.log(value)
