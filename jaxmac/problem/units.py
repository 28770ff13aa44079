"""Units in which a problem's size and stiffness are about one.

They are powers of two, so changing to them and back loses no digit.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac.problem.arguments import Problem
from jaxmac.problem.boundary import Displacement, Foundation, PointForce, Traction
from jaxmac.problem.patches import Patch


class Units(NamedTuple):
    length: Array
    stress: Array

    def force(self, ndim: int) -> Array:
        return self.stress * self.length ** (ndim - 1)


def natural_units(problem: Problem) -> Units:
    mu = problem.material.mu.real
    if (filled := problem.filled()) is not None:
        mu = jnp.where(filled, mu, 0)
    size = jnp.max(jnp.stack([x[-1] - x[0] for x in problem.grid.nodes]))
    return Units(_power_of_two(size), _power_of_two(jnp.mean(mu)))


def in_units(problem: Problem, units: Units) -> Problem:
    length, stress = units
    material = scaled(problem.material, 1 / stress)
    if (inverse := problem.material._inverse_lam) is not None:
        material = eqx.tree_at(lambda m: m._inverse_lam, material, inverse * stress)

    def converted(patch: Patch) -> Patch:
        unit = {Displacement: length, Traction: stress, Foundation: stress / length}[patch.kind]
        return replace(patch, values=scaled(patch.values, 1 / unit))

    if (points := problem.point_forces) is not None:
        points = PointForce(points.at / length, points.force / units.force(problem.grid.ndim))

    return replace(
        problem,
        grid=scaled(problem.grid, 1 / length),
        material=material,
        shear=scaled(problem.shear, 1 / stress),
        patches={key: list(map(converted, patches)) for key, patches in problem.patches.items()},
        force=scaled(problem.force, length / stress),
        point_forces=points,
        hole_pressure=scaled(problem.hole_pressure, 1 / stress),
        bed=scaled(problem.bed, length**2 / stress),
        density=scaled(problem.density, length**2 / stress),
    )


def scaled(tree: Any, factor: Array) -> Any:
    """Multiplies the numbers in a tree, and leaves its masks alone."""

    def times(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):  # a complex product would turn inf into NaN
            return jax.lax.complex(leaf.real * factor, leaf.imag * factor)
        return leaf if leaf.dtype == bool else leaf * factor

    return jax.tree.map(times, tree)


def _power_of_two(value: Array) -> Array:
    _, exponent = jnp.frexp(jax.lax.stop_gradient(value))
    return jnp.ldexp(jnp.ones_like(value), exponent)
