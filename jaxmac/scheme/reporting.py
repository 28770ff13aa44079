"""The way back from a body's unknowns to the fields that a solution reports."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.grid import (
    Pair,
    SymmetricTensor,
    Vector,
    gaps,
    layer,
    on_layer,
    place_of,
    seams_of,
    spacing,
    touching,
    volumes,
)
from jaxmac.problem.laws import matrices
from jaxmac.problem.laws.matrices import VOIGT
from jaxmac.scheme import cells, supports
from jaxmac.scheme.assembly import Body
from jaxmac.scheme.energy import Motion, deformation, volume
from jaxmac.scheme.law_body import LawBody
from jaxmac.scheme.loads import OUTWARD, mean_shear
from jaxmac.scheme.operators import mean_modulus, mean_to_nodes
from jaxmac.scheme.reactions import Reactions
from jaxmac.scheme.system import State


class Fields(NamedTuple):
    displacement: Vector
    strain: SymmetricTensor
    stress: SymmetricTensor
    pressure: Array
    reactions: Reactions


class NominalStress(SymmetricTensor):
    """At finite strain (i, j), which acts on u[i], differs from (j, i)."""

    def __getitem__(self, index: Pair) -> Array:
        return self.components[index]


def fields_of(body: Body, x: Any) -> Fields:
    """From the solution of the body's equations."""
    return _of_law(body, x) if isinstance(body, LawBody) else _of_hooke(body, x)


def _unsampled(body: Body) -> Array | float:
    missed = body.problem.unsampled
    return 0.0 if missed is None else volumes(body.grid) * missed


def _of_hooke(body: Body, x: State) -> Fields:
    system = body.system
    u, p = system.normalised(x)
    if system.pressure is not None and p is not None and body.load.p is not None:
        p += system.pressure.mean(body.load.p + _unsampled(body))
    strain = body.strain(u)
    elastic = body.stress(strain, p)
    pressure = system.lam * (body.free_dilation - strain.trace()) + (0 if p is None else p)
    stress = SymmetricTensor(
        {pair: s + mean_shear(body.shear, *pair) for pair, s in elastic.components.items()}
    )
    u = _with_supports(body, u)
    fields = _reported(
        body, Fields(u, strain, stress, pressure, _reactions(body, u, elastic, stress))
    )
    strain = _on_surfaces(body, strain, fields.stress)
    return fields._replace(strain=jax.tree.map(partial(_in_marked, body), strain))


def _of_law(body: LawBody, x: Motion) -> Fields:
    energy, system, gradients = body.energy, body.system, body.energy.gradients
    u, p = system.normalised(State(x.u, x.p))
    level, slopes = energy.full_level, energy.slopes(u, energy.loads)
    shear = gradients.shear(slopes, x.slip)
    gradient = gradients(slopes, shear)
    if system.pressure is not None and p is not None and energy.sealable:
        p += system.pressure.mean(energy.swelling(gradient) + _unsampled(body))
    sizes = volumes(body.grid) * jnp.where(gradients.weight > 0, gradients.weight, 1)
    stored = energy.precise(gradient, p, level)
    stress = jax.tree.map(lambda P: P / sizes, jax.grad(stored)(gradient, p).mean)
    strain = H = gradient.mean
    if energy.law.finite:
        F, J = deformation(H), volume(gradient)
        stress = matrices.product(stress, matrices.transposed(F))
        swollen = J * energy.law.thickness(F)
        stress = jax.tree.map(lambda s: s / swollen, stress)
        squared = matrices.product(matrices.transposed(H), H)
        strain = jax.tree.map(lambda h, s: h + s / 2, H, squared)
    pressure = (0 if p is None else p) - system.lam * energy.dilation(gradient)

    stresses, strains = {}, {}
    for i, j in VOIGT[len(H)]:
        mean = partial(gradients.on_nodes, pair=(i, j))
        solid, symmetric = (
            mean(jnp.ones_like(sizes)),
            lambda A, i=i, j=j: (A[i][j] + A[j][i]) / 2,
        )
        stresses[i, j], strains[i, j] = mean(symmetric(stress)), mean(symmetric(strain))
        if i != j and not energy.law.finite:  # with what each node has beyond its cells' means
            G, slip = energy.shear_moduli[i, j], slopes[i, j] + slopes[j, i] - shear[i, j]
            stresses[i, j] += mean(G) * shear[i, j] - mean(2 * G * H[i][j])
            inside = gradients.carried[i, j] > 0
            inside &= body.fraction is None and not system.foundations.direct
            strains[i, j] = solid * (shear[i, j] + inside * slip) / 2
        strains[i, j] /= jnp.where(solid > 0, solid, 1)
        strains[i, j] += energy.loads.eigenshear.get((i, j), 0)

    u = _with_supports(body, u)
    work = jax.grad(energy.internal)(slopes, x, level, stored)
    elastic = {pair: _per_volume(body, w, pair) for pair, w in work.items()}
    nominal = {(i, j): s + mean_shear(body.shear, i, j) for (i, j), s in elastic.items()}
    reactions = _reactions(body, u, NominalStress(elastic), NominalStress(nominal))
    return _reported(
        body, Fields(u, SymmetricTensor(strains), SymmetricTensor(stresses), pressure, reactions)
    )


