"""Every way in which a solve fails on its values, and the words for it."""

from enum import IntEnum

import equinox as eqx
import jax.numpy as jnp
from jax import Array


class SolveError(RuntimeError):
    """The problem is valid, but was not solved to the tolerance."""


class Fault(IntEnum):
    """When several apply, the first is reported."""

    NONE = 0
    NODES = 1
    FRACTION = 2
    NO_SOLID = 3
    MATERIAL_NAN = 4
    UNSTABLE = 5
    SPRING = 6
    STRAY_FORCE = 7
    LOAD_NAN = 8
    EMPTY_PATCH = 9
    NO_HOLE = 10
    LOOSE = 11
    UNBALANCED = 12
    SEALED = 13
    ROUND_OFF = 14
    PRECISION = 15
    UNCONVERGED = 16


MESSAGES = {
    Fault.NONE: "",
    Fault.NODES: "The grid's nodes are not finite and strictly increasing; sort them and remove "
    "repeats and NaN.",
    Fault.FRACTION: "fraction has a value outside 0 to 1, or NaN; give each cell's solid share.",
    Fault.NO_SOLID: "The body has no solid cell, or solid contains NaN; mark it with true or 1.",
    Fault.MATERIAL_NAN: "The material contains NaN; give finite moduli, and mark empty cells "
    "with solid=.",
    Fault.UNSTABLE: "The material is not stable. It needs a finite mu > 0 and lam > -2 mu / 3, "
    "that is E > 0 and -1 < nu <= 0.5; mark empty cells with solid=.",
    Fault.SPRING: "A Foundation is negative, NaN or inf; give a stiffness of 0 or more, or a "
    "Displacement for a rigid support.",
    Fault.STRAY_FORCE: "A point force acts in empty space or outside the grid; move it onto the "
    "solid.",
    Fault.LOAD_NAN: "A force, pressure, boundary value, eigenstrain or dilation contains NaN or "
    "inf; give finite values.",
    Fault.EMPTY_PATCH: "A boundary condition covers no face of a solid cell; check its side and "
    "its where=, which is tested at the centres of the faces.",
    Fault.NO_HOLE: "hole_pressure has no surface to act on, since every cell is full; make a hole.",
    Fault.LOOSE: "A piece of the solid is loose but carries a load. Join it face to face to the "
    "rest, support it, or remove it from solid=.",
    Fault.UNBALANCED: "The loads are unbalanced along a rigid motion that the boundary leaves "
    "free. Balance their force and moment, or prescribe a displacement that stops the motion.",
    Fault.SEALED: "The body is incompressible and sealed in, but the boundary or the dilation "
    "changes its volume. Match the two, free part of a side, or make lam finite.",
    Fault.ROUND_OFF: "Round-off swamps the forces in a slender or very stiff part. Use float64, "
    'with jax.config.update("jax_enable_x64", True) before any array is made; if that is on, use '
    "fewer cells or less contrast.",
    Fault.PRECISION: "The precision is too low for this rtol on this problem. Use float64, with "
    'jax.config.update("jax_enable_x64", True), or raise rtol or leave it out.',
    Fault.UNCONVERGED: "The solve did not converge. Raise max_iterations, and look for a loaded "
    "part that is free to move, such as a hinge. Members one cell thick bend with fraction=.",
}


def first_fault(found: dict[Fault, Array]) -> Array:
    first = jnp.zeros((), int)
    for fault in sorted(found, reverse=True):
        first = jnp.where(found[fault], int(fault), first)
    return first


def raise_now(fault: Fault, residual: float) -> None:
    if fault >= Fault.ROUND_OFF:
        raise SolveError(f"{MESSAGES[fault]} The relative residual is {residual:.1e}.")
    if fault:
        raise ValueError(MESSAGES[fault])


def raise_when_run(value: Array, fault: Array) -> Array:
    """Under a transformation, the error is raised by whatever uses the returned value."""
    return eqx.branched_error_if(value, fault != 0, fault, [MESSAGES[f] for f in Fault])
