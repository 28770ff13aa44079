"""The case file's language for the sides of a specimen."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from inverse.checks import choose, deviation
from inverse.errors import InputError

AXES = "xyz"

Profile = np.ndarray | Callable[..., Any]


class Condition(NamedTuple):
    """What is known of one component on one side."""

    kind: Literal["displacement", "measured", "traction"]
    profile: Profile = np.zeros(())
    force: Any = None  # a number; in a load series, an array with one per stage

    @property
    def is_read(self) -> bool:
        """Whether its force is a load cell's reading, and not a load."""
        return self.kind != "traction" and self.force is not None


def side_names(ndim: int) -> list[str]:
    return [axis + end for axis in AXES[:ndim] for end in "-+"]


def parse_boundary(
    boundary: Mapping[str, Any], ndim: int, stages: int | None = None
) -> dict[tuple[str, int], Condition]:
    """The condition of every (side, component), those not named included."""
    if not isinstance(boundary, Mapping):
        raise InputError('boundary must map sides to conditions, such as {"x-": {"ux": 0}}')
    for side in boundary:
        choose("side", side, side_names(ndim))
    return {
        (side, component): condition
        for side in side_names(ndim)
        for component, condition in enumerate(
            _side(side, boundary.get(side, "measured"), ndim, stages)
        )
    }


def _side(side: str, entry: Any, ndim: int, stages: int | None) -> Sequence[Condition]:
    if isinstance(entry, str):
        choose(f"condition on side {side}", entry, ["measured", "free"])
        return [Condition("measured" if entry == "measured" else "traction")] * ndim
    if not isinstance(entry, Mapping):
        raise InputError(f'side {side} must be "measured", "free" or a table such as {{ux = 0}}')
    for key in entry:
        choose(f"key on side {side}", key, [kind + axis for kind in "utf" for axis in AXES[:ndim]])
    return [_component(side, axis, entry, ndim, stages) for axis in AXES[:ndim]]


def _component(
    side: str, axis: str, entry: Mapping[str, Any], ndim: int, stages: int | None
) -> Condition:
    u, t, f = (kind + axis for kind in "utf")
    if t in entry and (u in entry or f in entry):
        raise InputError(f"side {side} has both {t} and {u if u in entry else f}; keep one")
    force = total_force(f"{f} on side {side}", entry[f], stages) if f in entry else None
    if isinstance(entry.get(u), str):
        choose(f"value of {u} on side {side}", entry[u], ["measured"])
        return Condition("measured", force=force)
    key = u if u in entry else t
    profile = _profile(f"{key} on side {side}", entry.get(key, 0), ndim)
    if (stages or 1) > 1 and (callable(profile) or profile.any()):
        raise InputError(
            f'{key} on side {side} cannot be the same at every stage; give {u} = "measured", or '
            f"{f} as a list with one force per stage"
        )
    return Condition("displacement" if u in entry else "traction", profile, force)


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


def total_force(name: str, given: Any, stages: int | None) -> Any:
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
