"""Spreading a fit over devices.

The devices hold the solves, in slabs. The fit's own fields stay in each process's main memory, so
that a device needs no room for them, and every process takes the same decisions.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxmac as jm
from inverse.checks import choose
from inverse.errors import InputError


class Placement(eqx.Module):
    """The devices of a fit (none for JAX's default one), and what is divided between them."""

    devices: tuple[Any, ...] = eqx.field(static=True)
    split: str = eqx.field(static=True)

    def put(self, tree: Any) -> Any:
        """A copy on every device."""
        return jax.tree.map(self._copy, tree) if self.devices else jax.device_put(tree)

    def gather(self, tree: Any) -> Any:
        """Under `jit`: a copy on every device."""
        return jax.lax.with_sharding_constraint(tree, self._everywhere()) if self.devices else tree

    def divide(self, tree: Any, split: str) -> Any:
        """Under `jit`: slabs along the first axis, if that is how the fit is split."""
        return jm.shard(tree, self.devices) if self.devices and split == self.split else tree

    def _copy(self, leaf: Any) -> jax.Array:
        # Across processes, device_put would compare the copies, and NaN differs from itself.
        if isinstance(leaf, jax.Array) and leaf.sharding.device_set == set(self.devices):
            return leaf
        values = np.asarray(leaf)
        return jax.make_array_from_callback(values.shape, self._everywhere(), lambda _: values)

    def _everywhere(self) -> NamedSharding:
        mesh = Mesh(np.array(self.devices), ("slab",), (AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec())


def make_placement(devices: Any, split: str) -> Placement:
    choose("split", split, ["space", "experiments"])
    if devices is None:
        return Placement((), split)
    if isinstance(devices, numbers.Integral):
        if not 0 < int(devices) <= jax.device_count():
            raise InputError(f"devices is {devices}, but JAX sees {jax.device_count()}")
        devices = jax.devices()[: int(devices)]
    listed = isinstance(devices, Sequence) and len(devices) > 0
    if not listed or not all(isinstance(device, jax.Device) for device in devices):
        raise InputError("devices must be a count, or a list such as jax.devices()")
    return Placement(tuple(devices), split)
