"""A section through a body that is neither thin nor long, as in ultrasound.

The plane lacks two things. Shear across it exerts a smooth force, which moves the body as a gradual
change of stiffness would: so such a change, the drift, is fitted and set aside. Strain across it
changes the area: so the resistance to that is a field of its own, if both components show it.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from inverse.errors import InputError
from inverse.physics.laws import FINITE, Isotropic, Law, Material, Parameter, Values

DRIFT, AREAL = "drift", "areal"


@dataclass(frozen=True)
class Slice(Isotropic):
    @property
    def nuisance(self) -> tuple[str, ...]:
        return DRIFT, AREAL

    def material(self, values: Values, most: float | None = None) -> Material:
        plain: Any = super().material(values, most)
        factor = jnp.exp(-values.get(DRIFT, 0.0))
        return self.kind(values.get(AREAL, factor * plain.lam), factor * plain.mu, self.plane)


def sliced(law: Law, given: dict[str, Any], both: bool) -> tuple[Law, dict[str, Any]]:
    """From a law in plane strain, and whether `both` components were measured."""
    if not isinstance(law, Isotropic):
        raise InputError('plane = "slice" takes the isotropic or the neo-Hookean law')
    if isinstance(given[partner := list(law.parameters)[1]], str):
        raise InputError(f"a slice does not show {partner}; give a number, such as nu = 0.495")
    more = {DRIFT: Parameter(0.0, 1.0, stiffness=False, limits=(-10, 10), rule=FINITE)}
    more |= {AREAL: Parameter(1 / 3)} if both else {}
    parameters = {**law.parameters, **more}
    return Slice(law.name, parameters, law.plane, law.kind), given | dict.fromkeys(more, "field")
