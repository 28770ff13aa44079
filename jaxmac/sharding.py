"""Spreading fields over devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmac.grid import is_traced


def shard(tree: Any, devices: int | Sequence[Any] | None = None, axis: int = 0) -> Any:
    """Splits the fields in a pytree, such as a `Material`, into slabs along an axis.

    A solve of a sharded material runs sharded. `devices` is a list or a count, by default all.
    Numbers and 1D arrays are copied to every device. JAX can store only even slabs: outside `jit`,
    a field whose length the device count does not divide is copied too, so shard it inside.
    """
    available = jax.devices()
    if isinstance(devices, int):
        if not 0 < devices <= len(available):
            raise ValueError(f"Asked for {devices} devices, but JAX sees {len(available)}.")
        devices = available[:devices]
    mesh = Mesh(np.array(available if devices is None else devices), ("slab",), (AxisType.Auto,))

    def place(leaf: Any) -> Array:
        traced, shape = is_traced(leaf), np.shape(leaf)
        split = len(shape) > max(axis, 1) and (traced or shape[axis] % mesh.size == 0)
        sharding = NamedSharding(
            mesh, PartitionSpec(*[None] * axis, "slab") if split else PartitionSpec()
        )
        return (jax.lax.with_sharding_constraint if traced else jax.device_put)(leaf, sharding)

    return jax.tree.map(place, tree)


def is_on_mesh(*trees: Any) -> bool:
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(trees))


def refuse_explicit_axes(*trees: Any) -> None:
    meshes = [
        jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array)
    ]
    if any(
        AxisType.Explicit in mesh.axis_types for mesh in [jax.sharding.get_abstract_mesh(), *meshes]
    ):
        raise ValueError(
            "The mesh has explicit axes, but a solve needs automatic ones. Place the fields with "
            "jaxmac.shard, or give jax.make_mesh axis_types=(jax.sharding.AxisType.Auto,)."
        )
