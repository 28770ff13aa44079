"""A function's derivative at one point, as JAX finds it, for use in many products."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from inverse.physics.placement import ONE_DEVICE, Placement, unpacked

_BRIEF = 3000  # values in an array, up to which even a program that runs often is not optimised


def compiled(function: Callable, size: int, often: bool = False) -> Any:
    """For arrays of about this size. Unoptimised, it compiles in a fifth of the time, which is most
    of what a small fit waits for, and runs a third as fast."""
    return _compiled(function, size > _BRIEF * (1 if often else 8))


@cache
def _compiled(function: Callable, optimised: bool) -> Any:
    options: dict[str, Any] = {"xla_backend_optimization_level": 2 * optimised}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=options)


@dataclass(frozen=True)
class Layout:
    """Of a tree's arrays in one vector, which is far quicker to pass to a program."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(np.shape, leaves)))

    @cached_property
    def largest(self) -> int:
        return max(map(math.prod, self.shapes), default=0)

    @cached_property
    def _slices(self) -> list[slice]:
        ends = [0, *accumulate(map(math.prod, self.shapes))]
        return list(map(slice, ends, ends[1:]))

    def vector(self, tree: Any, xp: Any = jnp) -> Any:
        leaves = self.structure.flatten_up_to(tree)
        return xp.concatenate([leaf.ravel() for leaf in leaves], dtype=float)

    def tree(self, vector: Any) -> Any:
        parts = zip(self._slices, self.shapes)
        return self.structure.unflatten([vector[part].reshape(shape) for part, shape in parts])

    def abstract(self) -> Any:
        return self.structure.unflatten(jax.ShapeDtypeStruct(x, float) for x in self.shapes)


@register_dataclass
@dataclass(frozen=True)
class Linear:
    """A linear map between trees of NumPy arrays. It keeps a solve's set-up."""

    function: Callable
    inputs: Layout = field(metadata={"static": True})
    outputs: Layout = field(metadata={"static": True})
    placement: Placement = field(default=ONE_DEVICE, metadata={"static": True})
    passes: int = field(default=1, metadata={"static": True})  # about, over its arrays

    def __call__(self, change: Any) -> Any:
        return self._run(_forwards, self.inputs, change, self.outputs)

    def transposed(self, cotangent: Any) -> Any:
        return self._run(_backwards, self.outputs, cotangent, self.inputs)

    def _run(self, function: Callable, given: Layout, tree: Any, found: Layout) -> Any:
        program = compiled(function, self.passes * max(given.largest, found.largest), often=True)
        return found.tree(np.asarray(program(self, self.placement.put(given.vector(tree, np)))))


def linearised(
    function: Callable, at: Any, placement: Placement = ONE_DEVICE
) -> tuple[Any, Linear, Any]:
    """Under `jit`: the first result of a function, its derivative, and the second result."""
    value, derivative, other = jax.linearize(function, at, has_aux=True)
    linear = Linear(placement.packed(derivative), Layout.of(at), Layout.of(value), placement)
    return value, linear, other


def _forwards(linear: Linear, change: Any) -> Any:
    found = unpacked(linear.function)(linear.inputs.tree(change))
    return linear.placement.gather(linear.outputs.vector(found))


def _backwards(linear: Linear, cotangent: Any) -> Any:
    transposed = jax.linear_transpose(unpacked(linear.function), linear.inputs.abstract())
    return linear.placement.gather(
        linear.inputs.vector(*transposed(linear.outputs.tree(cotangent)))
    )
