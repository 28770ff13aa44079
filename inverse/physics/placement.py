"""Spreading a fit over devices.

The devices hold the solves and their derivatives, in slabs. The fit's own vectors stay in each
process's main memory, so that a device needs no room for them, and every process takes the same
decisions.
"""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxmac as jm
from inverse.checks import choose
from inverse.errors import InputError


class _Slabs(eqx.Module):
    """An array, padded along one axis: between programs JAX keeps only even slabs."""

    padded: jax.Array
    axis: int = eqx.field(static=True)
    length: int = eqx.field(static=True)

    def whole(self) -> jax.Array:
        return jax.lax.slice_in_dim(self.padded, 0, self.length, axis=self.axis)


def unpacked(tree: Any) -> Any:
    """The inverse of `Placement.packed`."""
    is_slabs = lambda leaf: isinstance(leaf, _Slabs)
    return jax.tree.map(lambda x: x.whole() if is_slabs(x) else x, tree, is_leaf=is_slabs)


class Placement(eqx.Module):
    """The devices of a fit (none for JAX's default one), and what is divided between them."""

    devices: tuple[Any, ...] = eqx.field(static=True)
    split: str = eqx.field(static=True)
    cells: tuple[int, ...] = eqx.field(static=True)

    def check_split(self, experiments: int, batches: int) -> None:
        if self.split == "experiments" and len(self.devices) > 1 and batches == experiments:
            raise InputError(
                'split = "experiments" needs several experiments with the same kinds of boundary '
                'condition; use split = "space"'
            )

    def put(self, tree: Any) -> Any:
        """A copy on every device."""
        return jax.tree.map(self._copy, tree) if self.devices else tree

    def gather(self, tree: Any) -> Any:
        """Under `jit`: a copy on every device."""
        return jax.lax.with_sharding_constraint(tree, self._everywhere()) if self.devices else tree

    def divide(self, tree: Any, split: str) -> Any:
        """Under `jit`: slabs along the first axis, if that is how the fit is split."""
        return jm.shard(tree, self.devices) if self.devices and split == self.split else tree

    def mapped(self, function: Callable, stacked: tuple, together: bool = False) -> Any:
        """Under `jit`: over experiments. One at a time, none waits for a slower solve."""
        if together or self.devices:
            return jax.vmap(function)(*self.divide(stacked, "experiments"))
        return jax.lax.map(lambda each: function(*each), stacked)

    def packed(self, tree: Any) -> Any:
        """Under `jit`: with every large array in a form that leaves the program still divided."""

        def pack(leaf: Any) -> Any:
            axis = next((a for a, n in enumerate(leaf.shape) if n >= self.cells[0] - 1), None)
            if axis is None or 2 * leaf.size < np.prod(self.cells):
                return leaf
            widths = [(0, -n % len(self.devices) * (a == axis)) for a, n in enumerate(leaf.shape)]
            sharding = NamedSharding(self._mesh(), PartitionSpec(*[None] * axis, "slab"))
            padded = jax.lax.with_sharding_constraint(jnp.pad(leaf, widths), sharding)
            return _Slabs(padded, axis, leaf.shape[axis])

        return jax.tree.map(pack, tree) if self.devices and self.split == "space" else tree

    def _copy(self, leaf: Any) -> jax.Array:
        # Across processes, device_put would compare the copies, and NaN differs from itself.
        if isinstance(leaf, jax.Array) and leaf.sharding.device_set == set(self.devices):
            return leaf
        values = np.asarray(leaf)
        return jax.make_array_from_callback(values.shape, self._everywhere(), lambda _: values)

    def _everywhere(self) -> NamedSharding:
        return NamedSharding(self._mesh(), PartitionSpec())

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("slab",), (AxisType.Auto,))


ONE_DEVICE = Placement((), "space", ())


def make_placement(devices: Any, split: str, cells: tuple[int, ...]) -> Placement:
    choose("split", split, ["space", "experiments"])
    if devices is None:
        return ONE_DEVICE
    if isinstance(devices, numbers.Integral):
        if not 0 < int(devices) <= jax.device_count():
            raise InputError(f"devices is {devices}, but JAX sees {jax.device_count()}")
        devices = jax.devices()[: int(devices)]
    listed = isinstance(devices, Sequence) and len(devices) > 0
    if not listed or not all(isinstance(device, jax.Device) for device in devices):
        raise InputError("devices must be a count, or a list such as jax.devices()")
    return Placement(tuple(devices), split, cells)
