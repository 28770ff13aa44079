"""The faults that can be found in a problem's values before it is solved."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.errors import Fault
from jaxmac.grid import anywhere, layer, spacing, total
from jaxmac.problem.arguments import LEAST_FRACTION, Problem
from jaxmac.problem.boundary import Foundation, Traction
from jaxmac.problem.material import is_stable
from jaxmac.problem.patches import Patch
from jaxmac.scheme.assembly import Body
from jaxmac.scheme.energy import Motion
from jaxmac.scheme.law_body import LawBody
from jaxmac.scheme.system import State

LEAST_CELLS = 4  # per shear wavelength; the wave number is then 15 % too large


def input_faults(body: Body) -> dict[Fault, Array]:
    problem, system, material = body.problem, body.system, body.problem.material
    widths = jnp.concatenate(problem.grid.widths)
    varying = [values for values in jax.tree.leaves(body.prescribed) if values.dtype != bool]
    found = {
        Fault.NODES: anywhere(~(jnp.isfinite(widths) & (widths > 0))),
        Fault.MATERIAL_NAN: anywhere(
            body.marked & (jnp.isnan(material.lam) | jnp.isnan(material.mu))
        ),
        Fault.UNSTABLE: anywhere(body.marked & ~is_stable(material, problem.grid.ndim)),
        Fault.LOAD_NAN: ~jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(body.load) + varying))),
        Fault.EMPTY_PATCH: _has_empty_patch(body),
    }
    if problem.stable is not None:
        found[Fault.NOT_POSITIVE] = anywhere(body.marked & ~problem.stable)
    if body.marked.ndim:
        found[Fault.NO_SOLID] = ~anywhere(body.marked)
        if problem.solid is not None:
            found[Fault.NO_SOLID] |= jnp.isnan(jnp.sum(problem.solid))
            between, beyond = problem.solid % 1 > 0, abs(problem.solid - 0.5) > 0.5
            found[Fault.SHARES] = anywhere(between) & ~anywhere(beyond)
        found[Fault.LOOSE] = anywhere(body.marked & ~body.solid & body.loaded_cells())
    if problem.fraction is not None:
        found[Fault.FRACTION] = anywhere(~(abs(problem.fraction - 0.5) <= 0.5 + LEAST_FRACTION))
    if problem.density is not None and problem.frequency is not None:
        bad = lambda values: ~(jnp.isfinite(values) & (values > 0))
        found[Fault.INERTIA] = anywhere(body.marked & bad(problem.density)) | bad(problem.frequency)
    if problem.point_forces is not None:
        found[Fault.STRAY_FORCE] = anywhere(~body.probe(problem.point_forces.at).found)
    if problem.hole_pressure is not None:
        filled = body.marked if body.fraction is None else body.fraction
        found[Fault.NO_HOLE] = ~anywhere(filled < 1)
    if problem.bed is not None:
        found[Fault.BED] = anywhere(body.marked & ~(jnp.isfinite(problem.bed) & (problem.bed >= 0)))
    springs = [p for listed in problem.patches.values() for p in listed if p.kind is Foundation]
    if springs:
        found[Fault.SPRING] = total(map(_is_bad_spring, springs))
    if system.rigid is not None:
        imbalance = system.rigid.imbalance(system.gathered(body.applied))
        found[Fault.UNBALANCED] = imbalance > _sampling_error(problem, _loads_vary(problem))
    if body.load.p is not None and not problem.finite:
        found[Fault.SEALED] = _bursts(body, body.load.p)
    return found


def finite_faults(body: LawBody, x: Motion) -> dict[Fault, Array]:
    """At finite strain, these show only in the solution."""
    found = {}
    if body.energy.may_turn:
        found[Fault.TURNS] = body.turning(x) > 10 * _sampling_error(body.problem, True)
    if body.system.pressure is not None and body.energy.sealable:
        found[Fault.SEALED] = _bursts(body, body.swelling(x))
    return found


def has_short_waves(body: Body) -> Array:
    """Whether most cells are too wide for a shear wave, even along their shortest edge."""
    problem, grid = body.problem, body.grid
    assert problem.density is not None and problem.frequency is not None
    width = reduce(jnp.minimum, [spacing(grid, axis, False) for axis in range(grid.ndim)])
    wavelength = jnp.sqrt(jnp.abs(problem.material.mu) / problem.density) / problem.frequency
    short = wavelength < LEAST_CELLS * width
    return jnp.sum(jnp.where(body.marked, 2 * short - 1, 0)) > 0


def resonates(body: Body, x: State) -> Array:
    """Whether the inertia exceeds the loads by so much that they fix only half of its digits."""
    size = lambda forces: total(jnp.sum(jnp.abs(force)) for force in forces)
    digits = jnp.finfo(body.problem.dtype).eps ** 0.5
    return digits * size(body.system.inertial_forces(x.u)) > size(body.load.u)


def _bursts(body: Body, swelling: Array) -> Array:
    problem, pressure = body.problem, body.system.pressure
    assert pressure is not None and body.load.p is not None
    unyielding = pressure.sealed & (jnp.sum(pressure.compliance) == 0)
    moved = jnp.sum(jnp.abs(body.load.p))
    moved = jnp.where(moved > 0, moved, 1) if problem.finite else moved
    allowed = _sampling_error(problem, _swelling_varies(problem)) * moved
    return unyielding & (jnp.abs(jnp.sum(swelling)) > allowed)


def _is_bad_spring(patch: Patch) -> Array:
    assert patch.values is not None
    return anywhere(~(jnp.isfinite(patch.values) & (patch.values.real >= 0)))


def _has_empty_patch(body: Body) -> Array:
    """A side named on its own must reach the solid. `Clamped()` holds whatever it reaches."""
    empty = jnp.array(False)
    for (axis, end, _), patches in body.problem.patches.items():
        faces = layer(body.marked, axis, end) if body.marked.ndim else body.marked
        for patch in (patch for patch in patches if patch.values is not None):
            empty |= ~anywhere(faces if patch.where is None else faces & patch.where)
    return empty


def _sampling_error(problem: Problem, varies: bool) -> Array:
    """How far from a balance that holds exactly its samples on the grid can be."""
    coarseness = jnp.max(jnp.stack([h.max() / h.sum() for h in problem.grid.widths]))
    rounding = max(1e-6, 1e3 * float(jnp.finfo(coarseness.dtype).eps))
    return jnp.clip(2 * coarseness**2, rounding, 0.05) if varies else jnp.array(rounding)


def _loads_vary(problem: Problem) -> bool:
    """Shear tractions count even when uniform, because their moment is inexact at corners."""
    return _any_field((problem.force, problem.hole_pressure)) or any(
        i != axis or _any_field(patch.values)
        for (axis, _, i), patches in problem.patches.items()
        for patch in patches
        if patch.kind is Traction
    )


def _swelling_varies(problem: Problem) -> bool:
    normal = [patches for (axis, _, i), patches in problem.patches.items() if i == axis]
    values = [patch.values for patches in normal for patch in patches]
    return _any_field((values, problem.eigenstrain, problem.dilation))


def _any_field(tree: object) -> bool:
    return any(leaf.ndim for leaf in jax.tree.leaves(tree))
