"""A law's parameters in each cell, as functions of the unknowns of a fit."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.checks import choose, interval, number, table
from inverse.errors import InputError
from inverse.physics.domain import Domain
from inverse.physics.laws import Law, Material, Parameter, Values
from inverse.physics.unknowns import Unknowns, namespace


class Coordinate(eqx.Module):
    """That of one parameter: its logarithm, or a multiple of it."""

    unit: Any  # None for the logarithm
    bounds: Any  # (2,)

    def of(self, value: Any) -> Any:
        return np.log(value) if self.unit is None else np.divide(value, self.unit)

    def value(self, coordinate: Any) -> Any:
        # Unlike `clip`, this keeps the whole derivative on the bound itself.
        (low, high), xp = self.bounds, namespace(coordinate, self.bounds)
        bounded = xp.where(coordinate < low, low, xp.where(coordinate > high, high, coordinate))
        return xp.exp(bounded) if self.unit is None else self.unit * bounded

    def slope(self, value: Any) -> Any:
        """The derivative of the parameter by its coordinate, at this value of the parameter."""
        return value if self.unit is None else self.unit

    def inside(self, coordinate: Any) -> Any:
        """The nearest that is well within the bounds."""
        low, high = self.bounds
        margin = min(0.2, (high - low) / 2)
        return np.clip(coordinate, low + margin, high - margin)


class Field(eqx.Module):
    """One unknown per cell."""

    coordinate: Coordinate
    labels: Any  # per cell: 0, or -1 where it is known or empty

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape

    def per_cell(self, unknown: Array) -> Array:
        return self.coordinate.value(unknown)


class Constants(eqx.Module):
    """One unknown for the body, or for each region."""

    coordinate: Coordinate
    labels: Any  # per cell: which constant, or -1 where it is known or empty
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    def per_cell(self, unknown: Array) -> Array:
        return self.coordinate.value(unknown)[jnp.maximum(self.labels, 0)]


class Parametrisation(eqx.Module):
    """From the unknowns to the law's parameters in each cell. Override `values` to tie them."""

    law: Law = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    known: tuple[Any, ...]  # per parameter and cell; NaN where it is fitted
    unknown: tuple[Field | Constants | None, ...]
    lenders: Any  # per cell, the flat index of the cell whose values it has; None for its own
    # Known to the compiler, a uniform ν or K spares it one of the solver's two methods.
    fixed: tuple[tuple[str, float], ...] = eqx.field(static=True)

    @property
    def fitted(self) -> dict[str, Field | Constants]:
        """The parameters that have unknowns, in the law's order."""
        return {name: part for name, part in zip(self.names, self.unknown) if part is not None}

    @property
    def given(self) -> Values:
        """Each parameter's known value per cell; NaN where it is fitted."""
        return dict(zip(self.names, self.known))

    @property
    def fields(self) -> dict[str, Field]:
        """Those that have one in each cell."""
        return {name: part for name, part in self.fitted.items() if isinstance(part, Field)}

    @property
    def constants(self) -> dict[str, Constants]:
        """The others."""
        return {name: part for name, part in self.fitted.items() if isinstance(part, Constants)}

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(int(np.prod(part.shape)) for part in self.fitted.values())

    def values(self, unknowns: Mapping[str, Array]) -> Values:
        """Each of the law's parameters by name, with a value per cell."""
        values = self.given
        for name, part in self.fitted.items():
            known = values[name]
            values[name] = jnp.where(jnp.isnan(known), part.per_cell(unknowns[name]), known)
        if self.lenders is None:
            return values
        return {name: jnp.ravel(value)[self.lenders] for name, value in values.items()}

    def material(self, values: Values, most: float | None = None) -> Material:
        """The law's material, whose λ is held below `most` times μ."""
        return self.law.material(values | {n: x for n, x in self.fixed if n in values}, most)

    def scaled(self, unknowns: Unknowns, factor: float) -> Unknowns:
        """The unknowns of a body that is stiffer by a factor."""
        return unknowns | {
            name: (c := part.coordinate).inside(c.of(factor * c.value(unknowns[name])))
            for name, part in self.fitted.items()
            if self.law.parameters[name].stiffness
        }


