"""In a slice, what belongs to the tissue and what to the drift.

The data show only their sum. The fit gives the drift whatever is smooth enough, and that includes a
lesion whose rim is a few cells wide. So the sum is divided anew: the drift is the polynomial that
follows its slope wherever it can, and the map keeps the steep places where it cannot.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander2d

from inverse import tuning
from inverse.infer.state import State
from inverse.physics.slices import DRIFT
from inverse.physics.unknowns import Unknowns
from inverse.stats.edges import steps_of

# A high degree follows the probe's load, but would take in a lesion if it came first.
_DEGREES = 5 * (2,) + 5 * (4,) + 5 * (6,)


def with_lesions(state: State) -> State:
    """With the same material, and the lesions in the modulus."""
    problem, unknowns = state.problem, state.point.unknowns
    if (name := sliced_modulus(state)) is None:
        return state
    edges, fitted = problem.prior.edges[name]
    places = [2 * (x - x.min()) / np.ptp(x) - 1 for x in problem.domain.centres]
    drift = _smooth_part(unknowns[DRIFT] - unknowns[name], places, edges.links)
    change = drift - unknowns[DRIFT]
    modulus = np.clip(unknowns[name] + change - np.median(change[fitted]), *problem.bounds[name])
    moved = {name: modulus, DRIFT: unknowns[DRIFT] + modulus - unknowns[name]}
    return replace(state, point=state.point._replace(unknowns=unknowns | moved))


def contrast_errors(state: State) -> Unknowns:
    """A slice shows neither how far a lesion reaches across it, nor what the drift took of it."""
    if (name := sliced_modulus(state)) is None:
        return {}
    values, fitted = state.point.unknowns[name], state.problem.prior.edges[name][1]
    return {name: -tuning.CONTRAST * np.expm1(np.median(values[fitted]) - values)}


def sliced_modulus(state: State) -> str | None:
    """The modulus, if this is a map of a slice."""
    law = state.problem.forward.law
    name = next(iter(law.parameters))
    return name if DRIFT in law.nuisance and name in state.problem.prior.edges else None


def _smooth_part(values: np.ndarray, places: list[np.ndarray], links: np.ndarray) -> np.ndarray:
    """By least squares on the slopes, reweighted as Geman and McClure do."""
    slopes, weights = steps_of(values, links), np.ones(values.shape)
    for degree in _DEGREES:
        terms = np.add.outer(*2 * [np.arange(degree + 1)]).ravel() <= degree
        basis = np.moveaxis(legvander2d(places[0], places[1], [degree] * 2)[..., terms], -1, 0)
        design = np.array([(weights * steps_of(term, links)).ravel() for term in basis])
        smooth = np.tensordot(np.linalg.lstsq(design.T, (weights * slopes).ravel())[0], basis, 1)
        missed = np.sum(steps_of(values - smooth, links) ** 2, axis=0)
        usual = 4 * np.median(missed[links.any(axis=0)]) + 1e-12
        weights = usual / (usual + missed)
    return smooth
