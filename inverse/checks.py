"""Checks of single options, with messages that name the remedy."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from inverse.errors import InputError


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
