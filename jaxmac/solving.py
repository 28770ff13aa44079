"""`solve`: from a problem to its solution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxmac.errors import Fault, first_fault, raise_now, raise_when_run
from jaxmac.grid import Grid, Vector, is_traced, standard_promotion
from jaxmac.linear.implicit import implicit_solve
from jaxmac.linear.krylov import Method, Tolerance
from jaxmac.linear.newton import Cause
from jaxmac.problem.arguments import Eigenstrain, Problem, in_one_precision, pose
from jaxmac.problem.boundary import Boundary, PointForce, Value
from jaxmac.problem.laws.law import Law
from jaxmac.problem.material import Material
from jaxmac.problem.units import Units, in_units, natural_units, scaled
from jaxmac.scheme.assembly import Body
from jaxmac.scheme.checks import finite_faults, has_short_waves, input_faults, resonates
from jaxmac.scheme.choice import Preconditioner, choose, kept
from jaxmac.scheme.law_body import LawBody
from jaxmac.scheme.reactions import Reactions
from jaxmac.scheme.reporting import Fields, fields_of
from jaxmac.sharding import refuse_explicit_axes
from jaxmac.solution import Solution

RUNAWAY = 1e3  # a relative residual that round-off alone does not explain
CAUSES = {
    Cause.UNSTABLE: Fault.BUCKLED,
    Cause.NO_ROOM: Fault.INVERTED,
    Cause.NO_EQUILIBRIUM: Fault.NO_EQUILIBRIUM,
}

Result = TypeVar("Result")


class Accuracy(NamedTuple):
    rtol: Any
    derivative_rtol: Any
    max_iterations: Any


class Guess(Protocol):
    """What a solve reads from the solution that it starts from."""

    @property
    def displacement(self) -> Vector: ...

    @property
    def pressure(self) -> Array: ...


@standard_promotion()
def solve(
    grid: Grid,
    material: Material | Law,
    boundary: Boundary,
    force: Sequence[Value] | None = None,
    *,
    solid: Value | None = None,
    eigenstrain: Eigenstrain | None = None,
    dilation: Value | None = None,
    guess: Guess | None = None,
    rtol: float | None = None,
    max_iterations: int = 10_000,
    throw: bool = True,
    fraction: Value | None = None,
    point_forces: PointForce | Sequence[PointForce] | None = None,
    hole_pressure: Value | None = None,
    density: Value | None = None,
    frequency: ArrayLike | None = None,
    bed: Value | None = None,
    derivative_rtol: float | None = None,
    preconditioner: Preconditioner = None,
    keep: bool = False,
) -> Solution:
    """Solves −div σ = force, with σ = 2μ ε + λ tr(ε) I or by another law.

    It works under `jit`, `vmap`, `grad` and `jvp`, and is differentiable in every value.

    Args:
        grid: The cells.
        material: A `Material`, `Anisotropic`, `NeoHookean` or `Hyperelastic`. At finite strain,
            coordinates, tractions and forces refer to the unloaded body.
        boundary: `Clamped()`, or a dict from sides ("x-", "x+", "y-", ...) to a condition or a
            list of them, and from axes ("x", ...) to `Periodic()`. A side that is not named is
            free. Free rigid motions are removed.
        force: Per component, the force per volume: a number, an array on
            `grid.face_points(component)`, or a function of the coordinates.
        solid: Per cell; false or 0 is empty space.
        eigenstrain: The strain at which the stress is zero: per cell, one value for an equal
            stretch in all three directions, as from heating; or a tensor like a solution's
            `strain`; or a dict keyed by (i, j), i ≤ j, per cell or on the points of that strain.
        dilation: Per cell, the g of σ = 2μ ε + λ (tr ε − g) I. For λ = inf, div u = g.
        guess: The solution of a similar problem on the same cells, to start from.
        rtol: The relative residual to reach. The default is 1e-8 (float32: 1e-6), or as near to
            it as round-off allows. A given value must be reached.
        max_iterations: When to give up.
        throw: Whether a failure raises. If not, the program has no host callback, `converged`
            tells, and the fields and derivatives of a failed solve are NaN.
        fraction: The solid's share of each cell, from 0 to 1, as from `fraction_inside`.
        point_forces: A `PointForce`, or a list of them.
        hole_pressure: The pressure on the surfaces that `fraction` or `solid` makes: a number, or
            a value in each cell that is not full.
        density: With `frequency`, the mass per volume: a number, or one per cell.
        frequency: In cycles per time. It makes the motion u exp(iωt), with ω = 2π frequency, and
            solves −ρω² u − div σ = force. A `Material`, loads, boundary values and springs may
            then be complex, and the fields are.
        bed: Per cell, the stiffness per volume of springs that tie the solid to its place, as in
            Winkler's bed. With a `force` of bed × w, they tie it to a displacement w.
        derivative_rtol: The relative residual of the solves for derivatives, if not `rtol`.
        preconditioner: "factors", "multigrid", or the `preconditioner` of an earlier solution
            with the same solid and supports, which saves the set-up. The default is the quicker
            kind for one solve and its gradient. The answer is the same with any.
        keep: Whether the solution keeps its `preconditioner`.
    """
    refuse_explicit_axes(grid, material, boundary, force, solid, fraction)
    problem = pose(
        grid,
        material,
        boundary,
        force,
        solid,
        eigenstrain,
        dilation,
        fraction,
        point_forces,
        hole_pressure,
        density,
        frequency,
        bed,
    )
    if guess is not None and (guess.pressure.shape != grid.shape):
        raise ValueError(f"guess has {guess.pressure.shape} cells, but the grid has {grid.shape}.")
    start = None if guess is None else (tuple(guess.displacement), guess.pressure)
    accuracy = Accuracy(rtol, derivative_rtol, max_iterations)
    return run(
        partial(solve_posed, keep=keep), problem, start, accuracy, preconditioner, throw, keep
    )


def run(
    program: Callable[..., tuple[Result, Array, Array]],
    problem: Problem,
    start: Any,
    accuracy: Accuracy,
    preconditioner: Preconditioner,
    throw: bool,
    keep: bool = False,
) -> Result:
    """Calls a program with the arguments of `solve_posed`, and raises the fault that it finds."""
    for name, rtol in zip(accuracy._fields, accuracy[:2]):
        if isinstance(rtol, int | float) and not 0 < rtol < 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {rtol}.")
    problem, method = choose(problem, preconditioner, keep)
    arguments = problem, start, method, accuracy
    # Outside any transformation the error is raised from here, and the program can be cached.
    if is_traced(arguments, jnp.zeros(())):
        return program(*arguments, throw=throw)[0]
    result, fault, residual = program(*arguments, throw=False)
    if throw:
        raise_now(Fault(int(fault)), float(residual))
    return result


@partial(jax.jit, static_argnames=("throw", "keep"))
def solve_posed(
    problem: Problem,
    guess: tuple[Vector, Array] | None,
    method: Method,
    accuracy: Accuracy,
    throw: bool,
    keep: bool = False,
) -> tuple[Solution, Array, Array]:
    """The solution, its fault and its residual."""
    # XLA would spend seconds on folding the set-up for arguments that are constants. A barrier
    # around them all would give each a tangent, as soon as one has.
    problem = jax.tree.map(jax.lax.optimization_barrier, in_one_precision(problem))
    units = natural_units(problem)
    body = lay_out(problem, units)
    faults, dtype = input_faults(body), problem.dtype
    if problem.harmonic:
        faults[Fault.SHORT_WAVES] = has_short_waves(body)
    start = None
    if guess is not None:
        u, pressure = jax.tree.map(lambda leaf: leaf.astype(body.system.mu.dtype), guess)
        start = stop_gradient(body.state(scaled(u, 1 / units.length), pressure / units.stress))

    valid = first_fault(faults) == Fault.NONE
    solver = body.solver(_tolerance(accuracy, valid, dtype), stop_gradient(method))
    system, load = body.equations
    # A product, so that a NaN gradient gets through.
    x, outcome = implicit_solve(throw, system, scaled(load, valid), solver, start)
    if isinstance(body, LawBody) and problem.finite:
        outcome, cause, level = outcome
        found = finite_faults(body, x)
        faults |= {fault: outcome.converged & shows for fault, shows in found.items()}
        faults |= {fault: cause == known for known, fault in CAUSES.items()}
        outcome = outcome._replace(residual=jnp.where(cause > 0, 1 - level, outcome.residual))

    # A part that is free to move runs away, until round-off stops that too.
    stalled = ~outcome.converged & outcome.stalled & (outcome.residual < RUNAWAY)
    if problem.harmonic:
        faults[Fault.RESONANCE] = resonates(body, x) | ~outcome.converged & ~stalled
    faults[Fault.PRECISION] = stalled
    faults[Fault.ROUND_OFF] = stalled & (outcome.residual > _worst_residual(dtype))
    faults[Fault.UNCONVERGED] = ~outcome.converged
    fault = first_fault(faults)
    validity = jnp.where(fault == Fault.NONE, 1, jnp.nan).astype(dtype)
    if throw:
        validity = raise_when_run(validity, fault)
    residual = jnp.where(valid, outcome.residual, jnp.nan)
    fields = fields_of(body, x)
    solution = make_solution(problem, units, fields, validity, residual)
    if keep:
        solution = replace(solution, preconditioner=kept(problem, solver.inverse))
    return solution, fault, residual


def lay_out(problem: Problem, units: Units) -> Body:
    scaled = in_units(problem, units)
    return Body(scaled) if problem.law is None else LawBody(scaled, problem.law, units.stress)


def make_solution(
    problem: Problem, units: Units, fields: Fields, validity: Array, residual: Array
) -> Solution:
    """`validity` is 1, or NaN after a fault."""
    length, modulus = validity * units.length, validity * units.stress
    return Solution(
        problem.grid,
        scaled(fields.displacement, length),
        scaled(fields.strain, validity),
        scaled(fields.stress, modulus),
        fields.pressure * modulus,
        converged=validity == 1,
        residual=residual,
        _reactions=_in_user_units(fields.reactions, problem, Units(length, modulus)),
        _finite=problem.finite,
    )


def _in_user_units(reactions: Reactions, problem: Problem, units: Units) -> Reactions:
    loading = replace(
        reactions.loading,
        supports=scaled(reactions.loading.supports, units.length),
        tractions=scaled(reactions.loading.tractions, units.stress),
        force=problem.force,
        others=scaled(reactions.loading.others, units.force(problem.grid.ndim)),
    )
    return Reactions(loading, *scaled((reactions.springs, reactions.stress), units.stress))


def _tolerance(accuracy: Accuracy, valid: Array, dtype: jnp.dtype) -> Tolerance:
    eps, rtol = float(jnp.finfo(dtype).eps), accuracy.rtol
    limits = (max(1e-8, 8 * eps), _worst_residual(dtype)) if rtol is None else (rtol, rtol)
    fixed = lambda limit: stop_gradient(jnp.asarray(limit, dtype))
    (target, at_round_off), derivative = jax.tree.map(fixed, (limits, accuracy.derivative_rtol))
    return Tolerance(target, at_round_off, accuracy.max_iterations * valid, derivative)


def _worst_residual(dtype: jnp.dtype) -> float:
    """What the default accepts when round-off allows no better."""
    return float(jnp.finfo(dtype).eps) ** 0.25
