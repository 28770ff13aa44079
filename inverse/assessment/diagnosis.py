"""Plain warnings about what a fit's answer should not be trusted for."""

from collections.abc import Iterator, Sequence

import numpy as np

from inverse.assessment.account import noise_of
from inverse.assessment.uncertainty import Uncertainty
from inverse.data.series import Reduced
from inverse.data.sides import AXES
from inverse.data.survey import robust_std
from inverse.objective.observations import Observations, Residual
from inverse.objective.posterior import Posterior
from inverse.search.state import State
from inverse.solvers.point import Point

_UNDETERMINED = 0.3  # a standard deviation in a modulus's coordinate
_INCOMPRESSIBLE = 20.0  # lam / mu
_WILD_CONTRAST = 1000.0
_UNSTRAINED = 0.01  # of the mean strain
_SHEARED = 0.05  # change of volume, as a share of the strain
_POOR_FIT = 2.0  # times the expected error
_SHARED_NOISE = 10.0  # more than a correlation window raises it
_GRID_ERROR = 0.03  # of strain × spacing
_LARGE_STRAIN = 0.05
_UNEVEN = 0.1  # of the displacement at the largest load
_TURNED = 0.05  # the false strain of a rotation, as a share of the true one
_UNMEASURED = 0.02  # share of the body
_OTHER_LAWS = {
    "isotropic": ' Wood and composites need law = "orthotropic", and rubber "neo-hookean".',
    "orthotropic": " Check the angle too, and which way y points.",
    "neo-hookean": "",
}


def about_data(
    posterior: Posterior,
    state: State,
    residual: Residual,
    names: Sequence[str],
    reduced: Sequence[Reduced],
) -> Iterator[str]:
    """What is amiss in each experiment."""
    data, point, moduli = posterior.data, state.point, posterior.model.moduli
    strains = point.strain[:, posterior.domain.solid]
    if (share := posterior.domain.unmeasured[posterior.domain.solid].mean()) > _UNMEASURED:
        yield (
            f"{share:.0%} of the body has no measured point nearby, and was taken for solid. If it "
            'is empty space, give holes, or solid = "data".'
        )
    for n, (name, series) in enumerate(zip(names, reduced)):
        count = len(series.experiment.points)
        inside, outliers = data.inside[n].sum(), residual.outliers[n].sum()
        if inside < 0.8 * count:
            yield f"{count - inside} of the {count} points of {name} lie outside the body, unused."
        if outliers > 0.005 * inside:
            yield f"{outliers} of the {count} points of {name} are outliers, and all but ignored."
        if (ratio := _poor_fit(posterior, state, residual, n)) > _POOR_FIT:
            yield (
                f"The residual of {name} is {ratio:.1f} times the noise. The error bars allow for "
                "it as an error of the model; to narrow them, check the boundary conditions, the "
                f"plane and the known moduli.{_OTHER_LAWS[moduli.law]}"
            )
        if (ratio := _smooth_noise(posterior, state, n)) > _SHARED_NOISE:
            yield (
                f"The residual of {name} is smooth, and {ratio:.0f} times the scatter between "
                "neighbours. It was taken for noise, so even significant features may be false. "
                "Record a load series, which takes out settling."
            )
        if series.uneven > _UNEVEN:
            yield (
                f"A stage of {name} departs by {series.uneven:.0%} from one pattern that grows "
                "with the load. Leave out stages that failed; other loads are other experiments."
            )
        if moduli.finite:
            continue
        if (large := np.quantile(strains[n], 0.9)) > _LARGE_STRAIN:
            yield (
                f"Strains in {name} reach {large:.0%}, too large for a linear model to be "
                'accurate. Give law = "neo-hookean", use a smaller load step, or check the '
                "displacement's unit."
            )
        if not state.levels.linearised:
            yield from _about_turn(data, residual, n, name, strains[n].mean())
    for (n, side, component), error in zip(
        posterior.model.readings, posterior.model.force_errors(point.prediction)
    ):
        if abs(error) > 0.05:
            yield (
                f"The fit misses f{AXES[component]} on {side} in {names[n]} by {abs(error):.0%}. "
                "Check its sign (the force on the body), its unit and the thickness."
            )


