"""The laws that can be fitted: what their moduli are called, and the material that they make."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

import jaxmac as jm
from inverse.checks import choose
from inverse.errors import InputError
from inverse.result import ORTHOTROPIC

LAWS: dict[str, Any] = {
    "isotropic": jm.Material,
    "orthotropic": jm.Anisotropic,
    "neo-hookean": jm.NeoHookean,
}

Law = jm.Material | jm.Anisotropic | jm.NeoHookean
Values = dict[str, Any]


class Coordinate(NamedTuple):
    """How a modulus is fitted: in a coordinate in which a change of one is a large contrast."""

    unit: float | None  # None for a stiffness, whose coordinate is its logarithm
    start: float  # for a stiffness, as a share of the body's
    limits: tuple[float, float] = (1e-100, 1e100)


COORDINATES = {
    **dict.fromkeys(["E", "mu", "lam"], Coordinate(None, 1.0)),
    "nu": Coordinate(0.25, 0.3, (-0.99, 0.5 - 1e-7)),  # at 0.5 itself lam has no derivative
    # An isotropic start would have no derivative by the angle.
    "E1": Coordinate(None, 1.5),
    "E2": Coordinate(None, 1 / 1.5),
    "G12": Coordinate(None, 0.3),
    "nu12": Coordinate(0.25, 0.3, (-10.0, 10.0)),
    "angle": Coordinate(30.0, 0.0, (-720.0, 720.0)),
}


def with_defaults(law: str, plane: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """What was said of each of the law's moduli, the stiffness first. None is left out."""
    choose("law", law, LAWS)
    named = {name: value for name, value in given.items() if value is not None}
    if law == "orthotropic":
        if plane != "stress":
            raise InputError(
                'an orthotropic fit is of a thin sheet: give 2D data, plane = "stress"'
            )
        if other := [name for name in named if name not in ORTHOTROPIC]:
            raise InputError(
                f"an orthotropic law has {', '.join(ORTHOTROPIC)}; leave {other[0]} out"
            )
        if "angle" not in named:
            raise InputError('give angle: axis 1 in degrees from x towards y, or else "constant"')
        return {name: named.get(name, "constant") for name in ORTHOTROPIC}
    if other := [name for name in named if name in ORTHOTROPIC]:
        raise InputError(f'{other[0]} needs law = "orthotropic"')
    stiffness, partner = ("mu", "lam") if named.keys() & {"lam", "mu"} else ("E", "nu")
    if named.keys() - {stiffness, partner}:
        raise InputError("give E and nu, or lam and mu, not a mixture")
    if partner not in named:
        raise InputError(f'give {partner}: a number if it is known, else "constant" or "field"')
    return {stiffness: named.get(stiffness, "field"), partner: named[partner]}


def completed(own: Values) -> Values:
    """With E, nu, lam and mu. For an orthotropic sheet those are geometric means over its axes."""
    if "mu" in own:
        nu = 0.5 - 0.5 * own["mu"] / (own["lam"] + own["mu"])
        return own | {"E": 2 * own["mu"] * (1 + nu), "nu": nu}
    if "E1" in own:
        ratio = jnp.sqrt(own["E2"] / own["E1"])
        own = own | {"E": ratio * own["E1"], "nu": ratio * own["nu12"]}
    material = jm.Material.from_young(own["E"], own["nu"])
    return own | {"lam": material.lam, "mu": material.mu}


def material_of(law: str, plane: Any, values: Values, most: float | None = None) -> Law:
    """From E and nu if `values` lack lam. λ is held below `most` times μ."""
    if law == "orthotropic":
        return jm.Anisotropic.orthotropic(*(values[name] for name in ORTHOTROPIC))
    kind = LAWS[law]
    if "lam" not in values:
        nu = values["nu"] if most is None else min(values["nu"], 0.5 / (1 + 1 / most))
        return kind.from_young(values["E"], nu, plane)
    lam = values["lam"] if most is None else jnp.minimum(values["lam"], most * values["mu"])
    return kind(lam, values["mu"], plane)
