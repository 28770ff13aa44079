"""From the arguments of a fit to its `Problem`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import inverse.parts
import jaxmac as jm
from inverse import tuning
from inverse.checks import PLANES, choose, deviation, positive, table
from inverse.data.experiment import Experiment
from inverse.data.measurement import Measurement
from inverse.data.series import Reduced, reduce_series
from inverse.data.surface import fittable
from inverse.errors import InputError
from inverse.physics.catalogue import find_law
from inverse.physics.domain import Domain
from inverse.physics.edge import MEASURED
from inverse.physics.forward import Forward
from inverse.physics.loading import Loading
from inverse.physics.parametrisation import Parametrisation, Said
from inverse.physics.placement import make_placement
from inverse.physics.slices import sliced
from inverse.physics.specimen import Shapes, make_domain
from inverse.physics.supports import holders_of, make_loading
from inverse.physics.window import make_window
from inverse.readers.masks import placed
from inverse.stats.noise import Noise, make_noise
from inverse.stats.observations import Observations
from inverse.stats.prior import Belief
from inverse.stats.problem import Problem
from inverse.waves.model import Viscoelastic
from inverse.waves.setup import wave_problem

Experiments = Experiment | Measurement | Sequence[Experiment | Measurement]


def set_up(
    experiments: Experiments,
    *,
    plane: str | None = None,
    thickness: float = 1.0,
    grid: Any = None,
    solid: Any = None,
    regions: Any = None,
    known: Any = None,
    bounds: Any = None,
    regulariser: str = "tv",
    weight: float | None = None,
    devices: Any = None,
    split: str = "space",
    law: Any = "isotropic",
    parameters: Any = None,
    start: Any = None,
    prior: Any = None,
    parts: Any = (),
    outline: Any = None,
    holes: Any = None,
    cracks: Any = None,
    thickness_std: float = 0.0,
    cutoff: float = tuning.CUTOFFS[0],
    **named: Any,
) -> Problem:
    """It takes `fit`'s arguments, and solves nothing."""
    placement, listed = make_placement(devices, split), _checked(experiments, plane, thickness)
    choose("regulariser", regulariser, ["tv", "smooth"])
    if prior is not None and (weight is not None or regulariser != "tv"):
        raise InputError("prior replaces the regulariser and its weight; leave those out")
    weight, start = None if weight is None else positive("weight", weight), table("start", start)
    given, belief = _given(named, parameters), Belief(prior, regulariser, weight)
    settings = {"plane": plane, "thickness": float(thickness)} | listed[0]._axes
    shapes = with_masks(Shapes(grid, solid, regions, outline, holes, cracks), listed)
    kind, approximation = part(parts, Parametrisation), part(parts, inverse.parts.Laplace)
    if listed[0].frequency:
        if placement.devices:
            raise InputError("waves are fitted on one device; leave devices out")
        if unused := [base for base in (Forward, Loading, Noise) if part(parts, base) is not base]:
            raise InputError(f"a fit of waves has no {unused[0].__name__}; leave it out of parts")
        return wave_problem(
            *(listed, law, given, shapes, belief, settings),
            known=known,
            bounds=bounds,
            start=start,
            kind=kind,
            approximation=approximation,
        )
    if isinstance(law, str) and (others := given.keys() & Viscoelastic.OTHERS.keys()):
        raise InputError(f"{min(others)} is for waves; give each experiment its frequency")
    law, given = find_law(law, "strain" if plane == "slice" else plane, given, start)
    if plane == "slice":
        both = all(np.isfinite(e.displacement).reshape(-1, 2).any(axis=0).all() for e in listed)
        law, given = sliced(law, given, both)

    series = [reduce_series(experiment, law.finite) for experiment in listed]
    singles, preloads = _singles(series)
    domain, singles = lay_out(singles, shapes)
    holders = [holders_of(experiment, n, domain) for n, experiment in enumerate(singles)]
    rims = [domain.edge.points[held == MEASURED] if domain.edge else held for held in holders]
    said = Said(domain, law, given, known)
    data = Observations(singles, domain, law.finite, preloads, rims)
    about = singles, holders, domain, thickness, data.strains.max(), preloads
    loading, motions = make_loading(part(parts, Loading), *about)
    placement.check_split(len(singles), len(loading.batches))

    # A known resistance to a change of volume is the last resort: in tissue it says nothing of mu.
    shear = said.stiffness(volumetric=False)
    scale = shear or loading.stress() / float(loading.strain) or said.stiffness(volumetric=True)
    relative = not (scale or loading.pushes) and any(p.stiffness for p in law.parameters.values())
    scale = scale or 1.0
    parametrisation, first = said.parametrised(kind, scale, bounds, start)
    shape = {"solid": domain.solid} if domain.fraction is None else {"fraction": domain.fraction}
    forward = part(parts, Forward)(
        grid=jax.device_get(jm.Grid(*domain.nodes)),
        shape={} if (domain.filled == 1).all() else shape,
        parametrisation=parametrisation,
        loading=loading,
        placement=placement,
        points=data.points,
        window=make_window(singles, data.lattice, data.points, data.inside),
        force_tolerances=loading.tolerances(scale),
        relative=domain.solid / domain.solid.sum() if relative else None,
    )

    first |= {name: np.zeros(motion.sites.shape[:-1]) for name, motion in motions.items()}
    noise = make_noise(part(parts, Noise), data, len(parametrisation.fields), cutoff)
    assumed = belief.prior(domain, parametrisation, first, motions, noise.spare)
    settings |= {"law": law.name, **said.reported, "regulariser": belief.name(parametrisation)}
    errors = (
        deviation("thickness_std", thickness_std) / thickness,
        max(e._force_error for e in listed),
    )
    if any(errors) and (loading.forces.any() or loading.pushes):
        settings["scale_std"] = float(np.hypot(*errors))
    return Problem(
        series=[each._replace(experiment=single) for each, single in zip(series, singles)],
        domain=domain,
        forward=forward,
        motions=motions,
        noise=noise,
        prior=assumed,
        start=first | assumed.unknowns(),
        scalable=not (shear or loading.pushes),
        assumed_edges=_assumed_edges(listed, shapes),
        settings=settings,
        approximation=approximation,
    ).with_noise(noise, data.strains)


