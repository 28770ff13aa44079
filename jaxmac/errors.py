"""Every way in which a solve fails on its values, and the words for it."""

from enum import IntEnum, auto

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import Array


class SolveError(RuntimeError):
    """The problem is valid, but was not solved to the tolerance."""


class Fault(IntEnum):
    """When several apply, the first is reported."""

    NONE = 0
    NODES = auto()
    FRACTION = auto()
    NO_SOLID = auto()
    SHARES = auto()
    NOT_POSITIVE = auto()
    MATERIAL_NAN = auto()
    UNSTABLE = auto()
    INERTIA = auto()
    SHORT_WAVES = auto()
    SPRING = auto()
    BED = auto()
    STRAY_FORCE = auto()
    LOAD_NAN = auto()
    EMPTY_PATCH = auto()
    NO_HOLE = auto()
    LOOSE = auto()
    UNBALANCED = auto()
    SEALED = auto()
    TURNS = auto()
    BUCKLED = auto()
    INVERTED = auto()
    NO_EQUILIBRIUM = auto()
    RESONANCE = auto()
    ROUND_OFF = auto()
    PRECISION = auto()
    UNCONVERGED = auto()
    DERIVATIVE = auto()


MESSAGES = {
    Fault.NONE: "",
    Fault.NODES: "The grid's nodes are not finite and strictly increasing; sort them and remove "
    "repeats and NaN.",
    Fault.FRACTION: "fraction has a value outside 0 to 1, or NaN; give each cell's solid share.",
    Fault.NO_SOLID: "The body has no solid cell, or solid contains NaN; mark it with true or 1.",
    Fault.SHARES: "solid has values between 0 and 1, but takes only whole cells. Give shares of "
    "cells as fraction=, or a mask such as solid > 0.5.",
    Fault.NOT_POSITIVE: "The stiffness is not symmetric and positive definite, or has NaN. An "
    "orthotropic sheet needs E1, E2, G12 > 0 and nu12² < E1 / E2; an energy must be finite at "
    "rest, F = I, with finite second derivatives and a minimum there; bulk must not be negative. "
    "Mark empty cells with solid=.",
    Fault.MATERIAL_NAN: "The material contains NaN; give finite moduli, and mark empty cells "
    "with solid=.",
    Fault.UNSTABLE: "The material is not stable. It needs a finite mu > 0 and lam > -2 mu / 3, "
    "that is E > 0 and -1 < nu <= 0.5; mark empty cells with solid=.",
    Fault.INERTIA: "density and frequency must be finite and positive. Mark empty cells with "
    "solid=, and leave both out for a static solve.",
    Fault.SHORT_WAVES: "The grid has fewer than 4 cells per shear wavelength, and cannot carry the "
    "wave. Use 10 or more, and check the units of the moduli, density and frequency.",
    Fault.SPRING: "A Foundation is negative, NaN or inf; give a stiffness of 0 or more, or a "
    "Displacement for a rigid support.",
    Fault.BED: "bed is negative, NaN or inf; give a stiffness of 0 or more.",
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
    Fault.TURNS: "Once the body has deformed, its loads turn it. Prescribe a displacement that "
    "stops the rotation.",
    Fault.BUCKLED: "The body buckles: beyond some load its equilibrium is unstable. Lower the "
    "load, support the body, or add a small side load that it can follow.",
    Fault.INVERTED: "A cell is crushed flat or inverted before the whole load is reached. Lower "
    "the load, check its unit, or round off a sharp grip.",
    Fault.NO_EQUILIBRIUM: "No equilibrium was found at the whole load: the body may buckle, snap "
    "through or tear. Lower the load, or prescribe a displacement in place of a force.",
    Fault.RESONANCE: "No steady vibration was found: the frequency may be at a resonance that "
    "nothing damps. Give the moduli a loss, as in mu * (1 + 0.05j), or move the frequency; "
    "otherwise raise max_iterations.",
    Fault.ROUND_OFF: "Round-off swamps the forces in a slender or very stiff part. Use float64, "
    'with jax.config.update("jax_enable_x64", True) before any array is made; if that is on, use '
    "fewer cells or less contrast.",
    Fault.PRECISION: "The precision is too low for this rtol on this problem. Use float64, with "
    'jax.config.update("jax_enable_x64", True), or raise rtol or leave it out.',
    Fault.UNCONVERGED: "The solve did not converge. Use float64, raise max_iterations, and look "
    "for a loaded part that is free to move, such as a hinge. Members one cell thick bend with "
    "fraction=.",
    Fault.DERIVATIVE: "The solve for a derivative did not converge. Raise rtol or max_iterations, "
    "use float64, and check that the loss does not depend on a part of the solid that is free to "
    "move.",
}


def first_fault(found: dict[Fault, Array]) -> Array:
    first = jnp.zeros((), int)
    for fault in sorted(found, reverse=True):
        first = jnp.where(found[fault], int(fault), first)
    return first


def raise_now(fault: Fault, residual: float) -> None:
    if fault >= Fault.RESONANCE:
        raise SolveError(f"{MESSAGES[fault]} The relative residual is {residual:.1e}.")
    if fault >= Fault.BUCKLED:  # the residual is the share of the load that was not reached
        raise SolveError(f"{MESSAGES[fault]} It is stable up to {1 - residual:.0%} of the load.")
    if fault:
        raise ValueError(MESSAGES[fault])


def raise_when_run(value: Array, fault: Array) -> Array:
    """Under a transformation, the error is raised by whatever uses the returned value.

    Equinox's `error_if` reads the locals of its callers, whose tracers then count as leaked.
    """
    worst, one = unvmap_max(fault), np.ones((), value.dtype)
    failing = lambda: jax.pure_callback(_raise, one, worst)
    return value * jax.lax.cond(worst != 0, failing, lambda: one)


def _raise(fault: Array) -> None:
    raise RuntimeError(MESSAGES[Fault(int(fault))])
