"""Plain warnings about what a fit's answer should not be trusted for."""

from collections.abc import Iterator, Sequence

import numpy as np

from inverse.assessment.uncertainty import Uncertainty
from inverse.objective.data import Data, Weighing
from inverse.objective.derivatives import Point
from inverse.objective.problem import Problem
from inverse.search.stages import State
from inverse.sides import AXES

_UNDETERMINED = 0.3  # a standard deviation in a modulus's coordinate
_INCOMPRESSIBLE = 20.0  # lam / mu
_WILD_CONTRAST = 1000.0
_UNSTRAINED = 0.01  # of the mean strain
_SHEARED = 0.05  # change of volume, as a share of the strain
_POOR_FIT = 2.0  # times the expected error
_LARGE_STRAIN = 0.05
_TURNED = 0.05  # the false strain of a rotation, as a share of the true one
_UNMEASURED = 0.02  # share of the body


def about_data(
    problem: Problem, state: State, weighing: Weighing, names: Sequence[str], counts: Sequence[int]
) -> Iterator[str]:
    """What is amiss in each experiment, which has `counts` points."""
    data, point = problem.data, state.point
    strains = np.asarray(point.strain)[:, problem.domain.solid]
    if (share := problem.domain.unmeasured[problem.domain.solid].mean()) > _UNMEASURED:
        yield (
            f"{share:.0%} of the body has no measured point nearby, and was taken for solid. If it "
            'is empty space, give holes, or solid = "data".'
        )
    for n, (name, count) in enumerate(zip(names, counts)):
        inside, outliers = data.inside[n].sum(), weighing.outliers[n].sum()
        if inside < 0.8 * count:
            yield f"{count - inside} of the {count} points of {name} lie outside the body, unused."
        if outliers > 0.005 * inside:
            yield f"{outliers} of the {count} points of {name} are outliers, and all but ignored."
        # The grid's own error is no reason for alarm, even where the noise is smaller still.
        tolerable = 0.01 * problem.domain.spacing * strains[n].mean()
        tolerable *= np.sqrt(data.weights[n].max())
        ratio = (weighing.scatter[n] / np.maximum(weighing.expected[n], tolerable)).max()
        if ratio > _POOR_FIT:
            yield (
                f"The residual of {name} is {ratio:.1f} times the noise. Unless the noise is "
                "smooth, the model does not explain the data: check the boundary conditions, the "
                "plane and the known moduli."
            )
        if state.excess[n] > 1:
            yield (
                f"Neighbouring points of {name} share their errors, through overlapping subsets or "
                f"a wrong model. The map is smoothed as for {state.excess[n]:.0f} times the noise."
            )
        if (large := np.quantile(strains[n], 0.9)) > _LARGE_STRAIN:
            yield (
                f"Strains in {name} reach {large:.0%}, too large for a linear model to be "
                "accurate. Use a smaller load step, or check the displacement's unit."
            )
        yield from _about_turn(data, weighing, n, name, strains[n].mean())
    for (n, side, component), error in zip(
        problem.model.readings, np.array(point.prediction.gauges)
    ):
        if abs(error) > 0.05:
            yield (
                f"The fit misses f{AXES[component]} on {side} in {names[n]} by {abs(error):.0%}. "
                "Check its sign (the force on the body), its unit and the thickness."
            )


def _about_turn(data: Data, weighing: Weighing, n: int, name: str, strain: float) -> Iterator[str]:
    used, seen = data.weights[n].any(axis=1), data.measured[n]
    fitted = data.displacement[n] + weighing.errors[n]
    arms, moved = (x[used] - x[used].mean(axis=0) for x in (data.points[n], fitted))
    gradient = np.linalg.lstsq(arms, moved)[0][seen][:, seen]
    angle = np.linalg.norm(gradient - gradient.T) / np.sqrt(8)
    if (removed := np.linalg.norm(data.turn[n]) / np.linalg.norm(arms)) > _TURNED * strain:
        yield (
            f"The body in {name} turns as a whole, and the false strain of {removed:.1g} that this "
            "makes was removed. That is wrong only for simulated data with a linearised rotation."
        )
    elif not removed and angle**2 / 2 > _TURNED * strain:
        yield (
            f"The body in {name} turns by {np.degrees(angle):.2g}°, which a linear model "
            f"mistakes for a strain of {angle**2 / 2:.1g}. Use a smaller load step."
        )


