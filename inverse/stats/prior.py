"""What is assumed where the data are silent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from inverse import tuning
from inverse.description import Description
from inverse.errors import InputError
from inverse.physics.domain import Domain
from inverse.physics.loading import Motion
from inverse.physics.parametrisation import Parametrisation
from inverse.physics.slices import DRIFT
from inverse.physics.unknowns import Unknowns
from inverse.stats.edges import Edges, Overshoot, Slopes, gradual
from inverse.stats.gradual import Evidence, Gradual, flatness, least_gradual, likeliest_gradual
from inverse.stats.modes import beam_modes, squared_wavenumbers
from inverse.stats.terms import Bending, Gaussian, Residuals, Spectral, Term


@dataclass(frozen=True)
class Prior:
    """Fixed terms, and for each of the `edges`' fields two with hyperparameters.

    Such a field is the sum of a gradual part, which is Gaussian and smooth, and of a part that is
    flat but for few edges.
    """

    fixed: list[Term]
    edges: dict[str, tuple[Edges, np.ndarray]]  # at unit weight, and the cells that are fitted
    least: Gradual
    gradual: dict[str, Gradual]
    flatness: dict[str, np.ndarray]  # per cell, the weight on the gradual part's slope
    weight: float = 1.0  # of the edges
    chosen: float | None = None  # the user's weight
    given: bool = False  # whether the data cannot tell the gradual parts' sizes
    unseen: tuple[Gradual, ...] = ()  # what every field may hold besides

    def unknowns(self) -> Unknowns:
        """Its own, at their start."""
        return {gradual(name): np.zeros(cells.shape) for name, (_, cells) in self.edges.items()}

    def terms(self, final: bool) -> list[Term]:
        """The user's weight holds only in the `final` steps, so that it cannot pass for errors."""
        strength = self.chosen / self.weight if final and self.chosen else 1.0
        terms: list[Term] = []
        for name, (_, cells) in self.edges.items():
            parts = [self.gradual[name], *self.unseen]
            smooth = _smooth(gradual(name), parts, cells.shape, strength)
            edges, flat = self._weighed(name, strength), np.sqrt(strength) * self.flatness[name]
            terms += [edges, smooth, Slopes(gradual(name), flat * edges.links)]
        return terms + self.fixed

    def informed(self, information: float) -> Self:
        """With the weight of edges that suits so much information per cell.

        In a plane, a feature of unit contrast shows above the errors once it is information^(−1/4)
        cells across, and the weight makes its outline cost what it gains. A volume takes the same:
        its own power of 2/5 would keep even a plain ball from forming an edge.
        """
        return replace(self, weight=tuning.EDGE_WEIGHT * information**0.25)

    def calibrated(self, evidence: Evidence) -> Self:
        if self.given:
            return self
        found = {
            name: likeliest_gradual(self._weighed(name), cells, self.least, evidence)
            for name, (_, cells) in self.edges.items()
        }
        flat = {
            name: flatness(*self.edges[name], part, evidence.unknowns[gradual(name)])
            for name, part in found.items()
        }
        return replace(self, gradual=found, flatness=flat)

    @property
    def loose(self) -> bool:
        """Whether it leaves much room to smooth patterns that the load hardly shows."""
        wide = any(part.spread > tuning.LOOSE for part in self.gradual.values())
        return wide or not self.least.tilt

    def for_error_bars(self) -> Self:
        """That a load shows no pattern does not rule out one that it would hide."""
        spread = tuning.HIDDEN if self.given else tuning.UNSEEN
        unseen = self.least._replace(spread=spread, tilt=tuning.HIDDEN)
        flat = {name: 0 * weights for name, weights in self.flatness.items()}
        return replace(self, unseen=(unseen,), flatness=flat)

    def stored(self) -> dict[str, Any]:
        """The hyperparameters, by their names in a checkpoint."""
        rows = np.reshape(list(self.gradual.values()), (-1, len(self.least)))
        flat = {f"flatness {name}": weights for name, weights in self.flatness.items()}
        return {"gradual": rows, "weight": np.array(self.weight)} | flat

    def restored(self, stored: dict[str, Any]) -> Self:
        parts = {name: Gradual(*row) for name, row in zip(self.edges, stored["gradual"].tolist())}
        flat = {name: stored[f"flatness {name}"] for name in self.flatness}
        return replace(self, gradual=parts, flatness=flat, weight=float(stored["weight"]))

    def _weighed(self, name: str, strength: float = 1.0) -> Edges:
        edges = self.edges[name][0]
        return replace(edges, weight=strength * self.weight * edges.weight)