def _poor_fit(posterior: Posterior, state: State, residual: Residual, n: int) -> float:
    """The scatter of the worst component's residual, over what is no reason for alarm."""
    data, noise = posterior.data, noise_of(posterior, state.levels)[n]
    strain = posterior.mean_strain(state.point)[n]
    grid = _GRID_ERROR * posterior.domain.spacing * strain * np.sqrt(data.mean_weights[n])
    scaled, used = np.sqrt(data.weights[n]) * residual.errors[n], data.weights[n] > 0
    return max(
        robust_std(scaled[used[:, c], c]) / np.hypot(noise[c], grid[c])
        for c in np.flatnonzero(data.measured[n])
    )


def _smooth_noise(posterior: Posterior, state: State, n: int) -> float:
    """The noise that the fit found, over that which neighbours show."""
    data = posterior.data
    shown = np.hypot(data.noise[n], np.sqrt(state.levels.floor[n]))
    return float((posterior.noise(state.levels)[n] / shown)[data.measured[n]].max())


def _about_turn(
    data: Observations, residual: Residual, n: int, name: str, strain: float
) -> Iterator[str]:
    used, seen = data.weights[n].any(axis=1), data.measured[n]
    fitted = data.displacement[n] + residual.errors[n]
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
            f"mistakes for a strain of {angle**2 / 2:.1g}. Use a smaller load step, or "
            'law = "neo-hookean".'
        )


def _only_sheared(posterior: Posterior, point: Point) -> float:
    """The share of the cells whose volume no load changes by much, beside their strain."""
    nodes = posterior.model.grid.nodes
    widths = np.meshgrid(*(np.diff(np.asarray(x)) for x in nodes), indexing="ij", sparse=True)
    dilations = [
        sum(
            np.diff(np.asarray(u), axis=1 + a) / widths[a] for a, u in enumerate(batch.displacement)
        )
        for batch in point.solutions
    ]
    sheared = np.abs(np.concatenate(dilations)).max(axis=0) < _SHEARED * np.max(
        point.strain, axis=0
    )
    return float(sheared[posterior.domain.solid].mean())


def about_moduli(
    posterior: Posterior, point: Point, values: dict[str, np.ndarray], uncertainty: Uncertainty
) -> Iterator[str]:
    """What the data leave undetermined."""
    moduli, solid = posterior.model.moduli, posterior.domain.solid
    if posterior.model.relative:
        yield (
            "No force, traction or known modulus sets the scale, so the moduli are relative: "
            "the geometric mean of E is 1."
        )
    lacking = [f"u{AXES[c]}" for c in np.flatnonzero(~posterior.data.measured.any(axis=0))]
    if lacking and moduli.fields:
        blind = any(batch.blind for batch in posterior.model.batches)
        yield (
            f"Without {' and '.join(lacking)} the data fix edges, but not gradual changes, and "
            "cannot tell those from errors of the model."
            + blind
            * " The measured sides are taken to bear little traction in that direction."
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
    elif (partner := moduli.fields.keys() & {"nu", "lam"}) and (
        share := _only_sheared(posterior, point)
    ) > 0.2:
        yield (
            f"{share:.0%} of the body hardly changes its volume, so the data do not determine "
            f"{min(partner)} there, whatever its standard deviation. Add a load that does."
        )
    for name, modulus in moduli.fitted.items():
        pressed = np.isin(point.unknowns[name], modulus.bounds)
        if modulus.is_field and (share := pressed[modulus.labels >= 0].mean()) > 0.05:
            yield f"{name} lies on a bound in {share:.0%} of the cells."
        for constant in (c for c, held in zip(modulus.constants, pressed) if held):
            yield f"{constant} lies on a bound, which its standard deviation ignores."
    for name, modulus in moduli.fields.items():
        low, high = np.nanmin(values[name]), np.nanmax(values[name])
        if not modulus.unit and name != "lam" and high > _WILD_CONTRAST * low:
            yield (
                f"{name} spans a factor of {high / low:.0f}. Unless that is real, the map is "
                "hiding a hole, a crack, anisotropy or a wrong side."
            )
    if moduli.fields:
        strain = point.strain[:, solid] / posterior.mean_strain(point)[:, None]
        fitted = np.any([m.labels[solid] >= 0 for m in moduli.fields.values()], axis=0)
        if (share := np.mean(fitted & (strain.max(axis=0) < _UNSTRAINED))) > 0.02:
            yield (
                f"{share:.0%} of the body has almost no strain, so the data do not determine its "
                "moduli there. Add a load that deforms it."
            )
