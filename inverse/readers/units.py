"""Bringing coordinates and displacement to one unit of length."""

import re

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import METRES, Name, is_speed, known_unit
from inverse.readers.options import Options


def stated_unit(preamble: str) -> str | None:
    """The unit of length in a line above the table, such as 'Units: length:mm angle:deg'."""
    found = re.findall(r"^\W*(?:length )?units?\W+(?:length\W+)?(\w+)(.*)", preamble, re.I | re.M)
    if len(found) != 1 or any(map(known_unit, re.findall(r"\w+", found[0][1]))):
        return None
    return known_unit(found[0][0])


def reject_loose_unit(preamble: str, components: list[Name], options: Options) -> None:
    """Refuse a table whose title gives the displacement a unit that its header does not."""
    said = re.search(r"displacements?\W+(?:in|units?)\W+(\w+)", preamble, re.IGNORECASE)
    unit = said and known_unit(said[1])
    if (
        unit in ("µm", "nm")
        and not options.displacement_scale
        and not any(c.unit for c in components)
    ):
        raise InputError(
            f"The text above the table puts the displacement in {unit}. Give the option "
            "displacement_scale, the factor that turns it into the coordinates' unit."
        )


def is_velocity(components: list[Name], options: Options) -> bool:
    """Whether the components are speeds that no option turns into lengths."""
    return not options.displacement_scale and any(
        is_speed(name.unit) or (name.quantity == "velocity" and not known_unit(name.unit or ""))
        for name in components
    )


def conversion(
    coordinates: list[Name], components: list[Name], default: str | None, options: Options
) -> tuple[np.ndarray, np.ndarray, str | None, list[str]]:
    """The factor for each coordinate and component, the unit that they lead to, and notes."""
    asked = options.unit and (known_unit(options.unit) or options.unit)
    stored = next((name.unit for name in coordinates if name.unit), default)
    if stored is None and not options.scale:
        stored = asked
    notes = []

    def factor(name: Name) -> float:
        if name.unit is None or name.unit == stored or {name.unit, stored} == {"pixel", "voxel"}:
            return 1.0
        if name.unit in METRES and stored in METRES:
            notes.append(f"{name.text} was converted from {name.unit} to {stored}.")
            return METRES[name.unit] / METRES[stored]
        if stored is None and name.unit not in ("µm", "nm"):
            notes.append(f"The coordinates name no unit, and were taken to be in {name.unit} too.")
            return 1.0
        remedy = "displacement_scale" if stored else "unit (the coordinates') or displacement_scale"
        raise InputError(
            f"{name.text!r} is in {name.unit!r} but the coordinates are in "
            f"{repr(stored) if stored else 'no stated unit'}. Give the option {remedy}, the "
            "factor that turns displacement into the coordinates' unit."
        )

    for_points = np.array([factor(name) for name in coordinates])
    if options.displacement_scale or is_velocity(components, options):
        for_motion = np.full(len(components), options.displacement_scale or 1.0)
    else:
        for_motion = np.array([factor(name) for name in components])
        stored = stored or next((name.unit for name in components if name.unit), None)

    scale, unit = options.scale or 1.0, asked if options.scale else asked or stored
    if not options.scale and unit != stored:
        if unit not in METRES or stored not in METRES:
            raise InputError(
                f"The file is in {stored}. Give the option scale: {unit} per {stored}."
            )
        scale = METRES[stored] / METRES[unit]
    return scale * for_points, scale * for_motion, unit, list(dict.fromkeys(notes))
