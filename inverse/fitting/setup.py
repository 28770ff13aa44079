"""From the arguments that describe a specimen to its posterior."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from inverse.checks import choose, positive
from inverse.data.experiment import Experiment
from inverse.data.measurement import Measurement
from inverse.data.series import Reduced, reduce_series
from inverse.data.surface import fittable
from inverse.errors import InputError
from inverse.model.domain import make_domain
from inverse.model.loading import make_model
from inverse.model.parameters import make_moduli
from inverse.model.placement import Placement
from inverse.model.window import make_window
from inverse.objective.observations import Observations
from inverse.objective.posterior import Posterior, make_posterior

Experiments = Experiment | Measurement | Sequence[Experiment | Measurement]


class Setup(NamedTuple):
    posterior: Posterior
    reduced: list[Reduced]  # the experiments, each as one displacement
    settings: dict[str, Any]


def set_up(
    experiments: Experiments,
    placement: Placement,
    given: Mapping[str, Any],
    *,
    law: str,
    plane: str | None,
    thickness: float,
    grid: Any,
    solid: Any,
    regions: Any,
    known: Any,
    bounds: Any,
    regulariser: str,
    weight: float | None,
) -> Setup:
    """`given` holds what was said of each modulus. Nothing is compiled or solved here."""
    finite = law == "neo-hookean"
    listed = _checked(experiments, plane)
    reduced = [reduce_series(experiment, finite) for experiment in listed]
    thickness = positive("thickness", thickness)
    if plane is None and thickness != 1:
        raise InputError("thickness is for 2D specimens; leave it out in 3D")
    choose("regulariser", regulariser, ["tv", "smooth"])
    weight = None if weight is None else positive("weight", weight)

    singles = [series.experiment for series in reduced]
    preloads = {}
    for n, series in enumerate(reduced):
        if series.preload is not None:
            preloads[n] = len(singles)
            singles.append(series.preload)
    domain = make_domain(singles, grid, solid, regions)
    moduli = make_moduli(domain, law, plane, given, known, bounds)
    data = Observations(singles, domain, finite, preloads)
    window = make_window(singles, data.lattice, data.points, data.inside)
    model, stiffness = make_model(
        singles,
        data.points,
        domain,
        moduli,
        thickness,
        data.strains.max(),
        placement,
        window,
        preloads,
    )
    settings = {
        "plane": plane,
        "thickness": thickness,
        "law": law,
        **{modulus.name: modulus.kind for modulus in moduli.members},
        "regulariser": regulariser if moduli.fields else None,
        **listed[0]._axes,
    }
    posterior = make_posterior(domain, data, model, stiffness, regulariser, weight)
    return Setup(posterior, reduced, settings)


def _checked(experiments: Any, plane: str | None) -> list[Experiment]:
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
    return listed
