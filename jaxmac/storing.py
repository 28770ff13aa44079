"""Making XLA store a field, instead of computing it anew inside every loop that reads it.

On a CPU it fuses right through `optimization_barrier`. A stencil that is fused into the next one is
computed once per neighbour, and one that is fused into a `pad` is not vectorised.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmac.grid import standard_promotion, total


def apart(tree: Any) -> Any:
    """The same fields, stored. So are their tangents and cotangents."""
    return jax.tree.map(lambda leaf: _stored.bind(leaf) if jnp.ndim(leaf) else leaf, tree)


def pointwise(function: Callable[[list[Array], list[Array]], Array]) -> Callable:
    """The same function of geometry and values, all arrays of one shape that it combines entry by
    entry. Its derivative stores one slope per value, and not every step on the way."""
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    @standard_promotion()
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (geometry, values), (moves, changes) = primals, tangents
        result, pull = jax.vjp(partial(function, geometry), values)
        pairs = zip(*pull(jnp.ones_like(result)), changes)
        terms = [slope * x for slope, x in pairs if not isinstance(x, SymbolicZero)]
        if not isinstance(moves[0], SymbolicZero):
            terms.append(jax.jvp(lambda x: function(x, values), [geometry], [moves])[1])
        return result, total(terms)

    return wrapped


def _through_a_loop(field: Array) -> Array:
    """Nothing is fused across a loop, even one that makes no pass."""
    hidden = jax.lax.optimization_barrier
    return jax.lax.while_loop(lambda carry: carry[1], hidden, (field, hidden(False)))[0]


# JAX cannot transpose a loop, so it sees only an identity.
_stored = Primitive("stored")
_stored.def_impl(lambda field: field)
_stored.def_abstract_eval(lambda field: field)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, field: [field])
mlir.register_lowering(_stored, mlir.lower_fun(_through_a_loop, multiple_results=False), "cpu")
