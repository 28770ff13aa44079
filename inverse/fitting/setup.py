"""From the arguments of a fit to its `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import inverse.parts
import jaxmac as jm
from inverse.assessment.outcome import review
from inverse.data.experiment import Experiment
from inverse.data.finite import is_even, needs_finite_strain
from inverse.data.measurement import Measurement
from inverse.data.series import Reduced, reduce_series
from inverse.data.surface import fittable
from inverse.description import Description
from inverse.errors import InputError
from inverse.physics.catalogue import Given, find_law
from inverse.physics.forward import Forward
from inverse.physics.loading import Loading
from inverse.physics.parametrisation import Parametrisation, Said
from inverse.physics.placement import make_placement
from inverse.physics.slices import sliced
from inverse.physics.specimen import make_domain
from inverse.physics.supports import holding_of, make_loading
from inverse.physics.window import make_window, with_exported_window
from inverse.readers.masks import placed
from inverse.readers.names import PIXELS
from inverse.stats.noise import Noise, make_noise
from inverse.stats.observations import Observations
from inverse.stats.prior import make_prior, name_of_prior
from inverse.stats.problem import Problem
from inverse.waves.setup import wave_problem

_MOST_STATES = 8  # of a series; each costs as much as an experiment
_CELLS = 6000  # that those states share; an even strain needs far fewer

Experiments = Experiment | Measurement | Sequence[Experiment | Measurement]


def set_up(experiments: list[Experiment], description: Description, joint: bool = False) -> Problem:
    """Of `checked` experiments, alone or for a `joint` fit. It solves nothing."""
    description = with_masks(description, experiments)
    plane, start = description.plane, description.start
    law = "isotropic" if description.law is None else description.law
    given, (thickness, exceptions) = {**description.parameters}, description.thicknesses()
    settings = {"plane": plane, "thickness": description.thickness if exceptions else thickness}
    settings |= experiments[0]._axes
    if experiments[0].frequency:
        return wave_problem(experiments, description, settings)
    if isinstance(law, list | tuple):
        raise InputError("only the fit of one specimen can rank a list of laws; give one law")
    if isinstance(law, str) and (others := given.keys() & {"loss_factor", "power", "density"}):
        raise InputError(f"{min(others)} is for waves; give each experiment its frequency")
    law, given = find_law(law, "strain" if plane == "slice" else plane, given, start)
    if plane == "slice":
        both = all(np.isfinite(e.displacement).reshape(-1, 2).any(0).all() for e in experiments)
        law, given = sliced(law, given, both)
    if exceptions and not any(parameter.stiffness for parameter in law.parameters.values()):
        raise InputError("a thickness that varies needs an energy whose moduli are all parameters")

    # A state for each constant that shapes the curve, one for the load cell's zero, and a check.
    fitted = {name for name, said in given.items() if isinstance(said, str)} - {*law.nuisance}
    shaping = sum(not law.parameters[name].volumetric for name in fitted)
    states = 1 if law.linear else min(shaping + 2, _MOST_STATES)
    series = [reduce_series(with_exported_window(e), states, law.finite) for e in experiments]
    if description.law is None and any(map(needs_finite_strain, experiments, series)):
        problem = set_up(experiments, replace(description, law="neo-hookean"), joint)
        return replace(problem, settings=problem.settings | {"law_from_data": True})
    singles, preloads = _singles(series)
    most = np.inf if law.linear and not joint else _affordable(series, description, given)
    domain = make_domain(singles, replace(description, parameters=given), most)
    holdings = [holding_of(experiment, n, domain) for n, experiment in enumerate(singles)]
    said = Said(domain, law, given, description.known)
    data = Observations(singles, domain, law.finite, preloads, holdings)
    strain = float(data.strains.max())
    about = holdings, data.measured, domain, thickness, strain, preloads
    loading, motions = make_loading(description.part(Loading), *about)
    placement = make_placement(description.devices, description.split, domain.solid.shape)
    placement.check_split(len(singles), len(loading.batches))

    # A known resistance to a change of volume is the last resort: in tissue it says nothing of mu.
    shear = said.stiffness(volumetric=False)
    scale = shear or loading.stress() / strain or said.stiffness(volumetric=True)
    relative = not (scale or loading.pushes) and any(p.stiffness for p in law.parameters.values())
    scale = scale or 1.0
    kind = description.part(Parametrisation)
    parametrisation, first = said.parametrised(kind, scale, description.bounds, start, strain)
    scatter = loading.forces * [singles[each.experiment]._scatter for each in loading.readings]
    shape = {"solid": domain.solid} if domain.fraction is None else {"fraction": domain.fraction}
    mapped = bool(parametrisation.fields)  # only a map has detail that a window would blur
    forward = description.part(Forward)(
        grid=jax.device_get(jm.Grid(*domain.nodes)),
        shape={} if (domain.filled == 1).all() else shape,
        parametrisation=parametrisation,
        loading=loading,
        placement=placement,
        points=data.points,
        window=make_window(singles, data.lattice, data.points, data.inside, mapped),
        thickness=np.array(thickness),
        force_tolerances=np.hypot(loading.tolerances(scale), scatter),
        relative=domain.solid / domain.solid.sum() if relative else None,
        scalable=not (shear or loading.pushes),
    )

    first |= {name: np.zeros(motion.sites.shape[:-1]) for name, motion in motions.items()}
    noise = make_noise(description.part(Noise), data, len(parametrisation.fields))
    prior = make_prior(description, domain, parametrisation, first, motions, noise.spare)
    settings |= {"law": law.name, **said.reported}
    settings["regulariser"] = name_of_prior(description, parametrisation)
    if np.any(domain.assumed) and any(e._forces() for e in experiments):
        settings["assumed_edges"] = True
    mean = thickness * np.average(domain.thickness * domain.solid, weights=domain.solid)
    errors = [description.thickness_std / mean, max(e._force_error for e in experiments)]
    errors.append(max(each.error for each in series))
    if any(errors) and (loading.forces.any() or loading.pushes):
        settings["scale_std"] = float(np.linalg.norm(errors))
    return Problem(
        series=[each._replace(experiment=single) for each, single in zip(series, singles)],
        domain=domain,
        forward=forward,
        motions=motions,
        noise=noise,
        prior=prior,
        start=first | prior.unknowns(),
        settings=settings,
        approximation=description.part(inverse.parts.Laplace),
        review=review,
    ).with_noise(noise)


def _singles(series: list[Reduced]) -> tuple[list[Experiment], dict[int, int]]:
    """Each one's last state, then all others; and by an increment's index, its preload's."""
    singles, preloads = [each.experiment for each in series], dict[int, int]()
    for n, each in enumerate(series):
        if each.lower:
            later = range(len(singles) + 1, len(singles) + len(each.lower))
            preloads |= dict.fromkeys([*later, n], len(singles))
            singles += each.lower
    return singles, preloads


