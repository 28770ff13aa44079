"""From the arguments of a fit of waves to its problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

import jaxmac as jm
from inverse import tuning
from inverse.checks import choose
from inverse.data.experiment import Experiment
from inverse.data.series import Reduced
from inverse.errors import InputError
from inverse.limits import check_fit_size
from inverse.physics.domain import Domain
from inverse.physics.laws import Isotropic
from inverse.physics.parametrisation import Parametrisation, Said
from inverse.physics.specimen import Shapes, voxel_domain
from inverse.stats.prior import Belief
from inverse.waves.model import Model, Viscoelastic
from inverse.waves.problem import WaveNoise, WaveProblem
from inverse.waves.sampling import Sampling, Scan
from inverse.waves.scheme import scalar_scheme, vector_scheme
from inverse.waves.wave import ROUGH, Wave

_FEWEST_EQUATIONS = 10


def wave_problem(
    experiments: Sequence[Experiment],
    law: Any,
    given: Mapping[str, Any],
    shapes: Shapes,
    belief: Belief,
    settings: dict[str, Any],
    *,
    known: Any,
    bounds: Any,
    start: Mapping[str, Any],
    kind: type[Parametrisation],
    approximation: type,
) -> WaveProblem:
    for name in ("grid", "solid", "cracks"):
        if getattr(shapes, name) is not None:
            raise InputError(
                f"waves are fitted on the data's own lattice; leave {name} out. An outline, holes "
                "or the option crop choose a part"
            )
    frequencies = np.unique([experiment.frequency or 0 for experiment in experiments])
    law, given = _law(law, settings["plane"], given, len(frequencies))
    sampling = Sampling(experiments)
    check_fit_size(sampling.lattice.shape, len(experiments))
    scans = list(map(sampling.scan, experiments))
    domain = _domain(scans, sampling, shapes)
    said = Said(domain, law, given, known)
    waves, mu, opposite = _surveyed(_waves(experiments, scans, sampling, said, domain))
    parametrisation, first = said.parametrised(kind, mu * (3 if "E" in given else 1), bounds, start)
    model = Model(parametrisation, sampling, waves, float(np.exp(np.log(frequencies).mean())))
    prior = belief.prior(domain, parametrisation, first, {}, spare=True)
    settings = settings | {"law": law.name, **said.kinds}
    settings |= {"regulariser": belief.name(parametrisation), "conjugated": bool(opposite)}
    problem = WaveProblem(
        series=list(map(Reduced, experiments)),
        domain=domain,
        forward=model,
        motions={},
        noise=None,
        prior=prior,
        start=first | prior.unknowns(),
        scalable=False,
        assumed_edges=[],
        settings=settings,
        approximation=approximation,
    )
    strain = problem.mean_strain(problem.first_point(problem.start))
    return problem.with_noise(_first_noise(model, experiments, strain), strain)


def _law(
    law: Any, plane: str | None, given: Mapping[str, Any], frequencies: int
) -> tuple[Viscoelastic, dict[str, Any]]:
    """The law, and what holds for each of its parameters."""
    if law != "isotropic":
        raise InputError("waves are fitted with the isotropic law; leave law out")
    if plane == "stress":
        raise InputError('waves are fitted in a slice of a thick body; give plane = "strain"')
    if "density" not in given or isinstance(given["density"], str):
        raise InputError("give the density, such as 1000 for tissue in metres and kilograms")
    if isinstance(given.get("nu"), str) or isinstance(given.get("lam"), str):
        raise InputError("shear waves do not show nu or lam; give a number, such as nu = 0.49")
    if frequencies == 1 and isinstance(given.get("power"), str):
        raise InputError("power needs experiments at two frequencies or more; leave it out")
    if any(given.keys() >= pair for pair in ({"E", "mu"}, {"E", "lam"}, {"nu", "lam"})):
        raise InputError("give mu and nu, mu and lam, or E and nu")
    known = Isotropic.PAIRS[0] | Isotropic.PAIRS[1] | Viscoelastic.OTHERS
    for name in given:
        choose("parameter of a wave fit", name, known)
    defaults = {
        "E" if "E" in given else "mu": "field",
        **({"lam": 0} if "lam" in given else {"nu": 0.5}),
        "loss_factor": "constant",
        "power": "constant" if frequencies > 1 else 0.0,
    }
    said = defaults | dict(given)
    return Viscoelastic(law, {name: known[name] for name in said}, plane, jm.Material), said


def _domain(scans: Sequence[Scan], sampling: Sampling, shapes: Shapes) -> Domain:
    """The cells between measured nodes, within the specimen."""
    seen = np.any([_covered(scan) for scan in scans], axis=0)
    corners = ndimage.minimum_filter(seen, 2, origin=-1)
    return voxel_domain(
        sampling.nodes, corners[*(slice(len(x) - 1) for x in sampling.nodes)], shapes
    )


def _waves(
    experiments: Sequence[Experiment],
    scans: Sequence[Scan],
    sampling: Sampling,
    said: Said,
    domain: Domain,
) -> list[Wave]:
    density, cells = said.known["density"], sampling.padded(domain.solid)
    usual, ndim = np.median(density[domain.solid]), len(domain.nodes)
    density, spacing = sampling.padded(density / usual, "edge"), sampling.lattice.aspect
    waves = []
    for n, (experiment, scan) in enumerate(zip(experiments, scans)):
        assert experiment.frequency is not None
        unit = usual * (2 * np.pi * experiment.frequency * domain.spacing) ** 2
        for components in _groups(scan, ndim):
            values, weights = (x[list(components)] for x in scan)
            lacks = not weights.reshape(len(components), -1).any(axis=1).all()
            if len(components) > 1:
                periodic = vector_scheme(density, spacing, solenoidal=lacks)
            else:
                periodic = scalar_scheme(density, spacing)
            scheme = periodic.within(_covered(Scan(values, weights)), cells)
            size = float(np.sqrt(np.mean(np.abs(values[weights > 0]) ** 2)))
            if len(scheme.rows) < _FEWEST_EQUATIONS:
                raise InputError(
                    f"the body of experiment {n + 1} is too thin for a wave fit, which needs 8 "
                    "points across; fit a thin slab as a slice, and check the outline"
                )
            if not np.ptp(values[weights > 0]):
                raise InputError(f"experiment {n + 1} shows no wave; check its columns")
            about = n, components, experiment.frequency, periodic, scheme
            weights = weights / np.median(weights[weights > 0])
            waves.append(Wave(*about, values / size, weights, size, unit, spacing).screened())
    return waves


def _surveyed(waves: Sequence[Wave]) -> tuple[list[Wave], float, bool]:
    """With the uniform body that explains them best: its G′, and whether they were conjugated."""

    def cost(wave: Wave, mu: complex) -> float:
        found = replace(wave, usual=mu).reconstructed(mu, missed=10 * ROUGH)
        return float(np.log(np.sum(np.abs(found.residual) ** 2)))

    # From a wavelength of three cells, to one of twice the body's length.
    middle = sorted(waves, key=lambda wave: wave.frequency)[(len(waves) - 1) // 2]
    logs = np.arange(np.log(1 / 4), 2 * np.log(max(middle.values.shape) / np.pi) + 1)
    costs = np.array([cost(middle, mu) for mu in np.exp(logs)])
    mu = middle.unit * np.exp(np.average(logs, weights=np.exp(20 * (costs.min() - costs))))
    gains = [np.diff([cost(w, mu / w.unit * (1 + loss)) for loss in (-0.1j, 0.1j)]) for w in waves]
    opposite = bool(np.sum(gains) > 0)
    turned = [wave.conjugated() if opposite else wave for wave in waves]
    usual = [
        replace(
            wave,
            usual=mu / wave.unit * (1 + 0.2j),
            long=np.sqrt(wave.unit / mu) / tuning.LONG_WAVES,
        )
        for wave in turned
    ]
    return usual, mu, opposite


def _first_noise(model: Model, experiments: Sequence[Experiment], strains: np.ndarray) -> WaveNoise:
    """The scatter alone. Or features would pass for errors before any step has tried them."""
    given = [_given_noise(experiments[wave.experiment], wave) for wave in model.waves]
    least = np.maximum(tuning.GRID_ERROR * strains, given)
    found = np.array([wave.scatter() for wave in model.waves])
    return WaveNoise(model, least, found, np.maximum(found, least), found)


def _given_noise(experiment: Experiment, wave: Wave) -> float:
    if experiment.noise is None:
        return 0.0
    weights = experiment.weights[:, wave.components]
    noise = np.nanmax(experiment.noise[list(wave.components)])
    return float(noise / np.sqrt(np.median(weights[weights > 0])) / wave.size)


def _covered(scan: Scan) -> np.ndarray:
    """The nodes that were measured, and the gaps between them."""
    return ndimage.binary_fill_holes(scan.weights.any(axis=0))


def _groups(scan: Scan, ndim: int) -> Iterator[tuple[int, ...]]:
    """The components that share an equation. In a volume, one without the others stands alone."""
    seen = [c for c, weights in enumerate(scan.weights) if weights.any()]
    within = [c for c in seen if c < ndim]
    if len(within) == ndim or (within and ndim == 2):
        yield tuple(range(ndim))
        seen = seen[len(within) :]
    yield from ((c,) for c in seen)
