"""From measured displacement to moduli."""

import numbers
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from inverse.assessment.outcome import make_result, review
from inverse.assessment.uncertainty import Uncertainty, estimate_uncertainty, unknown_uncertainty
from inverse.data.experiment import Experiment
from inverse.errors import FitError, InputError
from inverse.fitting.progress import Progress
from inverse.fitting.setup import Experiments, part, set_up
from inverse.infer import minimise
from inverse.infer.newton import Minimiser
from inverse.infer.state import State
from inverse.result import Result
from inverse.waves.review import review_waves

if TYPE_CHECKING:
    import optax

_INTERRUPTED = "interrupted by the user"


def fit(
    experiments: Experiments,
    *,
    plane: str | None = None,
    thickness: float = 1.0,
    grid: Any = None,
    solid: Any = None,
    E: Any = None,
    nu: Any = None,
    lam: Any = None,
    mu: Any = None,
    regions: Any = None,
    known: Mapping[str, Mapping[str, float]] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    regulariser: str = "tv",
    weight: float | None = None,
    optimiser: "optax.GradientTransformation | str | None" = None,
    max_iterations: int | None = None,
    progress: bool = True,
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None = None,
    resume: Mapping[str, np.ndarray] | None = None,
    devices: Any = None,
    split: str = "space",
    law: str | Callable[..., Any] = "isotropic",
    E1: Any = None,
    E2: Any = None,
    G12: Any = None,
    nu12: Any = None,
    angle: Any = None,
    parameters: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    prior: Callable[[dict[str, Any]], Any] | None = None,
    parts: Sequence[type] = (),
    outline: Any = None,
    holes: Sequence[Any] | None = None,
    cracks: Sequence[Any] | None = None,
    by_stage: bool = False,
    thickness_std: float = 0.0,
    **named: Any,
) -> Result:
    """Find the moduli under which the model reproduces the measured displacement.

    Args:
        experiments: one load case, or several on the same specimen. What `read` returns stands
            for an experiment whose sides are all "measured".
        plane: in 2D, "stress" for a thin sheet, "strain" for a long body, or "slice" for a section
            through any other, as in ultrasound. None in 3D.
        thickness: of a 2D specimen; relates forces to tractions.
        grid: a `jaxmac.Grid`, or a dict with any of `x`, `y`, `z` ([low, high]), `cells` (a
            count per axis) and `holes` (a list of shapes). By default the data's bounding box,
            at the data's spacing.
        solid: a shape outside which there is empty space, or "data" for where points were measured.
        E, nu, lam, mu: one pair, E and nu or lam and mu. Each is "field" (a value per cell),
            "constant" (one for the body), "regions" (one per region), or known: a number, an
            array per cell or a function of the coordinates. E and mu default to "field".
        regions: shapes by name, or an integer label per cell. Later shapes cover earlier ones,
            and cells in none form the region "background". A shape is {"centre", "radius"}, a
            box such as {"x": [0, 1]}, a boolean per cell, or a function of the coordinates.
        known: moduli that are known in a region, such as {"gel": {"E": 5e3}}.
        bounds: limits of what is fitted, such as {"E": [1e3, 1e5]}.
        regulariser: "tv" allows both edges and gradual changes; "smooth" allows no edges.
        weight: of the regulariser; chosen from the data if not given.
        optimiser: any optax optimiser, "adam" or "lbfgs". It descends from a uniform body on the
            gradient through `jaxmac.solve`, in place of Gauss-Newton steps.
        max_iterations: the most steps to take; with an optax optimiser each is 120 of its own.
        progress: whether to show a progress bar.
        checkpoint: called after each step with the fit's state, a flat dict of arrays.
        resume: such a state, to go on from.
        devices: JAX devices, or how many, to spread the fit over.
        split: what is divided between the devices: "space" or "experiments".
        law: "isotropic"; "neo-hookean", for large strain, with the same moduli at small strain;
            "orthotropic", for a sheet in plane stress; "mooney-rivlin" (C10, C01, K), "yeoh" (C10,
            C20, C30, K) or "ogden" (mu, alpha, K); or your own `energy(F, p)`, per unloaded volume
            at one point, where F has shape (3, 3) and p holds the parameters by name.
        E1, E2, G12, nu12, angle: an orthotropic sheet's moduli, each given as E is; by default
            "constant". `angle` must be given: axis 1 lies that many degrees from x towards y.
        parameters: those of any law by name, each given as E is. They may also be passed as
            keywords, such as C10="field". A rubber's are "constant" by default; K must be given,
            and may be inf.
        start: values to start from, by name. A parameter of your own energy starts at 1 by default.
            One that starts positive stays so, unless `bounds` reach below zero.
        prior: in place of the regulariser, a function from the parameters' fields, by name, to
            residuals. The cost gains half their sum of squares.
        parts: classes derived from those in `inverse.parts`, which take their places.
        outline: the specimen's edge, which is free but for the experiments' contacts: a polygon
            [[x, y], ...], a shape, a mask or its file, or {"data": True, "margin": 0.5}. It may
            reach beyond the data. Without it, and without `grid`, `solid` and sides, the body is
            where the data are, and its whole rim moves as measured.
        holes: shapes, polygons or masks, with free edges.
        cracks: polylines [[x, y], ...] with free faces. In 3D they run along z, or are flat
            polygons [[x, y, z], ...].
        thickness_std: the thickness's standard deviation, for the error bars.
        loss_factor, density, power: of waves. The first is G″ / G′, given as E is, and "constant"
            by default. The density is known. With several frequencies, the moduli grow as a power
            of it, "constant" by default, and hold at the frequencies' geometric mean. Waves take
            mu and nu together, and nu defaults to 0.5.
        by_stage: whether to fit each stage of a series alone too. Their constants are in
            `result.settings["by_stage"]`, where the onset of yield or slip shows.

    Returns:
        The moduli, their uncertainty and any warnings. Ctrl-C returns the best fit so far, with
        NaN for its uncertainty.

    Raises:
        InputError: the data or an option is wrong.
        FitError: no answer could be computed.
    """
    arguments = dict(locals())
    started = time.perf_counter()
    limit = minimise.MOST_STEPS if max_iterations is None else max_iterations
    if isinstance(limit, bool) or not isinstance(limit, numbers.Integral) or limit < 1:
        raise InputError(f"max_iterations must be a whole number above 0, not {limit!r:.40}")
    for name in (
        "optimiser",
        "max_iterations",
        "progress",
        "checkpoint",
        "resume",
        "by_stage",
        "named",
    ):
        del arguments[name]

    # Idle threads of NumPy's would spin, and take the cores from XLA's.
    with jax.enable_x64(True), threadpool_limits(1):
        minimiser = _minimiser(optimiser, parts)
        problem = set_up(**arguments, **named)
        if by_stage and not (problem.forward.parametrisation.constants and _series(experiments)):
            raise InputError('by_stage needs a load series, and a modulus that is "constant"')
        if optimiser is not None and not problem.static:
            raise InputError("waves are fitted by Gauss-Newton steps; leave optimiser out")
        with Progress(hidden=not progress or jax.process_index() > 0) as bar:
            problem = replace(problem, on_solve=bar.count_solve)
            state = minimise.first_state(problem, minimiser, resume)
            state = _follow(state, minimiser, limit, bar, checkpoint or (lambda _: None))
            bar.before_error_bars()
            state, uncertainty = _assess(state)
            bar.finish(state)
        settings = {"optimiser": minimiser.name, "max_iterations": int(limit)}
        reviewer = review if problem.static else review_waves
        result = make_result(state, uncertainty, settings, started, reviewer)
    if by_stage and result.stop_reason != _INTERRUPTED:
        result.settings["by_stage"] = rows = list[dict[str, Any]]()
        with suppress(KeyboardInterrupt):
            rows.extend(_stages(arguments | named | {"progress": False}))
    return result


