"""The unknowns of a fit. Between compiled programs they are NumPy arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Unknowns = dict[str, Any]
"""Arrays by name: the fitted parameters, the boundary's motion, and any of the prior's."""


def namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def summed(index: Any, values: Any, size: int) -> Any:
    """The sum of the values at each index."""
    if namespace(index, values) is np:
        return np.bincount(index.ravel(), values.ravel(), size)
    return jnp.zeros(size, values.dtype).at[index].add(values)


def zeros_like(unknowns: Unknowns) -> Unknowns:
    return {name: np.zeros(x.shape) for name, x in unknowns.items()}


def added(a: Unknowns, b: Mapping[str, Any], factor: Any = 1.0) -> Unknowns:
    """a + factor × b, where b may lack some of a's names."""
    return {name: x + factor * b[name] if name in b else x for name, x in a.items()}


def dot(a: Unknowns, b: Unknowns) -> float:
    return float(sum(np.vdot(x, b[name]) for name, x in a.items()))