def _affordable(series: list[Reduced], description: Description, given: Given) -> float:
    """How many cells a default grid may have, in a fit whose solves are dear or many."""
    if description.solid is not None or description.regions is not None:
        return np.inf
    uniform = all(np.isscalar(said) and str(said) != "field" for said in given.values())
    if uniform and not description.holes and all(is_even(each.experiment) for each in series):
        return _CELLS / 40
    states, points = zip(*((len(each.levels), len(each.experiment.points)) for each in series))
    return max(_CELLS / max(states), 0 if uniform else max(points)) if max(states) > 1 else np.inf


def with_masks(description: Description, experiments: list[Experiment]) -> Description:
    """With any mask in the outline, the holes or the regions placed on the data."""
    points, holes = max((e.points for e in experiments), key=len), description.holes
    place = partial(placed, points=points, axes=experiments[0]._axes)
    if isinstance(holes, list | tuple):
        holes = [place(f"hole {n}", hole) for n, hole in enumerate(holes, 1)]
    if isinstance(regions := description.regions, Mapping):  # an array there is one of cells
        own = lambda name, x: x if isinstance(x, np.ndarray) else place(f"region {name!r}", x)
        regions = {name: own(name, shape) for name, shape in regions.items()}
    outline = place("the outline", description.outline)
    return replace(description, outline=outline, holes=holes, regions=regions)


def checked(experiments: Any, description: Description) -> list[Experiment]:
    """As a list, if they suit the description."""
    plane, parts = description.plane, description.parts
    bases = tuple(getattr(inverse.parts, name) for name in inverse.parts.__all__)
    if not isinstance(parts, list | tuple) or not all(
        isinstance(kind, type) and issubclass(kind, bases) for kind in parts
    ):
        raise InputError("parts must be a list of classes that derive from those in inverse.parts")
    listed = list(experiments) if isinstance(experiments, Sequence) else [experiments]
    for n, given in enumerate(listed):
        if isinstance(given, Measurement):
            listed[n] = Experiment.of(fittable(given, 3 if plane is None else 2))
    if not listed or not all(isinstance(experiment, Experiment) for experiment in listed):
        raise InputError("fit takes an Experiment or a Measurement, or a list of them")
    if len({experiment.frequency is None for experiment in listed}) > 1:
        raise InputError("the experiments must all be static, or all be waves with a frequency")
    dimensions = {experiment.points.shape[1] for experiment in listed}
    if len(dimensions) > 1:
        raise InputError("the experiments must all be 2D or all be 3D")
    if dimensions == {3} and plane is not None:
        raise InputError("the data are 3D, so leave plane out")
    if dimensions == {2} and plane is None:
        raise InputError(
            'the data are 2D: give plane = "stress" (a thin sheet), "strain" or "slice"'
        )
    for axes in (experiment._axes for experiment in listed if experiment._forces()):
        unit = axes.get("length_unit") or ("the data's unit" if "modulus_unit" in axes else None)
        if unit in PIXELS:
            raise InputError(
                f"the lengths are in {unit}s, so a force cannot give moduli in Pa or MPa. Read the "
                f'data with scale (mm per {unit}) and unit = "mm", or leave the forces out'
            )
        if unit and plane and description.thickness is None:
            raise InputError(
                f"a force needs the specimen's thickness: give thickness, in {unit}. If the force "
                "is already per unit of thickness, give thickness = 1"
            )
    return listed
