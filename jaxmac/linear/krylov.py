"""Solves a linear system to a tolerance on its true residual."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxmac.grid import total
from jaxmac.linear.boxes import Boxes, boxed, unboxed
from jaxmac.linear.coarsening import Evening
from jaxmac.linear.factors import Factors
from jaxmac.linear.lines import Lines, are_narrow
from jaxmac.linear.minres import minres
from jaxmac.linear.multigrid import Multigrid, masked_inverse
from jaxmac.linear.operator import PENALTY, Operator, Stencil
from jaxmac.linear.saddle import saddle_cg
from jaxmac.linear.vectors import combined, dot, norm
from jaxmac.sharding import is_on_mesh
from jaxmac.storing import apart

PACE = 60  # iterations in which a multigrid would halve a wave's residual at the latest


class Tolerance(NamedTuple):
    target: Array
    at_round_off: Array  # what will do when round-off stops the residual above the target
    max_iterations: Array
    derivative: Array | None = None  # the target of a derivative's solve, if it is another

    def accepted(self, energy: Array) -> Array:
        """The residual that will do at round-off, for a solution of this scaled energy.

        Rounding a slender part's displacement leaves large forces that cancel between neighbours.
        They spoil its stress only by their share of the root of its energy.
        """
        lenient = (self.at_round_off > self.target) & (energy > 1)
        return self.at_round_off * jnp.where(lenient, jnp.sqrt(energy), 1)


class Outcome(NamedTuple):
    residual: Array
    converged: Array
    stalled: Array  # round-off stopped the residual


class Cycle(eqx.Module):
    """A multigrid for the scaled vector field. The scaling alone serves the other unknowns."""

    multigrid: Multigrid
    unscale: Boxes

    def __call__(self, r: Boxes, needed: Array | None) -> Boxes:
        count = len(self.unscale)
        if jnp.iscomplexobj(r[0]):
            parts = tuple(jnp.stack([field.real, field.imag]) for field in r[:count])
            z = jax.lax.map(partial(self, needed=needed), parts)
            return tuple(jax.lax.complex(*field) for field in z) + r[count:]
        u = tuple(force.astype(jnp.float32) for force in _times(self.unscale, r))
        u = _if_needed(self.multigrid, u, needed)
        return tuple(z.astype(r[0].dtype) for z in _times(self.unscale, u)) + r[count:]


Inverse = Cycle | Factors | Lines
Method = Inverse | Evening | None
"""A preconditioner; or the first levels of a multigrid that is to be made; or None for factors."""


class Krylov(eqx.Module):
    """An operator, scaled to a diagonal of about one, and its preconditioner.

    Residuals are measured after that scaling, which makes them independent of units and gives
    soft and stiff regions, and forces and volumes, a comparable weight.
    """

    operator: Operator
    scale: Boxes  # the vector field's components, the local unknowns, then the multipliers
    inverse: Inverse | None  # None while there is no operator to factorise
    tolerance: Tolerance
    shortcut: Callable[[Boxes], Boxes] | None  # a rough inverse, unscaled, tried before a multigrid

    def __init__(
        self,
        operator: Operator,
        tolerance: Tolerance,
        method: Method,
        like: Operator | None = None,
        shortcut: Callable[[Boxes], Boxes] | None = None,
    ):
        """A complex operator needs a real and positive one `like` it, and a `shortcut`."""
        self.operator, self.tolerance, like = operator, tolerance, like or operator
        bound = like.stencil.bound()
        faces = tuple(map(jnp.sqrt, map(masked_inverse, bound, like.free)))
        self.scale = faces + tuple(jnp.sqrt(masked_inverse(d)) for d in like.local + like.schur)
        if isinstance(method, Inverse):
            self.inverse = method
        elif method is None:
            self.inverse = self._factors(operator, False) if operator.fixed else None
        else:
            held = tuple((d > 0) & ~free for d, free in zip(bound, like.free))
            unscale = tuple(masked_inverse(s).astype(jnp.float32) for s in faces)
            self.inverse = Cycle(Multigrid(like, held, method), unscale)
        self.shortcut = shortcut if isinstance(self.inverse, Cycle) else None

    def of(self, operator: Operator, penalised: Array | bool = False) -> "Krylov":
        """For another operator on the same stencil, perhaps with penalties for its constraints."""
        inverse = self.inverse or self._factors(operator, penalised)
        parts = lambda krylov: (krylov.operator, krylov.inverse)
        return eqx.tree_at(parts, self, (operator, inverse), is_leaf=lambda part: part is None)

    def _factors(self, operator: Operator, penalised: Array | bool) -> Factors | Lines:
        dtype = operator.coefficients[0].dtype
        eps = jnp.finfo(dtype).eps
        softness = jnp.where(penalised, 1 / PENALTY, eps ** (1 / 3)).astype(dtype)
        shift = operator.hinged * eps**0.5 / 4  # round-off moves a hinge by eps / shift
        apply = lambda x: _times(self.scale, operator.nearby(_times(self.scale, x)))
        if are_narrow(operator.layout) and not jnp.iscomplexobj(softness):
            return Lines(apply, operator.layout, shift, dtype)
        return Factors(
            apply, operator.layout, softness, shift, None if operator.fixed else self._firm
        )

    def _firm(self, x: Boxes) -> Boxes:
        """The scaled product with the operator's stencil, and with the local unknowns' diagonal."""
        local = slice(self.operator.grid.ndim, self.operator.positive_fields)
        product = list(self.stencilled(self.operator.stencil, x))
        product[local] = (part * (s > 0) for part, s in zip(x[local], self.scale[local]))
        return tuple(product)

    def stencilled(self, stencil: Stencil, x: Boxes) -> Boxes:
        """The scaled product with a stencil, which acts on the vector field alone."""
        scale = self.scale[: x[0].ndim]
        forces = _times(scale, stencil.forces(list(map(stencil.windows, _times(scale, x)))))
        return forces + tuple(map(jnp.zeros_like, x[len(scale) :]))

    @jax.jit
    def solve(self, load: Any, guess: Any = None) -> tuple[Any, Outcome]:
        """Solves for the balanced part of a load, a tree with one leaf per unknown field."""
        load = apart(load)  # computed twice, a load of mere round-off would not be balanced
        # A load of any size becomes one of size 1, or the square of a tiny one would underflow.
        whole = self._forces(load)
        rough = total(jnp.sum(jnp.abs(part)) for part in whole)
        size = jnp.where(rough == 0, 1, rough * norm(combined((1 / rough, whole))))
        b = combined((1 / size, self._forces(self.operator.balanced(load))))
        start = None
        if guess is not None:
            # The guess may come from a failed solve, or from a load of quite another size.
            unscaled = _times(self.boxed(guess), tuple(map(masked_inverse, self.scale)))
            start = combined((1 / size, self._vector(unscaled)))
            usable = norm(start) * jnp.finfo(size.dtype).eps < norm(b)
            start = tuple(jnp.where(usable, x, 0) for x in start)
        x, outcome = self._refine(b, start)
        return self._unknowns(combined((size, x)), load), outcome

    def roughly(self, load: Any, tol: Array) -> tuple[Any, Array]:
        """One pass, with no check of the true residual, and whether it reached the tolerance."""
        b = self._forces(load)
        size = jnp.maximum(norm(b), jnp.finfo(tol.dtype).tiny)
        x, reached = self._saddle(combined((1 / size, b)), tol, self.tolerance.max_iterations)
        return self._unknowns(combined((size, x)), load), reached

    def _vector(self, boxes: Boxes) -> Boxes:
        """Beside factors the fields are stacked, for half as many loops to compile."""
        return boxes if isinstance(self.inverse, Cycle) else (jnp.stack(boxes),)

    def _forces(self, load: Any) -> Boxes:
        return self._vector(_times(self.scale, self.boxed(load)))

    def _unknowns(self, x: Boxes, like: Any) -> Any:
        leaves, structure = jax.tree.flatten(like)
        return jax.tree.unflatten(structure, map(unboxed, _times(self.scale, _fields(x)), leaves))

    def around(self, x: Any) -> "Krylov":
        """The solver for the derivatives at a solution."""
        if (target := self.tolerance.derivative) is None:
            return self
        limits = lambda k: (k.tolerance.target, k.tolerance.at_round_off)
        return eqx.tree_at(limits, self, (target, jnp.maximum(target, self.tolerance.at_round_off)))

    def _refine(self, b: Boxes, guess: Boxes | None) -> tuple[Boxes, Outcome]:
        """Restarts from the true residual for as long as only round-off keeps it off target."""
        target, count = self.tolerance.target, self.operator.positive_fields
        eps = jnp.finfo(target.dtype).eps

        def restart(carry: tuple) -> tuple:
            x, r, before, *_ = carry
            tol = jnp.maximum(0.9 * target / before, 30 * eps)
            x = combined((1, x), (1, self._iterate(r, tol)))
            product = self.apply(x)
            r = combined((1, b), (-1, product))
            after, floor, begun = norm(r), eps * (norm(x) + 1), jnp.isfinite(before)
            stalled, energy = begun & (after <= 2 * floor), jnp.abs(dot(x[:count], product[:count]))
            enough = stalled & (after <= self.tolerance.accepted(energy))
            drifted = after <= 10 * jnp.maximum(tol * before, 100 * floor)
            again = (after > target) & drifted & (after < before / 2)
            return x, r, after, stalled, enough, again & ~enough

        # From a guess, the first pass has no load, and only finds the residual.
        zeros, no = tuple(map(jnp.zeros_like, b)), jnp.array(False)
        x, r, size = (zeros, b, norm(b)) if guess is None else (guess, zeros, target + jnp.inf)
        start = x, r, size, no, no, size > target
        x, _, residual, stalled, enough, _ = jax.lax.while_loop(lambda c: c[-1], restart, start)
        return x, Outcome(residual, (residual <= target) | enough, stalled)

    def _iterate(self, b: Boxes, tol: Array) -> Boxes:
        """JAX's CG, wherever it is safe: without constraints, or with factors that know them."""
        count, steps = self.operator.positive_fields, self.tolerance.max_iterations

        def conjugate(steps: Array) -> Boxes:
            met = 0.99 * tol**2 * dot(b[:count], b[:count])

            def unless_met(r: Boxes) -> Boxes:  # `cg` preconditions even its last residual
                return self.precondition(r, needed=~(dot(r, r) <= met))

            u, _ = cg(self.apply, b[:count], M=unless_met, tol=tol, maxiter=steps)
            return u + b[count:]

        def safeguarded(steps: Array) -> Boxes:
            return self._saddle(b, tol, steps)[0]

        factorised, waves = not isinstance(self.inverse, Cycle), jnp.iscomplexobj(b[0])
        if waves and not factorised:
            return self._waves(b, tol, steps)
        # `cg` conjugates its vectors, and flattens them, which gathers sharded ones.
        if waves or not self.operator.fixed or is_on_mesh(b, self.scale):
            return safeguarded(steps)
        if factorised or not self.operator.schur:
            return conjugate(steps)
        if (mixed := self.operator.constrained) is None:
            return safeguarded(steps)
        # vmap may turn the choice into running both; the one not chosen then takes no steps.
        return jax.lax.cond(
            mixed, lambda: safeguarded(mixed * steps), lambda: conjugate(~mixed * steps)
        )

    def _waves(self, b: Boxes, tol: Array, steps: Array) -> Boxes:
        """By the shortcut for as long as it is quick, and then by a method that cannot fail."""
        unscale, shortcut = tuple(map(masked_inverse, self.scale)), self.shortcut
        assert shortcut is not None
        rough = lambda r: _times(unscale, shortcut(_times(unscale, r)))
        x, _ = saddle_cg(self.apply, b, M=rough, count=len(b), tol=tol, maxiter=steps, pace=PACE)
        r = combined((1, b), (-1, self.apply(x)))
        keep = lambda new, old: jnp.where(norm(r) < norm(b), new, old)
        x, r = tuple(keep(part, 0) for part in x), tuple(map(keep, r, b))
        tol *= norm(b) / norm(r)
        return combined(
            (1, x), (1, minres(self.apply, r, M=self.precondition, tol=tol, maxiter=steps))
        )

    def _saddle(self, b: Boxes, tol: Array, steps: Array) -> tuple[Boxes, Array]:
        count = self.operator.positive_fields
        return saddle_cg(self.apply, b, M=self.precondition, count=count, tol=tol, maxiter=steps)

    @jax.jit
    def apply(self, x: Boxes) -> Boxes:
        product = _times(self.scale, self.operator.apply(_times(self.scale, _fields(x))))
        return product if len(x) > 1 else (jnp.stack(product),)

    def precondition(self, r: Boxes, needed: Array | None = None) -> Boxes:
        if isinstance(self.inverse, Cycle):
            return self.inverse(r, needed)
        if len(r) == 1:
            return _if_needed(self._inverted, r, needed)
        whole = r + tuple(map(jnp.zeros_like, self.scale[len(r) :]))
        return _fields(self.precondition(self._vector(whole), needed))[: len(r)]

    @jax.jit
    def _inverted(self, r: Boxes) -> Boxes:
        assert isinstance(self.inverse, Factors | Lines)
        if (balanced := self.operator.floating) is not None:
            # Factors would magnify round-off along a free motion until it misled the iteration.
            forces = _times(_fields(r), tuple(map(masked_inverse, self.scale)))
            r = self._vector(_times(self.scale, balanced(forces)))
        return self.inverse(r)

    def boxed(self, fields: object) -> Boxes:
        return boxed(fields, self.operator.grid.shape)


def _if_needed(function: Any, x: Boxes, needed: Array | None) -> Boxes:
    """A loop of at most one pass: under `vmap`, a `cond` would copy the function's arrays."""
    if needed is None:
        return function(x)
    once = lambda carry: (function(carry[0]), jnp.array(False))
    return jax.lax.while_loop(lambda carry: carry[1], once, (x, needed))[0]


def _fields(vector: Boxes) -> Boxes:
    return vector if len(vector) > 1 else tuple(vector[0])


def _times(a: Boxes, b: Boxes) -> Boxes:
    return tuple(map(jnp.multiply, a, b))
