"""Solves the elastic system to a tolerance on its true residual."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxmac.grid import Vector, volumes
from jaxmac.minres import dot, minres
from jaxmac.multigrid import Block, Multigrid, masked_inverse
from jaxmac.system import State, System


class Tolerance(NamedTuple):
    target: Array
    at_round_off: Array  # what will do when round-off stops the residual above the target
    max_iterations: Array


class Outcome(NamedTuple):
    residual: Array
    converged: Array
    stalled: Array  # round-off stopped the residual


class Krylov(eqx.Module):
    """The system, scaled to a diagonal of about one, and its preconditioner.

    Residuals are measured after that scaling, which makes them independent of units and gives
    soft and stiff regions, and forces and volumes, a comparable weight.
    """

    system: System
    scale: State
    unscale: Vector
    multigrid: Multigrid
    tolerance: Tolerance

    def __init__(self, system: System, tolerance: Tolerance):
        self.system, self.tolerance = system, tolerance
        block = Block(system.grid, system.lam, system.mu, system.shear_mu, system.free)
        self.multigrid = Multigrid(block)
        diagonal = system.on_free(block.stencil().bound())
        self.unscale = tuple(jnp.sqrt(d).astype(jnp.float32) for d in diagonal)
        scale = tuple(masked_inverse(s.astype(system.mu.dtype), s > 0) for s in self.unscale)
        if system.pressure is None:
            self.scale = State(scale, None)
        else:
            schur = volumes(system.grid) / (2 * system.mu) + system.pressure.compliance
            self.scale = State(scale, jnp.sqrt(masked_inverse(schur, system.pressure.cells)))

    @jax.jit
    def solve(self, load: State, guess: State | None = None) -> tuple[State, Outcome]:
        """Restarts from the true residual for as long as only round-off keeps it off target."""
        target, at_round_off, _ = self.tolerance
        eps = jnp.finfo(self.system.mu.dtype).eps

        # A load of any size becomes one of size 1, or a tiny loss would underflow.
        peak = jnp.max(jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(load)]))
        unit = jnp.where(peak == 0, 1, peak)
        b = jax.tree.map(lambda leaf: leaf / unit, load)
        size = jnp.where(peak == 0, 1, _norm(_times(self.scale, b)))

        def residual_of(x: State | None) -> tuple[State, Array]:
            r = b if x is None else jax.tree.map(jnp.subtract, b, self.system.apply(x))
            r = _times(self.scale, self.system.balanced(r))
            return r, _norm(r) / size

        def refine(carry: tuple) -> tuple:
            x, r, before, _, _ = carry
            tol = jnp.maximum(0.9 * target / before, 30 * eps)
            x = jax.tree.map(jnp.add, x, _times(self.scale, self._iterate(r, tol)))
            r, after = residual_of(x)
            diagonal_times_x = jax.tree.map(
                lambda v, s: v * masked_inverse(s, s > 0), x, self.scale
            )
            floor = eps * (_norm(diagonal_times_x) / size + 1)
            stalled = after <= 2 * floor
            drifted = after <= 10 * jnp.maximum(tol * before, 100 * floor)
            again = (after > target) & drifted & (after < before / 2)
            return x, r, after, stalled, again & ~(stalled & (after <= at_round_off))

        if guess is None:
            x, (r, residual) = jax.tree.map(jnp.zeros_like, b), residual_of(None)
        else:
            # The guess may come from a failed solve, or from a load of quite another size.
            x = jax.tree.map(lambda leaf: leaf / unit, guess)
            usable = (peak > 0) & (_norm(x) < 1 / eps)
            x = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), x)
            r, residual = residual_of(x)
        start = x, r, residual, jnp.array(False), residual > target
        x, _, residual, stalled, _ = jax.lax.while_loop(lambda carry: carry[-1], refine, start)
        converged = residual <= jnp.where(stalled, at_round_off, target)
        return jax.tree.map(lambda leaf: leaf * unit, x), Outcome(residual, converged, stalled)

    def _iterate(self, b: State, tol: Array) -> State:
        """CG if no cell has a pressure, else MINRES."""
        options = {"tol": tol, "maxiter": self.tolerance.max_iterations}

        def positive(b: State) -> State:
            u, _ = cg(self._apply, State(b.u, None), M=self._precondition, **options)
            return State(u.u, b.p)

        def indefinite(b: State) -> State:
            return minres(self._apply, b, M=self._precondition, **options)

        if self.system.pressure is None:
            return positive(b)
        # vmap may turn the choice into running both; the one not chosen then has nothing to do.
        mixed = jnp.any(self.system.pressure.cells)
        return jax.lax.cond(
            mixed,
            lambda: indefinite(b._replace()),
            lambda: positive(b),
        )

    def _apply(self, x: State) -> State:
        scale = self.scale if x.p is not None else State(self.scale.u, None)
        return _times(scale, self.system.apply(_times(scale, x)))

    def _precondition(self, r: State) -> State:
        """The scaling alone preconditions the pressure."""
        u = _times(self.unscale, self.multigrid(_times(self.unscale, r.u)))
        return State(tuple(z.astype(self.system.mu.dtype) for z in u), r.p)


def _times(a, b):  # type: ignore
    return jax.tree.map(jnp.multiply, a, b)


def _norm(x: State) -> Array:
    return jnp.sqrt(dot(x, x))
