"""The case file's language for what holds a specimen: grips, rollers, pins, cuts and sides."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from inverse.checks import choose, deviation, vector
from inverse.data.shapes import AXES, Shape, make_shape
from inverse.errors import InputError

Profile = np.ndarray | Callable[..., Any]


class Condition(NamedTuple):
    """What is known of one component on a contact. The fit finds a "measured" one's motion."""

    kind: Literal["displacement", "measured", "traction"]
    profile: Profile = np.zeros(())


class Contact(NamedTuple):
    """A part of the edge, and what is known of it."""

    name: str  # "contact 2", or a named side's own
    where: Shape | str  # the edge within a shape, or on a side of the grid
    conditions: tuple[Condition, ...]
    totals: dict[str, Any]  # "fx", "mz", ...: a number; in a load series, one per stage
    about: np.ndarray | None = None  # the point for moments; by default the contact's middle

    @property
    def listed(self) -> bool:
        """Whether it was given as a contact, and not as a named side."""
        return self.name != self.where

    @property
    def side(self) -> str | None:
        """That of the grid, if the solver's boundary conditions can stand for the contact."""
        moments = any(key[0] == "m" for key in self.totals)
        return self.where if isinstance(self.where, str) and not moments else None

    @property
    def readings(self) -> dict[str, Any]:
        """The totals that a load cell read. Any other is a load, as a uniform traction."""
        loads = [f"f{AXES[c]}" for c in self.components("traction")]
        return {key: total for key, total in self.totals.items() if key not in loads}

    def components(self, kind: str) -> tuple[int, ...]:
        return tuple(c for c, condition in enumerate(self.conditions) if condition.kind == kind)


def side_names(ndim: int) -> list[str]:
    return [axis + end for axis in AXES[:ndim] for end in "-+"]


def total_names(ndim: int) -> list[str]:
    return [f"f{axis}" for axis in AXES[:ndim]] + [f"m{axis}" for axis in AXES[2 * (ndim == 2) :]]


def parse_contacts(boundary: Any, contacts: Any, ndim: int, stages: int | None) -> list[Contact]:
    """The sides that are named, then the contacts that are listed."""
    if not isinstance(boundary, Mapping):
        raise InputError('boundary must map sides to conditions, such as {"x-": {"ux": 0}}')
    if not isinstance(contacts, Sequence) or not all(isinstance(c, Mapping) for c in contacts):
        raise InputError('contacts must be a list such as [{"where": {"y": [9, 11]}, "fy": 100}]')
    for side in boundary:
        choose("side", side, side_names(ndim))
    found = [named_side(s, boundary[s], ndim, stages) for s in side_names(ndim) if s in boundary]
    found += [_listed(f"contact {n}", entry, ndim, stages) for n, entry in enumerate(contacts, 1)]
    sides = [contact.where for contact in found if isinstance(contact.where, str)]
    if twice := [side for side in sides if sides.count(side) > 1]:
        raise InputError(f"side {twice[0]} is given twice, as a side or a contact; keep one")
    return found


def named_side(side: str, entry: Any, ndim: int, stages: int | None = None) -> Contact:
    if isinstance(entry, str):
        choose(f"condition on side {side}", entry, ["measured", "free"])
        condition = Condition("measured" if entry == "measured" else "traction")
        return Contact(side, side, (condition,) * ndim, {})
    if not isinstance(entry, Mapping):
        raise InputError(f'side {side} must be "measured", "free" or a table such as {{ux = 0}}')
    for key in entry:
        choose(f"key on side {side}", key, [kind + axis for kind in "utf" for axis in AXES[:ndim]])
    conditions = tuple(_condition(side, axis, entry, ndim, stages) for axis in AXES[:ndim])
    return Contact(side, side, conditions, _totals(f"on side {side}", entry, ndim, stages))


def _listed(name: str, entry: Mapping[str, Any], ndim: int, stages: int | None) -> Contact:
    for key in entry:
        choose(f"key of {name}", key, ["where", "about", *total_names(ndim)])
    if "where" not in entry:
        raise InputError(f"{name} needs where: a shape, such as {{centre = [0, 20], radius = 2}}")
    if isinstance(where := entry["where"], str):
        choose(f"side for the where of {name} (or give a shape)", where, side_names(ndim))
    return Contact(
        name,
        where if isinstance(where, str) else make_shape(f"the where of {name}", where, ndim),
        (Condition("measured"),) * ndim,
        _totals(f"of {name}", entry, ndim, stages),
        vector(f"about of {name}", entry["about"], ndim) if "about" in entry else None,
    )


def _condition(
    side: str, axis: str, entry: Mapping[str, Any], ndim: int, stages: int | None
) -> Condition:
    u, t, f = (kind + axis for kind in "utf")
    if t in entry and (u in entry or f in entry):
        raise InputError(f"side {side} has both {t} and {u if u in entry else f}; keep one")
    if isinstance(entry.get(u), str):
        choose(f"value of {u} on side {side}", entry[u], ["measured"])
        return Condition("measured")
    key = u if u in entry else t
    profile = _profile(f"{key} on side {side}", entry.get(key, 0), ndim)
    if (stages or 1) > 1 and (callable(profile) or profile.any()):
        raise InputError(
            f'{key} on side {side} cannot be the same at every stage; give {u} = "measured", or '
            f"{f} as a list with one force per stage"
        )
    return Condition("displacement" if u in entry else "traction", profile)


def _totals(of: str, entry: Mapping[str, Any], ndim: int, stages: int | None) -> dict[str, Any]:
    known = [key for key in total_names(ndim) if key in entry]
    return {key: _total(f"{key} {of}", entry[key], stages) for key in known}


def without_deviations(entry: Any) -> tuple[Any, float]:
    """Sides or contacts less their keys such as fy_std, and the largest as a share of its force."""
    if isinstance(entry, list | tuple) and any(isinstance(each, Mapping) for each in entry):
        parts, shares = zip(*map(without_deviations, entry))
        return list(parts), max(shares)
    if not isinstance(entry, Mapping):
        return entry, 0.0
    rest, largest = {}, 0.0
    for key, value in entry.items():
        if not re.fullmatch("[fm][xyz]_std", str(key)):
            rest[key], share = without_deviations(value)
        elif callable(force := _profile(key[:2], entry.get(key[:2], 0), 2)) or not force.any():
            raise InputError(f"{key} needs {key[:2]} beside it, and not zero")
        else:
            share = deviation(key, value) / np.abs(force).max()
        largest = max(largest, share)
    return rest, largest


def _total(name: str, given: Any, stages: int | None) -> Any:
    value = _profile(name, given, 2)
    if stages is None:
        if callable(value) or value.ndim:
            raise InputError(f"{name} is a total force: one number, unless the data are a series")
        return float(value)
    if callable(value) or (value.size != stages and (value.ndim or value.any())):
        raise InputError(f"{name} needs a list of {stages} forces, one per stage of the series")
    return np.broadcast_to(value, stages)


def _profile(name: str, value: Any, ndim: int) -> Profile:
    if callable(value):
        return value
    try:
        values = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {value!r:.40}")
    if values.ndim not in (0, ndim - 1):
        expected = "a flat list" if ndim == 2 else "a list of rows, one index per axis of the side"
        raise InputError(f"{name} must be a number or {expected}")
    return values.astype(float)
