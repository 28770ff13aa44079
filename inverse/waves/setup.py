"""From the arguments of a fit of waves to its problem."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import jaxmac as jm
from inverse import parts as own
from inverse import tuning
from inverse.checks import choose
from inverse.data.experiment import Experiment
from inverse.data.lattice import Lattice, make_lattice
from inverse.data.series import Reduced
from inverse.description import Description
from inverse.errors import InputError
from inverse.limits import check_fit_size
from inverse.physics.domain import Domain
from inverse.physics.laws import Isotropic
from inverse.physics.parametrisation import Said
from inverse.physics.placement import make_placement
from inverse.physics.specimen import voxel_domain
from inverse.readers.names import METRES
from inverse.stats.prior import make_prior, name_of_prior
from inverse.stats.problem import Problem
from inverse.waves.model import Driven, Viscoelastic, Waves, batched
from inverse.waves.noise import Record, make_noise, make_record
from inverse.waves.review import review
from inverse.waves.sampling import Scan, Screening, make_scan, too_thin
from inverse.waves.scheme import parts
from inverse.waves.survey import Survey, make_survey, tapered


def wave_problem(
    experiments: Sequence[Experiment], description: Description, settings: dict[str, Any]
) -> Problem:
    """It solves twice, to find the sign of time and how much the data say."""
    _check(description)
    frequencies = np.array([experiment.frequency for experiment in experiments], float)
    reference = float(np.exp(np.log(np.unique(frequencies)).mean()))
    law, given = _law(description, len(set(frequencies)))
    lattice = make_lattice([experiment.points for experiment in experiments])
    check_fit_size(lattice.shape, len(experiments))
    kind = description.part(own.Noise)
    screening = type("Own", (kind, Screening)[kind is own.Noise :], {})(lattice, experiments)
    factors = screening.weights(screening.departures) ** 2
    factors = [x[*map(slice, e.weights.shape)] for e, x in zip(experiments, factors)]
    scans = [make_scan(lattice, e, e.weights * x, True) for e, x in zip(experiments, factors)]
    domain = _domain(scans, lattice, description)
    said = Said(domain, law, given, description.known)
    density = float(np.median(said.known["density"][domain.solid]))
    relative = np.where(domain.solid, said.known["density"] / density, np.nan)

    records = [
        make_record(n, experiments[n], components, survey, screening.scatter[n], factors[n])
        for n, scan in enumerate(scans)
        for components, survey in _surveys(scan, lattice, relative, f"experiment {n + 1}")
    ]
    starts = np.cumsum([0, *(experiment.displacement.size for experiment in experiments)])
    readings = [_reading(scans[r.experiment], r, starts[r.experiment]) for r in records]

    # Each wave measures a modulus in that at which its wave number is 1 per cell.
    speeds = np.array([2 * np.pi * frequencies[r.experiment] * domain.spacing for r in records])
    moduli = np.array([record.survey.modulus() for record in records]) * speeds**2
    squared_speed = np.median(np.abs(moduli))
    metres, units = _units(settings.get("length_unit"), density, np.sqrt(squared_speed))
    metres /= np.sqrt(settings.get("pascals", 1) if density >= 20 else 1)  # a case's modulus_unit
    usual = squared_speed / speeds**2 * np.exp(1j * min(np.median(np.abs(np.angle(moduli))), 1))
    stiffness = density * squared_speed * metres**2 * (3 if "E" in given else 1)
    parametrisation, first = said.parametrised(
        description.part(own.Parametrisation), stiffness, description.bounds, description.start
    )
    windows = _windows(experiments, lattice)
    waves = [
        Driven(
            record.survey.wave(mu, max(record.scatter, tuning.GRID_ERROR * abs(mu) ** -0.5)),
            frequencies[record.experiment] / reference,
            1 / (density * (speed * metres) ** 2),
            windows[record.experiment],
        )
        for record, mu, speed in zip(records, usual, speeds)
    ]
    placement = make_placement(description.devices, description.split, domain.solid.shape)
    batches, places = batched(waves)
    placement.check_split(len(waves), len(batches))
    prior = make_prior(description, domain, parametrisation, first, {}, spare=True)
    first |= prior.unknowns()
    model = Waves(parametrisation, placement, None, batches, places, readings)
    model, records = _tried(model, waves, records, np.abs(usual), first)

    settings = settings | {"law": law.name, **said.reported} | units
    settings |= {"regulariser": name_of_prior(description, parametrisation)}
    settings["conjugated"] = model.conjugated
    settings |= {"frequencies": frequencies.tolist(), "reference_frequency": reference}
    if description.plane:  # waves that cross a slice raise every modulus alike
        settings["scale_std"] = max(tuning.SLANT, *map(Record.crossing, records))
    noise = make_noise(records)
    return Problem(
        series=list(map(Reduced, experiments)),
        domain=domain,
        forward=model,
        noise=noise,
        prior=prior,
        start=first,
        settings=settings,
        approximation=description.part(own.Laplace),
        review=partial(review, lattice, metres),
    ).with_noise(noise)


def _check(description: Description) -> None:
    for name in ("grid", "solid", "cracks"):
        if getattr(description, name) is not None:
            raise InputError(
                f"waves are fitted on the data's own lattice; leave {name} out. An outline, holes "
                "or the option crop choose a part"
            )
    for base in (own.Forward, own.Loading):
        if description.part(base) is not base:
            raise InputError(f"a fit of waves has no {base.__name__}; leave it out of parts")
    if description.part(own.Noise).spectrum is not own.Noise.spectrum:
        raise InputError("the Noise of waves has no spectrum; override only its weights")


def _law(description: Description, frequencies: int) -> tuple[Viscoelastic, dict[str, Any]]:
    """The law, and what holds for each of its parameters."""
    law, plane, given = description.law, description.plane, description.parameters
    if law not in (None, "isotropic"):
        raise InputError("waves are fitted with the isotropic law; leave law out")
    if plane == "stress":
        raise InputError('waves are fitted in a slice of a thick body; give plane = "strain"')
    if "density" not in given or isinstance(given["density"], str):
        raise InputError("give the density, such as 1000 for tissue in metres and kilograms")
    if isinstance(given.get("nu"), str) or isinstance(given.get("lam"), str):
        raise InputError("shear waves do not show nu or lam; give a number, such as nu = 0.49")
    for name in ("power", "loss_power"):
        if frequencies == 1 and isinstance(given.get(name), str):
            raise InputError(f"{name} needs experiments at two frequencies or more; leave it out")
    if any(given.keys() >= pair for pair in ({"E", "mu"}, {"E", "lam"}, {"nu", "lam"})):
        raise InputError("give mu and nu, mu and lam, or E and nu")
    known = Isotropic.PAIRS[0] | Isotropic.PAIRS[1] | Viscoelastic.OTHERS
    for name in given:
        choose("parameter of a wave fit", name, known)
    defaults = {
        "E" if "E" in given else "mu": "field",
        **({"lam": 0} if "lam" in given else {"nu": 0.5}),
        "loss_factor": "constant",
        **dict.fromkeys(["power", "loss_power"], "constant" if frequencies > 1 else 0.0),
    }
    said = defaults | dict(given)
    parameters = {name: known[name] for name in said}
    return Viscoelastic("isotropic", parameters, plane and "strain", jm.Material), said


def _units(unit: str | None, density: float, speed: float) -> tuple[float, dict[str, str]]:
    """The unit of length in that of the density, and the moduli's unit if it is known.

    A density below that of any solid in kg/m³ is one in the data's own unit, such as t/mm³.
    """
    if density < 0.01 and unit != "m":
        return 1.0, {}
    if density < 20 and unit not in (None, "m"):
        raise InputError(f"give the density in kg/m³, such as 1000 for tissue, not {density:g}")
    if density < 20:
        return 1.0, {"modulus_unit": "Pa"} if unit else {}
    if unit and unit not in METRES:
        raise InputError(
            f'the lengths are in {unit}s. Read the data with scale (mm per {unit}) and unit = "mm"'
        )
    metres = METRES[unit or "m"]
    if not 0.05 < speed * metres < (2e4 if unit else 300):
        raise InputError(
            f"with lengths in {unit or 'm'}, the shear wave speed is {speed * metres:.3g} m/s; in "
            "tissue it is 1 to 10. Check the frequency, and give the data's own unit, as in "
            'unit = "mm" (with scale = 1 if the file is wrong about it)'
        )
    return metres, {"modulus_unit": "Pa"}


def _domain(scans: Sequence[Scan], lattice: Lattice, description: Description) -> Domain:
    """The cells between measured nodes, within the specimen."""
    seen = np.any([scan.body() for scan in scans], axis=0)
    cells = ndimage.minimum_filter(seen, 2, origin=-1)[*(slice(n - 1) for n in lattice.shape)]
    nodes = tuple(x + h * np.arange(n) for x, h, n in zip(*lattice))
    return voxel_domain(nodes, cells, description)


def _surveys(
    scan: Scan, lattice: Lattice, density: np.ndarray, name: str
) -> Iterator[tuple[list[int], Survey]]:
    """The components that share an equation. A curl needs all three, in more than a thin slab."""
    ndim, seen = len(lattice.shape), [c for c, weights in enumerate(scan.weights) if weights.any()]
    within, groups = [c for c in seen if c < ndim], [[c] for c in seen]
    if within and (ndim == 2 or (len(within) == 3 and min(lattice.shape) > 5)):
        groups[: len(within)] = [list(range(ndim))]
    for group in groups:
        survey = make_survey(lattice.aspect, scan.values[group], scan.weights[group], density)
        if survey.rows.sum() < 10:
            raise too_thin(name)
        yield group, survey


def _reading(scan: Scan, record: Record, start: int) -> tuple:
    """As in `Waves.readings`, for an experiment whose values begin at `start`."""
    components, size = record.components, record.size
    matrices = [scan.matrices[c].tocoo() for c in components]
    rows = [m.row + k * m.shape[0] for k, m in enumerate(matrices)]
    columns = [start + m.col * len(scan.matrices) + c for c, m in zip(components, matrices)]
    return tuple(map(np.concatenate, (rows, columns, [m.data / size for m in matrices])))


def _windows(experiments: Sequence[Experiment], lattice: Lattice) -> list[Any]:
    """Per experiment and axis, the share of each cell in the window around each other."""

    def shares(width: float, count: int) -> np.ndarray:
        distances = np.abs(np.subtract.outer(np.arange(count - 1), np.arange(count - 1)))
        overlaps = np.clip(max(width, 1) / 2 + 0.5 - distances, 0, 1)
        return overlaps / overlaps.sum(axis=1, keepdims=True)

    return [
        None if e.window is None else list(map(shares, e.window / lattice.spacing, lattice.shape))
        for e in experiments
    ]


def _tried(
    model: Waves, waves: list[Driven], records: list[Record], moduli: np.ndarray, start: Any
) -> tuple[Waves, list[Record]]:
    """Try a uniform body that damps, and one that amplifies. The better tells the sign of time."""
    losses = [np.reshape([0, 0.1 * mu], w.wave.lag.shape) for w, mu in zip(waves, moduli)]
    points: list[Any] = []
    for sign in (1, -1):
        uniform = [
            driven._replace(
                wave=replace(driven.wave, lag=parts(mu + 0j).reshape(x.shape) + sign * x),
                scale=1e-30 * driven.scale,
            )
            for driven, mu, x in zip(waves, moduli, losses)
        ]
        trial: Any = replace(model, batches=batched(uniform)[0])
        guess = points[-1].guess if points else model.at_rest()
        points.append(trial.solve(start, guess, 3e-3) or trial.explain_failure(start))
    ends = np.cumsum([2 * driven.wave.rows.size for driven in waves])[:-1]
    costs = [[x @ x for x in np.split(point.prediction.displacement, ends)] for point in points]
    opposite = bool(np.log(np.divide(costs[0], costs[1])).sum() > 0)
    found, done = [], []
    for driven, record, mu, loss, *pair in zip(
        waves, records, moduli, losses, *(point.fields for point in points)
    ):
        wave, information = tapered(driven.wave, pair, 2 * loss)
        if opposite:
            signs = np.reshape([1, -1], loss.shape)[None]
            wave = replace(wave, values=signs * wave.values, shifts=signs * wave.shifts)
        found.append(driven._replace(wave=wave))
        information *= (mu / (2 * loss.sum())) ** 2
        done.append(record._replace(wave=wave, mu=mu, information=information, first=pair[0]))
    return replace(model, batches=batched(found)[0], conjugated=opposite), done