class Said:
    """What the arguments of a fit say of each parameter, checked and sampled on the cells."""

    def __init__(self, domain: Domain, law: Law, given: Mapping[str, Any], known: Any) -> None:
        self._domain, self.law = domain, law
        known = table("known", known)
        for region, values in known.items():
            if not domain.regions:
                raise InputError(f"known names the region {region!r}, but no regions are given")
            choose("region", str(region), domain.regions)
            for name in table(f"known[{region!r}]", values):
                choose(f"modulus of region {region!r}", name, given)
        self.known = {name: self._known(name, said, known) for name, said in given.items()}
        self.kinds = {
            name: said if np.isnan(self.known[name]).any() else "known"
            for name, said in given.items()
        }
        self.fitted = [name for name, kind in self.kinds.items() if kind != "known"]
        if not self.fitted:
            raise InputError('every modulus is known; make one "field" or "constant" to fit it')

    @property
    def reported(self) -> dict[str, str]:
        """How each parameter was given."""
        return {name: kind for name, kind in self.kinds.items() if name not in self.law.nuisance}

    def stiffness(self, volumetric: bool) -> float | None:
        """The geometric mean of a stiffness of this kind that is known anywhere."""
        for name, parameter in self.law.parameters.items():
            known = self.known[name][np.isfinite(self.known[name]) & (self.known[name] > 0)]
            if known.size and parameter.stiffness and parameter.volumetric == volumetric:
                return float(np.exp(np.log(known).mean()))
        return None

    def parametrised(
        self,
        kind: type[Parametrisation],
        stiffness: float,
        bounds: Any,
        start: Mapping[str, Any],
        strain: float = 1.0,
    ) -> tuple[Parametrisation, Unknowns]:
        """With the unknowns of a uniform body of about this Young's modulus, under this strain."""
        bounds = table("bounds", bounds)
        for name in bounds:
            choose("fitted modulus in bounds", name, self.fitted)
        for name in start:
            choose("parameter in start", name, self.kinds)
        parts, unknowns = {}, {}
        for name in self.fitted:
            parameter = self.law.parameters[name]
            size = stiffness if parameter.stiffness and parameter.guessed else 1.0
            size *= strain if parameter.strength else 1.0
            first = number(f"the start of {name}", start.get(name, size * parameter.start))
            coordinate = _coordinate(name, parameter, size, first, bounds.get(name))
            parts[name] = self._part(name, coordinate)
            unknowns[name] = np.full(parts[name].shape, coordinate.inside(coordinate.of(first)))
        fixed = [
            (name, float(known.flat[0]))
            for name, known in self.known.items()
            if (parameter := self.law.parameters[name]).volumetric
            and (self.law.plane != "stress" or name == getattr(self.law, "bulk", None))
            and kind is Parametrisation
            and (known == (np.inf if parameter.stiffness else known.flat[0])).all()
        ]
        members = tuple(self.known), tuple(self.known.values()), tuple(map(parts.get, self.known))
        return kind(self.law, *members, self._domain.lenders(), tuple(fixed)), unknowns

    def _known(self, name: str, said: Any, known: Mapping[Any, Any]) -> np.ndarray:
        domain, (words, allowed) = self._domain, self.law.parameters[name].rule
        layers = [(domain.regions[str(r)], each[name]) for r, each in known.items() if name in each]
        if isinstance(said, str):
            kinds = ["field", "constant", "regions"]
            choose(f"value of {name} (a number if it is known)", said, kinds)
        else:
            layers.insert(0, (domain.solid, said))
        values = np.full(domain.solid.shape, np.nan)
        for cells, given in layers:
            values[cells] = there = domain.per_cell(name, given)[cells]
            if not allowed(there).all():
                raise InputError(f"{name} must be {words}, not {there[~allowed(there)][0]:g}")
        values[~domain.solid] = values[domain.solid].min()
        return values

    def _part(self, name: str, coordinate: Coordinate) -> Field | Constants:
        free = self._domain.solid & np.isnan(self.known[name])
        labels, names = np.where(free, 0, -1), list[str]()
        if self.kinds[name] == "field":
            return Field(coordinate, labels)
        if self.kinds[name] == "constant":
            return Constants(coordinate, labels, (name,))
        if not self._domain.regions:
            raise InputError(f'{name} = "regions" needs regions; "constant" is for the whole body')
        for region, cells in self._domain.regions.items():
            if (cells & free).any():
                labels[cells & free] = len(names)
                names.append(f"{name}[{region}]")
        return Constants(coordinate, labels, tuple(names))


def _coordinate(
    name: str, parameter: Parameter, size: float, start: float, bounds: Any
) -> Coordinate:
    """A parameter that starts positive stays so, unless it may be negative and its bounds are."""
    low, high = (0.0, np.inf) if bounds is None else interval(f"the bounds of {name}", bounds)
    unit = parameter.unit and size * parameter.unit
    if not unit and min(low, start) <= 0 and parameter.rule[1](np.array(-1.0)):
        unit = abs(start) or size if low < 0 or start <= 0 else None
    lowest, highest = parameter.limits if unit else np.maximum(parameter.limits, 1e-100)
    if bounds is None:
        low, high = lowest, highest
    if high <= lowest or low >= highest:
        raise InputError(f"the bounds of {name} leave no admissible value")
    if not unit and start <= 0:
        raise InputError(f"the start of {name} must be positive, not {start:g}")
    plain = Coordinate(np.array(float(unit)) if unit else None, None)
    return Coordinate(plain.unit, plain.of(np.clip([low, high], lowest, highest)))