def _series(experiments: Any) -> dict[int, Experiment]:
    listed = experiments if isinstance(experiments, Sequence) else [experiments]
    return {n: e for n, e in enumerate(listed) if e.displacement.ndim == 3}


def _stages(arguments: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A stage that cannot be fitted alone, such as the unloaded one, has no row."""
    options = {name: value for name, value in arguments.items() if name != "experiments"}
    for n, series in _series(arguments["experiments"]).items():
        for index in range(len(series.displacement)):
            with suppress(InputError, FitError):
                found = fit(series._stage(index), **options).constants
                constants = {name: list(constant) for name, constant in found.items()}
                yield {"experiment": n, "stage": index + 1, "constants": constants}


def _minimiser(optimiser: Any, parts: Sequence[type]) -> Minimiser:
    if optimiser is None:
        return part(parts, Minimiser)()
    if part(parts, Minimiser) is not Minimiser:
        raise InputError("give an optimiser, or a Minimiser among the parts, but not both")
    from inverse.infer.descent import Descent  # optax takes half a second to import

    return Descent(optimiser)


def _follow(state: State, minimiser: Minimiser, limit: int, bar: Progress, keep: Callable) -> State:
    """Take steps until they end, reach the limit or are interrupted."""
    with suppress(KeyboardInterrupt):
        while state.stop_reason is None and state.iterations < limit:
            bar.before_step(state)
            state = minimise.advance(state, minimiser)
            keep(state.checkpoint())
        reason = state.stop_reason or f"reached the limit of {limit} iterations"
        return replace(state, stop_reason=reason)
    keep(state.checkpoint())
    return replace(state, converged=False, stop_reason=_INTERRUPTED)


def _assess(state: State) -> tuple[State, Uncertainty]:
    if state.stop_reason != _INTERRUPTED:
        with suppress(KeyboardInterrupt):
            return state, estimate_uncertainty(state)
    return replace(state, converged=False, stop_reason=_INTERRUPTED), unknown_uncertainty(state)