def _singles(series: list[Reduced]) -> tuple[list[Experiment], dict[int, int]]:
    """Each as one displacement, then the preloads; and by an increment's index, its preload's."""
    later = {n: each.preload for n, each in enumerate(series) if each.preload is not None}
    singles = [*(each.experiment for each in series), *later.values()]
    return singles, {n: len(series) + k for k, n in enumerate(later)}


def with_masks(shapes: Shapes, experiments: list[Experiment]) -> Shapes:
    """With any mask in the outline or the holes placed on the data."""
    points, holes = max((e.points for e in experiments), key=len), shapes.holes
    frame = experiments[0]._axes.get("frame")
    if isinstance(holes, list | tuple):
        holes = [placed(f"hole {n}", hole, points, frame) for n, hole in enumerate(holes, 1)]
    return shapes._replace(
        outline=placed("the outline", shapes.outline, points, frame), holes=holes
    )


def lay_out(experiments: list[Experiment], shapes: Shapes) -> tuple[Domain, list[Experiment]]:
    """The domain, and the experiments as they apply to it."""
    domain = make_domain(experiments, shapes)
    return domain, [e._without_box() if domain.edge else e for e in experiments]


def part(parts: Any, base: type) -> Any:
    """The user's class that derives from a built-in one, or else that."""
    bases = tuple(getattr(inverse.parts, name) for name in inverse.parts.__all__)
    if not isinstance(parts, list | tuple) or not all(
        isinstance(kind, type) and issubclass(kind, bases) for kind in parts
    ):
        raise InputError("parts must be a list of classes that derive from those in inverse.parts")
    own = [kind for kind in parts if issubclass(kind, base)]
    if len(own) > 1:
        raise InputError(f"parts has {len(own)} classes for the {base.__name__}; keep one")
    return own[0] if own else base


def _assumed_edges(experiments: list[Experiment], shapes: Shapes) -> list[str]:
    grid, solid, outline = shapes.grid, shapes.solid, shapes.outline
    if isinstance(solid, str):
        return ['the rim of solid = "data"']
    if isinstance(grid, jm.Grid) or solid is not None or outline is not None:
        return []
    free = {side for e in experiments for side, said in e.boundary.items() if said in ("free", {})}
    return sorted(side for side in free if side[0] not in (grid or {}))


def _given(named: Mapping[str, Any], parameters: Any) -> dict[str, Any]:
    named = {name: value for name, value in named.items() if value is not None}
    if twice := named.keys() & table("parameters", parameters):
        raise InputError(f"{min(twice)} is given both alone and in parameters; keep one")
    return named | dict(parameters or {})


def _checked(experiments: Any, plane: str | None, thickness: float) -> list[Experiment]:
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
    if plane is not None:
        choose("plane", plane, PLANES)
    if positive("thickness", thickness) != 1 and plane is None:
        raise InputError("thickness is for 2D specimens; leave it out in 3D")
    return listed
