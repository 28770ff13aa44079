"""From measured displacement to moduli."""

import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from tqdm import tqdm

from inverse.assessment.outcome import make_result
from inverse.assessment.uncertainty import Uncertainty, estimate_uncertainty, unknown_uncertainty
from inverse.checks import choose, positive
from inverse.errors import InputError
from inverse.experiment import Experiment
from inverse.measurement import Measurement
from inverse.model.domain import make_domain
from inverse.model.loading import make_model
from inverse.model.parameters import make_moduli
from inverse.model.placement import make_placement
from inverse.objective.data import Data
from inverse.objective.problem import Problem
from inverse.result import Result
from inverse.search.newton import newton_step
from inverse.search.optimisers import optax_round
from inverse.search.stages import State, Step, advance, first_state, last_objective, stages
from inverse.surface import fittable

_MAX_ITERATIONS = 60
_USUAL_EXTRA_STEPS = 8
_INTERRUPTED = "interrupted by the user"


def fit(
    experiments: Experiment | Measurement | Sequence[Experiment | Measurement],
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
    optimiser: optax.GradientTransformation | None = None,
    max_iterations: int | None = None,
    progress: bool = True,
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None = None,
    resume: Mapping[str, np.ndarray] | None = None,
    devices: Any = None,
    split: str = "space",
) -> Result:
    """Find the moduli under which the model reproduces the measured displacement.

    Args:
        experiments: one load case, or several on the same specimen. What `read` returns stands
            for an experiment whose sides are all "measured".
        plane: "stress" or "strain" in 2D; None in 3D.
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
        regulariser: "tv" (total variation) keeps edges; "smooth" suits gradual changes.
        weight: of the regulariser; chosen from the data if not given.
        optimiser: any optax optimiser, in place of the default.
        max_iterations: the most steps to take; with an optax optimiser each is 40 of its own.
        progress: whether to show a progress bar.
        checkpoint: called after each step with the fit's state, a flat dict of arrays.
        resume: such a state, to go on from.
        devices: JAX devices, or how many, to spread the fit over.
        split: what is divided between the devices: "space" or "experiments".

    Returns:
        The moduli, their uncertainty and any warnings. Ctrl-C returns the best fit so far, with
        NaN for its uncertainty.

    Raises:
        InputError: the data or an option is wrong.
        FitError: no answer could be computed.
    """
    started = time.perf_counter()
    experiments = _checked(experiments, plane)
    thickness = positive("thickness", thickness)
    if plane is None and thickness != 1:
        raise InputError("thickness is for 2D specimens; leave it out in 3D")
    choose("regulariser", regulariser, ["tv", "smooth"])
    placement = make_placement(devices, split)
    weight = None if weight is None else positive("weight", weight)
    limit = _MAX_ITERATIONS if max_iterations is None else max_iterations
    if isinstance(limit, bool) or not isinstance(limit, numbers.Integral) or limit < 1:
        raise InputError(f"max_iterations must be a whole number above 0, not {limit!r:.40}")
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise InputError("optimiser must be an optax optimiser, such as optax.lbfgs()")
    step = newton_step if optimiser is None else partial(optax_round, optimiser)

    with jax.enable_x64(True):
        domain = make_domain(experiments, grid, solid, regions)
        given = {"E": E, "nu": nu, "lam": lam, "mu": mu}
        moduli = make_moduli(domain, plane, given, known, bounds)
        data = Data(experiments, domain)
        model, stiffness = make_model(
            experiments, data.points, domain, moduli, thickness, data.strain, placement
        )
        problem = Problem(domain, data, model, stiffness, regulariser, weight)
        state = _search(problem, step, limit, progress, checkpoint, resume)
        state, uncertainty = _assess(problem, state)
        settings = {
            "plane": plane,
            "thickness": thickness,
            **{m.name: m.kind for m in (moduli.stiffness, moduli.partner)},
            "regulariser": regulariser if moduli.fields else None,
            "optimiser": "Gauss-Newton" if optimiser is None else "optax",
            "max_iterations": int(limit),
        }
        return make_result(problem, experiments, state, uncertainty, settings, started)


def _assess(problem: Problem, state: State) -> tuple[State, Uncertainty]:
    if state.stop_reason != _INTERRUPTED:
        with suppress(KeyboardInterrupt):
            local = problem.linearise(last_objective(problem, state)[0], state.point)
            return state, estimate_uncertainty(problem, local)
    return replace(state, converged=False, stop_reason=_INTERRUPTED), unknown_uncertainty(problem)


def _checked(experiments: Any, plane: str | None) -> list[Experiment]:
    listed = list(experiments) if isinstance(experiments, Sequence) else [experiments]
    for n, given in enumerate(listed):
        if isinstance(given, Measurement):
            flat = fittable(given, 3 if plane is None else 2)
            listed[n] = Experiment(flat.points, flat.displacement, weights=flat.weights)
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


def _search(
    problem: Problem,
    step: Step,
    limit: int,
    progress: bool,
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None,
    resume: Mapping[str, np.ndarray] | None,
) -> State:
    expected = len(stages(problem)) + _USUAL_EXTRA_STEPS
    hidden = not progress or jax.process_index() > 0
    with tqdm(total=min(expected, limit), desc="fit", unit="step", disable=hidden) as bar:
        state = first_state(problem, resume)
        bar.update(state.iterations)
        with suppress(KeyboardInterrupt):
            while state.stop_reason is None and state.iterations < limit:
                state = advance(problem, state, step)
                if checkpoint is not None:
                    checkpoint(state.checkpoint())
                bar.total = max(bar.total, state.iterations + 1)
                if state.stop_reason:
                    bar.total = state.iterations
                bar.set_postfix_str(f"misfit {state.history[-1]:.3g}", refresh=False)
                bar.update(state.iterations - bar.n)
            reason = state.stop_reason or f"reached the limit of {limit} iterations"
            return replace(state, stop_reason=reason)
    if checkpoint is not None:
        checkpoint(state.checkpoint())
    return replace(state, converged=False, stop_reason=_INTERRUPTED)
