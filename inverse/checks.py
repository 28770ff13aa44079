"""Checks of single arguments, with messages that name the remedy."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from inverse.errors import InputError

PLANES = ("stress", "strain", "slice")


def choose(what: str, given: Any, allowed: Iterable[str]) -> None:
    """Refuse a word that is not allowed, and suggest the nearest that is."""
    allowed = list(allowed)
    if isinstance(given, str) and given in allowed:
        return
    lowered = {word.lower(): word for word in allowed}
    near = difflib.get_close_matches(str(given).lower(), lowered, n=1)
    hint = f"did you mean {lowered[near[0]]!r}? " if near else ""
    raise InputError(f"unknown {what}: {given!r}; {hint}choose from {', '.join(allowed)}")


def positive(what: str, given: Any) -> float:
    """A finite number above zero."""
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not 0 < float(given) < np.inf
    ):
        raise InputError(f"{what} must be a positive number, not {given!r:.40}")
    return float(given)


def number(what: str, given: Any) -> float:
    """A finite number."""
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not np.isfinite(float(given))
    ):
        raise InputError(f"{what} must be a finite number, not {given!r:.40}")
    return float(given)


def deviation(what: str, given: Any) -> float:
    if number(what, given) < 0:
        raise InputError(f"{what} is a standard deviation, and cannot be negative")
    return float(given)


def table(what: str, given: Any) -> Mapping[Any, Any]:
    """Names and values; None stands for none."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {given!r:.40}")
    return given or {}


def vector(what: str, given: Any, length: int) -> np.ndarray:
    """So many numbers, none of them NaN."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (length,) or np.isnan(values).any():
        raise InputError(f"{what} must be {length} numbers, not {given!r:.40}")
    return values


def interval(what: str, given: Any) -> tuple[float, float]:
    """A pair [low, high] in increasing order."""
    low, high = vector(what, given, 2)
    if low >= high:
        raise InputError(f"{what} must be [low, high] with low < high, not {given!r:.40}")
    return float(low), float(high)


def number_array(what: str, given: Any) -> np.ndarray:
    """A copy in real or complex floats, with NaN for what is masked."""
    try:
        values = np.ma.array(given, copy=True)
        kind = complex if np.iscomplexobj(values) else float
        return np.asarray(np.ma.filled(values.astype(kind, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None


def real_array(what: str, given: Any) -> np.ndarray:
    if np.iscomplexobj(values := number_array(what, given)):
        raise InputError(f"{what} must be real, not complex")
    return values


def vector_field(points: Any, displacement: Any) -> tuple[np.ndarray, np.ndarray]:
    """Points (N, d) and their displacement, in which NaN is a value that was not measured.

    A wave is complex, and in a slice it may have a third component, through the plane.
    """
    points, displacement = real_array("points", points), number_array("displacement", displacement)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"points must have shape (N, 2) or (N, 3), not {points.shape}")
    through = np.iscomplexobj(displacement) and displacement.shape == (len(points), 3)
    if displacement.shape != points.shape and not through:
        raise InputError(
            f"displacement has shape {displacement.shape} but points have {points.shape}; "
            "fill a component that was not measured with NaN"
        )
    if not np.isfinite(points).all():
        raise InputError("points contain NaN or inf; remove those rows")
    if np.isinf(displacement).any():
        raise InputError("displacement contains inf; use NaN for a value that was not measured")
    if np.isnan(displacement).all():
        raise InputError("displacement holds no measured value")
    return points, displacement


def checked_weights(given: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """Weights in one of these shapes."""
    weights = real_array("weights", given)
    if weights.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise InputError(f"weights must have shape {allowed}, not {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise InputError("weights must be finite, not negative and not all zero")
    return weights
