"""From the arguments of a fit to its `Problem`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import inverse.parts
import jaxmac as jm
from inverse import tuning
from inverse.checks import choose, positive, table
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
from inverse.physics.specimen import make_domain
from inverse.physics.supports import holders_of, make_loading
from inverse.physics.window import make_window
from inverse.readers.masks import placed
from inverse.stats.noise import Noise, make_noise
from inverse.stats.observations import Observations
from inverse.stats.prior import background, built_in_prior, own_prior
from inverse.stats.problem import Problem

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
    cutoff: float = tuning.CUTOFFS[0],
    **named: Any,
) -> Problem:
    """It takes `fit`'s arguments, and solves nothing."""
    placement, listed = make_placement(devices, split), _checked(experiments, plane, thickness)
    choose("regulariser", regulariser, ["tv", "smooth"])
    if prior is not None and (weight is not None or regulariser != "tv"):
        raise InputError("prior replaces the regulariser and its weight; leave those out")
    weight, start = None if weight is None else positive("weight", weight), table("start", start)
    law, given = find_law(law, plane, _given(named, parameters), start)

    series = [reduce_series(experiment, law.finite) for experiment in listed]
    singles, preloads = _singles(series)
    frame, shapes = listed[0]._axes.get("frame"), (grid, solid, regions, outline, holes, cracks)
    domain, singles = lay_out(singles, frame, *shapes)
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
    kind, scale = part(parts, Parametrisation), scale or 1.0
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
    fixed, smooth = background(first, parametrisation.constants, motions), regulariser == "smooth"
    if prior is None:
        assumed = built_in_prior(fixed, domain, parametrisation, smooth, noise.spare, weight)
    else:
        assumed, regulariser = own_prior(fixed, prior, parametrisation, first), "the user's own"
    settings = {"plane": plane, "thickness": float(thickness), "law": law.name, **said.kinds}
    settings |= {"regulariser": regulariser if parametrisation.fields else None} | listed[0]._axes
    return Problem(
        series=[each._replace(experiment=single) for each, single in zip(series, singles)],
        domain=domain,
        forward=forward,
        motions=motions,
        noise=noise,
        prior=assumed,
        start=first | assumed.unknowns(),
        scalable=not (shear or loading.pushes),
        assumed_edges=_assumed_edges(listed, grid, solid, outline),
        settings=settings,
        approximation=part(parts, inverse.parts.Laplace),
    ).with_noise(noise, data.strains)


def _singles(series: list[Reduced]) -> tuple[list[Experiment], dict[int, int]]:
    """Each as one displacement, then the preloads; and by an increment's index, its preload's."""
    later = {n: each.preload for n, each in enumerate(series) if each.preload is not None}
    singles = [*(each.experiment for each in series), *later.values()]
    return singles, {n: len(series) + k for k, n in enumerate(later)}


def lay_out(
    experiments: list[Experiment],
    frame: str | None,
    grid: Any = None,
    solid: Any = None,
    regions: Any = None,
    outline: Any = None,
    holes: Any = None,
    cracks: Any = None,
) -> tuple[Domain, list[Experiment]]:
    """The domain, and the experiments as they apply to it."""
    points = max((experiment.points for experiment in experiments), key=len)
    outline = placed("the outline", outline, points, frame)
    if isinstance(holes, list | tuple):
        holes = [placed(f"hole {n}", hole, points, frame) for n, hole in enumerate(holes, 1)]
    domain = make_domain(experiments, grid, solid, regions, outline, holes, cracks)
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


def _assumed_edges(experiments: list[Experiment], grid: Any, solid: Any, outline: Any) -> list[str]:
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
    dimensions = {experiment.points.shape[1] for experiment in listed}
    if len(dimensions) > 1:
        raise InputError("the experiments must all be 2D or all be 3D")
    if dimensions == {3} and plane is not None:
        raise InputError("the data are 3D, so leave plane out")
    if dimensions == {2} and plane is None:
        raise InputError('the data are 2D: give plane = "stress" (a thin sheet) or "strain"')
    if plane is not None:
        choose("plane", plane, ["stress", "strain"])
    if positive("thickness", thickness) != 1 and plane is None:
        raise InputError("thickness is for 2D specimens; leave it out in 3D")
    return listed
