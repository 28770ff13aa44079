"""The case file's language for rollers, grips, pins, probes and cuts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from inverse.checks import choose, vector
from inverse.data.shapes import Shape, make_shape
from inverse.data.sides import AXES, total_force
from inverse.errors import InputError


class Contact(NamedTuple):
    """The part of the edge within a shape, where the traction is unknown but for its totals."""

    where: Shape
    totals: dict[str, Any]  # "fx", "mz", ...: a number; in a load series, one per stage
    about: np.ndarray | None  # the point for moments; by default the contact's middle


def total_names(ndim: int) -> list[str]:
    return [f"f{axis}" for axis in AXES[:ndim]] + [f"m{axis}" for axis in AXES[2 * (ndim == 2) :]]


def parse_contacts(contacts: Any, ndim: int, stages: int | None) -> list[Contact]:
    listed = [contacts] if isinstance(contacts, Mapping) else contacts
    if not isinstance(listed, Sequence) or not all(isinstance(c, Mapping) for c in listed):
        raise InputError('contacts must be a list such as [{"where": {"y": [9, 11]}, "fy": 100}]')
    return [_contact(f"contact {n}", entry, ndim, stages) for n, entry in enumerate(listed, 1)]


def _contact(name: str, entry: Mapping[str, Any], ndim: int, stages: int | None) -> Contact:
    for key in entry:
        choose(f"key of {name}", key, ["where", "about", *total_names(ndim)])
    if "where" not in entry:
        raise InputError(f"{name} needs where: a shape, such as {{centre = [0, 20], radius = 2}}")
    known = [key for key in total_names(ndim) if key in entry]
    return Contact(
        make_shape(f"the where of {name}", entry["where"], ndim),
        {key: total_force(f"{key} of {name}", entry[key], stages) for key in known},
        vector(f"about of {name}", entry["about"], ndim) if "about" in entry else None,
    )