def _only_sheared(problem: Problem, point: Point) -> float:
    """The share of the cells whose volume no load changes by much, beside their strain."""
    nodes = problem.model.grid.nodes
    widths = np.meshgrid(*(np.diff(np.asarray(x)) for x in nodes), indexing="ij", sparse=True)
    dilations = [
        sum(
            np.diff(np.asarray(u), axis=1 + a) / widths[a] for a, u in enumerate(batch.displacement)
        )
        for batch in point.solutions
    ]
    sheared = np.abs(np.concatenate(dilations)).max(axis=0) < _SHEARED * np.max(
        np.asarray(point.strain), axis=0
    )
    return float(sheared[problem.domain.solid].mean())


def about_moduli(
    problem: Problem, point: Point, values: dict[str, np.ndarray], uncertainty: Uncertainty
) -> Iterator[str]:
    """What the data leave undetermined."""
    moduli, solid = problem.moduli, problem.domain.solid
    if problem.model.relative:
        yield (
            "No force, traction or known modulus sets the scale, so the moduli are relative: "
            "the geometric mean of E is 1."
        )
    constants = [name for modulus in moduli.fitted.values() for name in modulus.constants]
    deviations = dict(zip(constants, np.sqrt(np.diag(uncertainty.covariance))))
    deviations |= {f"the overall level of {name}": std for name, std in uncertainty.means.items()}
    for name, deviation in deviations.items():
        if deviation > _UNDETERMINED:
            yield f"The data do not determine {name}. Give it as known, or add a different load."
    if "lam" in moduli.fitted and np.nanmedian(values["lam"] / values["mu"]) > _INCOMPRESSIBLE:
        yield (
            "The solid is nearly incompressible, so the data hardly determine lam: read it as a "
            "lower bound, or give it as known."
        )
    elif moduli.partner.is_field and (share := _only_sheared(problem, point)) > 0.2:
        yield (
            f"{share:.0%} of the body hardly changes its volume, so the data do not determine "
            f"{moduli.partner.name} there, whatever its standard deviation. Add a load that does."
        )
    for name, modulus in moduli.fitted.items():
        pressed = np.isin(point.unknowns[name], modulus.bounds)
        if modulus.is_field and (share := pressed[modulus.labels >= 0].mean()) > 0.05:
            yield f"{name} lies on a bound in {share:.0%} of the cells."
        for constant in (c for c, held in zip(modulus.constants, pressed) if held):
            yield f"{constant} lies on a bound, which its standard deviation ignores."
    stiffness = values[moduli.stiffness.name][solid]
    if moduli.stiffness.is_field and stiffness.max() > _WILD_CONTRAST * stiffness.min():
        yield (
            f"{moduli.stiffness.name} spans a factor of {stiffness.max() / stiffness.min():.0f}. "
            "Unless that is real, the map is hiding a hole, a crack, anisotropy or a wrong side."
        )
    if moduli.fields:
        strain = np.asarray(point.strain)[:, solid] / problem.mean_strain(point)[:, None]
        fitted = np.any([m.labels[solid] >= 0 for m in moduli.fields.values()], axis=0)
        if (share := np.mean(fitted & (strain.max(axis=0) < _UNSTRAINED))) > 0.02:
            yield (
                f"{share:.0%} of the body has almost no strain, so the data do not determine its "
                "moduli there. Add a load that deforms it."
            )