def _with_supports(body: Body, u: Vector) -> Vector:
    given = {key: body.supports[key] for key in body.prescribed}
    return supports.with_held_faces(body.shifted(u, 1), given)


def _reported(body: Body, fields: Fields) -> Fields:
    """In the solid part of the cells that the user marked."""
    if not body.weighted:
        return fields
    u, strain = jax.tree.map(partial(_in_marked, body), (fields.displacement, fields.strain))
    stress = {pair: _in_solid(body, s, *pair) for pair, s in fields.stress.components.items()}
    pressure = _in_solid(body, fields.pressure, 0, 0)
    return Fields(u, strain, SymmetricTensor(stress), pressure, fields.reactions)


def _reactions(
    body: Body, u: Vector, elastic: SymmetricTensor, stress: SymmetricTensor
) -> Reactions:
    foundations, loading, springs = body.system.foundations, body.loading, {}
    for key, stiffness in foundations.direct.items():
        axis, end, i = key
        springs[key] = -stiffness * layer(u[i], axis, end)
        if key in foundations.series:
            # What the body takes from this side, less what the traction gave.
            taken = OUTWARD[end] * layer(elastic[i, axis], axis, end)
            springs[key] += jnp.where(foundations.series[key] > 0, taken, 0)
            springs[key] += loading.tractions.get(key, 0) - body.tractions.get(key, 0)
    if springs:
        pulls = tuple(-k * v for k, v in zip(foundations.on_faces(body.grid), u))
        loading = replace(loading, others=[*loading.others, pulls])
    if body.system.inertia is not None:
        loading = replace(loading, others=[*loading.others, body.system.inertial_forces(u)])
    return Reactions(loading, springs, stress if body.weighted or body.problem.law else None)


def _in_marked(body: Body, field: Array) -> Array:
    if not body.weighted:
        return field
    return jnp.where(touching(body.grid, body.marked, *place_of(body.grid, field)), field, 0)


def _in_solid(body: Body, stress: Array, i: int, j: int) -> Array:
    """The stress in the solid part of each cell. Whole cells report shear as it is carried."""
    assert body.weights is not None
    if i == j:
        stress /= jnp.where(body.solid, body.weights.cells, 1)
    elif body.fraction is not None:
        cut, weight = body.marked & (body.fraction < 1), body.weights.shear[i, j]
        stress = cells.unweighted_shear(body.grid, stress, weight, cut, (i, j))
    return _in_marked(body, stress)


def _on_surfaces(body: Body, strain: SymmetricTensor, stress: SymmetricTensor) -> SymmetricTensor:
    """Where the shear stress is prescribed, or set by springs, the strain follows from it."""
    grid, foundations = body.grid, body.system.foundations
    result = {(i, i): jnp.where(body.solid, strain[i, i], 0) for i in range(grid.ndim)}
    compliance = body.solid / jnp.where(body.solid, body.problem.material.mu, 1)
    compliance = jnp.broadcast_to(compliance, grid.shape)
    for pair, shear_mu in body.system.shear_mu.items():
        implied, carries = body.eigenstrain.get(pair, 0), shear_mu != 0
        if body.fraction is not None:  # the stress is the better guide at cut cells too
            assert body.weights is not None
            mu = mean_modulus(grid, body.problem.material.mu, *pair, body.weights.cells)
            result[pair] = implied + stress[pair] / (2 * mu)
            continue
        if pair in body.shear or foundations.series:
            implied += stress[pair] * mean_to_nodes(grid, compliance, *pair) / 2
        if foundations.series:
            carries &= foundations.shear_mu(grid, *pair) == 0
        result[pair] = jnp.where(carries, strain[pair], implied)
    return SymmetricTensor(result)


def _per_volume(body: Body, work: Array, pair: Pair) -> Array:
    """The two halves of a node on a seam are one."""
    grid, place = body.grid, () if pair[0] == pair[1] else pair
    for axis in set(place) & set(seams_of(grid)):
        ends = on_layer(work.shape, axis, 0) | on_layer(work.shape, axis, 1)
        both = (layer(work, axis, 0) + layer(work, axis, 1)) / gaps(grid, axis)
        work = jnp.where(ends, both * spacing(grid, axis, on_nodes=True), work)
    return work / volumes(grid, place)
