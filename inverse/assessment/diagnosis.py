"""Plain warnings about what a fit's answer should not be trusted for."""

from collections.abc import Iterator, Sequence

import numpy as np

from inverse import tuning
from inverse.assessment.account import noise_of, states_of
from inverse.assessment.plane import about_plane
from inverse.assessment.scale import edge_error, missed_forces
from inverse.assessment.uncertainty import Uncertainty
from inverse.data.finite import LARGE_STRAIN
from inverse.data.shapes import AXES
from inverse.data.survey import robust_std
from inverse.infer.state import State
from inverse.physics.laws import Values
from inverse.stats.noise import Residual
from inverse.stats.observations import Observations

_WILD_CONTRAST = 1000.0
_POOR_FIT = 2.0  # times the expected error
_LITTLE = 0.05  # a share of the strain or of a force
_FEW = 0.02  # a share of the body


def about_data(state: State, residual: Residual, names: Sequence[str]) -> Iterator[str]:
    """What is amiss in each experiment."""
    problem, point = state.problem, state.point
    data, law = problem.noise.data, problem.forward.law
    strains = point.fields.size[:, problem.domain.solid]
    if problem.settings.get("law_from_data"):
        yield (
            "The strains or rotations are large, so the fit is at finite strain, with the "
            'neo-Hookean law. Give law = "isotropic" for a linear fit.'
        )
    if (share := problem.domain.unmeasured[problem.domain.solid].mean()) > _FEW:
        yield (
            f"{share:.0%} of the body has no measured point nearby, and was taken for solid. If it "
            "is empty space, give holes or an outline."
        )
    if (share := edge_error(state)) > _FEW:
        yield (
            f"The error bars of stiffness include {share:.0%}, since the specimen may be wider "
            "than its data. To narrow them, give its outline, or that outline's margin."
        )
    for n, (name, series) in enumerate(zip(names, problem.series)):
        measured = series.experiment._measured()
        count, outliers = measured.sum(), residual.outliers[n].sum()
        inside = data.inside[n, : len(measured)][measured].sum()
        if inside < 0.8 * count:
            yield f"{count - inside} of the {count} points of {name} lie outside the body, unused."
        if outliers > 0.005 * inside:
            yield f"{outliers} of the {count} points of {name} are outliers, and all but ignored."
        if (ratio := _poor_fit(state, residual, n)) > _POOR_FIT:
            yield (
                f"The residual of {name} is {ratio:.1f} times the noise. The error bars allow for "
                "it as an error of the model; to narrow them, check the boundary conditions, the "
                f"plane and the known moduli.{law.advice}"
                + (series.stages == 1)
                * " If the specimen settled, record a load series."
            )
        if series.error > _LITTLE:
            yield (
                f"The forces of {name} scatter so much about one line that the error bars include "
                f"{series.error:.0%}. Check their order, and that the stages come before yield."
            )
        yield from about_plane(state, residual, n, name)
        if not law.finite and (large := data.strains[n]) > LARGE_STRAIN:
            yield (
                f"Strains in {name} reach {large:.0%}, and its law is for small ones. Check the "
                'displacement\'s unit, or give law = "neo-hookean".'
            )
        if not (law.finite or problem.noise.linearised):
            yield from _about_turn(data, residual, n, name, strains[n].mean())
        yield from _about_forces(state, n, name)


def _about_forces(state: State, n: int, name: str) -> Iterator[str]:
    forward, states = state.problem.forward, states_of(state, n)
    missed = zip(missed_forces(state), forward.loading.readings)
    share, worst = max(((x, r.name) for x, r in missed if r.experiment in states), default=(0, ""))
    if len(states) > 1 and share:
        yield (
            f"The law misses the curve of {worst} in {name} by {share:.1%} more than its scatter, "
            f"and the error bars allow for that.{forward.law.advice}"
        )
    elif share > _LITTLE:
        yield (
            f"The fit misses {worst} in {name} by {share:.0%}, and the error bars allow for that. "
            "Check its sign (the force on the body), its unit and the thickness."
        )


def _poor_fit(state: State, residual: Residual, n: int) -> float:
    """The scatter of the worst component's residual, over what is no reason for alarm."""
    problem = state.problem
    data, noise = problem.noise.data, noise_of(problem.noise)[n]
    strain = problem.noise.strain[n]
    grid = (
        tuning.AT_EDGES
        * tuning.GRID_ERROR
        * problem.domain.spacing
        * strain
        * np.sqrt(data.mean_weights[n])
    )
    scaled, used = np.sqrt(data.weights[n]) * residual.errors[n], data.weights[n] > 0
    return max(
        robust_std(scaled[used[:, c], c]) / np.hypot(noise[c], grid[c])
        for c in np.flatnonzero(data.measured[n])
    )