def make_prior(
    description: Description,
    domain: Domain,
    parametrisation: Parametrisation,
    start: Unknowns,
    motions: dict[str, Motion],
    spare: bool,
) -> Prior:
    """`spare` is whether more components were measured than the fields can take up."""
    fixed = _background(start, parametrisation.constants, motions)
    if DRIFT in parametrisation.fields:
        fixed.append(_smooth(DRIFT, [_drift(domain.solid.shape)], domain.solid.shape))
    if description.prior is not None:
        return _own_prior(fixed, description.prior, parametrisation, start)
    smooth = description.regulariser == "smooth"
    return _built_in_prior(fixed, domain, parametrisation, smooth, spare, description.weight)


def name_of_prior(description: Description, parametrisation: Parametrisation) -> str | None:
    if not parametrisation.fields:
        return None
    return description.regulariser if description.prior is None else "the user's own"


def _background(start: Unknowns, constants: Any, motions: dict[str, Motion]) -> list[Term]:
    """Every unknown is of moderate size, and the measured sides are smooth."""
    terms: list[Term] = [
        Gaussian(name, 1 / (tuning.VAGUE * np.sqrt(1 if name in constants else x.size)), x)
        for name, x in start.items()
    ]
    # Along a side, the strain is expected to change by about its own size from end to end. A prior
    # on its traction, as a patch has, would let it follow large noise.
    return terms + [
        Bending(name, np.sqrt(n**4 / start[name].size), axis)
        for name, motion in motions.items()
        for axis, n in enumerate(start[name].shape)
        if n > 2 and motion.in_rows
    ]


def _built_in_prior(
    fixed: list[Term],
    domain: Domain,
    parametrisation: Parametrisation,
    smooth: bool,
    spare: bool,
    weight: float | None,
) -> Prior:
    widths = domain.widths
    volumes = np.prod(widths, axis=0) / domain.spacing ** len(widths)

    def links(labels: np.ndarray) -> np.ndarray:
        # A known or empty cell says nothing about its fitted neighbour.
        inner = [index < n - 1 for index, n in zip(np.indices(labels.shape), labels.shape)]
        joined = [mask & (labels == np.roll(labels, -1, axis)) for axis, mask in enumerate(inner)]
        distances = [(w + np.roll(w, -1, axis)) / 2 for axis, w in enumerate(widths)]
        return domain.spacing * np.divide(joined, distances)

    edges = {
        name: (Edges(name, volumes, links(field.labels), smooth), field.labels >= 0)
        for name, field in parametrisation.fields.items()
        if name != DRIFT
    }
    least = least_gradual(domain.solid.shape, spare)
    nuisance = parametrisation.law.nuisance
    parts = {name: _drift(domain.solid.shape) if name in nuisance else least for name in edges}
    flat = {name: np.zeros(domain.solid.shape) for name in edges}
    fixed = fixed + [Overshoot(name, term.links) for name, (term, _) in edges.items() if not smooth]
    return Prior(fixed, edges, least, parts, flat, chosen=weight, given=bool(nuisance))


def _drift(cells: tuple[int, ...]) -> Gradual:
    spread, length = tuning.DRIFT
    return Gradual(spread, length * max(cells), tuning.ORDERS[0], spread)


def _smooth(
    name: str, parts: list[Gradual], cells: tuple[int, ...], strength: float = 1.0
) -> Spectral:
    spectrum = sum(part.spectrum(squared_wavenumbers(cells)) for part in parts)
    return Spectral(name, np.sqrt(strength / spectrum), beam_modes(cells))


def _own_prior(
    fixed: list[Term], function: Callable, parametrisation: Parametrisation, start: Unknowns
) -> Prior:
    """The user's function of the fields takes the place of edges and gradual parts."""
    term = Residuals(function, parametrisation)
    try:
        found = jax.jit(jax.value_and_grad(lambda x: term.value(x)))(start)
    except KeyError as missing:
        names = ", ".join(parametrisation.names)
        raise InputError(f"the prior reads fields[{missing}], but there are {names}") from None
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(found)):
        raise InputError(
            "the prior or its derivative is not finite for a uniform body; round off any root or "
            "absolute value, as in (step**2 + 1e-6) ** 0.25"
        )
    return Prior([term, *fixed], {}, Gradual(0, 0, 0), {}, {})
