"""Which parameters of a user's energy have a value per cell, if the user has not said.

A shape cannot tell, since a network's weights may be as many as the cells. The energy can: it must
return one number.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

LONGEST_AXIS = 3  # of what an energy makes of F; up to this, a grid's axis may broadcast with it


def cell_parameters(energy: Callable, parameters: Any, cells: tuple[int, ...]) -> tuple[bool, ...]:
    """Per leaf. Raises ValueError if the energy takes them in more than one way."""
    leaves, structure = jax.tree.flatten(parameters)
    fitting = tuple(leaf.shape[: len(cells)] == cells for leaf in leaves)
    fields = [k for k, fits in enumerate(fitting) if fits]

    def takes(fronts: Mapping[int, tuple[int, ...]]) -> bool:
        """Whether the energy works if these leaves have other axes in place of the cells'."""
        shapes = list(leaves)
        for k, front in fronts.items():
            shapes[k] = jax.ShapeDtypeStruct(front + leaves[k].shape[len(cells) :], leaves[k].dtype)
        F = jax.ShapeDtypeStruct((3, 3), jnp.result_type(*leaves))
        try:
            return jax.eval_shape(energy, F, jax.tree.unflatten(structure, shapes)).shape == ()
        except Exception:  # if it fails in every way, it will raise again where it is used
            return False

    if not fields:
        return fitting
    pointwise, other = dict.fromkeys(fields, ()), tuple(n + 1 + a for a, n in enumerate(cells))
    if takes({}):
        # An energy that sums over its parameters would take those of any other grid too.
        changes = [dict.fromkeys(fields, other), *({k: other} for k in fields)]
        tied = min(cells) > LONGEST_AXIS and not any(map(takes, changes))
        if tied or not takes(pointwise):
            return (False,) * len(leaves)
    elif not any(takes({k: () for k in fields if k != whole}) for whole in fields):
        return fitting
    raise ValueError(
        f"A parameter's shape begins with the cells' {cells}, and the energy could take it either "
        "whole or cell by cell. Say which with per_cell=True, False, or a tree of them."
    )