def _about_turn(
    data: Observations, residual: Residual, n: int, name: str, strain: float
) -> Iterator[str]:
    used, seen = data.weights[n].any(axis=1), data.measured[n]
    fitted = data.displacement[n] + residual.errors[n]
    arms, moved = (x[used] - x[used].mean(axis=0) for x in (data.points[n], fitted))
    gradient = np.linalg.lstsq(arms, moved)[0][seen][:, seen]
    angle = np.linalg.norm(gradient - gradient.T) / np.sqrt(8)
    if (removed := np.linalg.norm(data.turn[n]) / np.linalg.norm(arms)) > _LITTLE * strain:
        yield (
            f"The body in {name} turns as a whole, and the false strain of {removed:.1g} that this "
            "makes was removed. That is wrong only for simulated data with a linearised rotation."
        )
    elif not removed and angle**2 / 2 > _LITTLE * strain:
        yield (
            f"The body in {name} turns by {np.degrees(angle):.2g}°, which a linear model "
            f"mistakes for a strain of {angle**2 / 2:.1g}. Use a smaller load step, or "
            'law = "neo-hookean".'
        )


def _only_sheared(state: State) -> float:
    """The share of the cells whose volume no load changes by much, beside their strain."""
    fields, solid = state.point.fields, state.problem.domain.solid
    dilation = np.abs(fields.strain[..., : solid.ndim].sum(axis=-1)).max(axis=0)
    return float(np.mean((dilation < _LITTLE * fields.size.max(axis=0))[solid]))


def about_moduli(
    state: State, fields: Values, moduli: Values, uncertainty: Uncertainty
) -> Iterator[str]:
    """What the data leave undetermined."""
    point, forward = state.point, state.problem.forward
    parametrisation, kinds = forward.parametrisation, forward.law.parameters
    if forward.relative is not None:
        yield (
            "No force, traction or known modulus sets the scale, so the moduli are relative: "
            "the geometric mean of E is 1."
        )
    constants = [name for part in parametrisation.constants.values() for name in part.names]
    deviations = dict(zip(constants, np.sqrt(np.diag(uncertainty.covariance))))
    deviations |= {f"the overall level of {name}": std for name, std in uncertainty.means.items()}
    for name, deviation in deviations.items():
        if deviation > tuning.UNDETERMINED:
            yield f"The data do not determine {name}. Give it as known, or add a different load."
    volumetric = [name for name in parametrisation.fitted if kinds[name].volumetric]
    bulk = [name for name in volumetric if kinds[name].stiffness]
    if bulk and np.nanmedian(moduli["lam"] / moduli["mu"]) > 1 / _LITTLE:
        yield (
            f"The solid is nearly incompressible, so the data hardly determine {bulk[0]}: read it "
            "as a lower bound, or give it as known."
        )
    elif (partner := parametrisation.fields.keys() & volumetric) and (
        share := _only_sheared(state)
    ) > 0.2:
        yield (
            f"{share:.0%} of the body hardly changes its volume, so the data do not determine "
            f"{min(partner)} there, whatever its standard deviation. Add a load that does."
        )
    for name, part in parametrisation.constants.items():
        for constant in np.compress(
            np.isin(point.unknowns[name], part.coordinate.bounds), part.names
        ):
            yield f"{constant} lies on a bound, which its standard deviation ignores."
    for name in (name for name in parametrisation.fields if name in fields):
        field = parametrisation.fields[name]
        pressed = np.isin(point.unknowns[name], field.coordinate.bounds)[field.labels >= 0]
        if pressed.mean() > 0.05:
            yield f"{name} lies on a bound in {pressed.mean():.0%} of the cells."
        low, high = np.nanmin(fields[name]), np.nanmax(fields[name])
        if kinds[name].stiffness and name not in bulk and high > _WILD_CONTRAST * low > 0:
            yield (
                f"{name} spans a factor of {high / low:.0f}. Unless that is real, the map is "
                "hiding a hole, a crack, anisotropy or a wrong side."
            )


def about_loads(state: State) -> Iterator[str]:
    """What the loads and the measured components cannot show of a field."""
    problem, point, forward = state.problem, state.point, state.problem.forward
    parametrisation, solid = forward.parametrisation, problem.domain.solid
    if problem.settings["plane"] == "slice":
        yield (
            "A slice shows edges, but no gradual change: motion across the plane would look alike."
            + (forward.relative is None) * " For that reason the scale may be off by a factor of 2."
        )
    lacking = [f"u{AXES[c]}" for c in np.flatnonzero(~problem.noise.data.measured.any(axis=0))]
    if lacking and parametrisation.fields and problem.settings["plane"] != "slice":
        open_sides = any(hold.unseen for batch in forward.loading.batches for hold in batch.holds)
        yield (
            f"Without {' and '.join(lacking)} the data fix edges, but not gradual changes, and "
            "cannot tell those from errors of the model."
            + open_sides
            * " The measured sides are taken to bear only moderate traction in that direction."
        )
    if parametrisation.fields:
        strain = point.fields.size[:, solid] / problem.noise.strain[:, None]
        fitted = np.any([m.labels[solid] >= 0 for m in parametrisation.fields.values()], axis=0)
        if (share := np.mean(fitted & (strain.max(axis=0) < _LITTLE / 5))) > _FEW:
            yield (
                f"{share:.0%} of the body has almost no strain, so the data do not determine its "
                "moduli there. Add a load that deforms it."
            )
