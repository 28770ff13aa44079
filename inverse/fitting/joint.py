"""Several specimens that share their constants, each with its own shape, grid and errors.

Each is first fitted alone, which places its boundary and finds its noise. Then come Gauss–Newton
steps on the shared constants. For those, each specimen gives the slope and the curvature of its
cost, with its boundary free to follow.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from inverse import tuning
from inverse.assessment.outcome import make_result
from inverse.assessment.uncertainty import Uncertainty, scale_errors
from inverse.description import Description
from inverse.errors import FitError, InputError
from inverse.fitting.progress import Progress
from inverse.fitting.search import Search, make_minimiser, surroundings
from inverse.fitting.setup import Experiments, checked, set_up
from inverse.infer.minimise import CONVERGED, MOST_STEPS, advance, first_state, has_converged
from inverse.infer.newton import HALVINGS, Minimiser
from inverse.infer.profile import levels_off_late
from inverse.infer.state import Stage, State
from inverse.physics.model import Point
from inverse.physics.parametrisation import Constants
from inverse.physics.unknowns import Unknowns, added, dot, zeros_like
from inverse.result import Result
from inverse.stats.problem import Problem

_PER_EXPERIMENT = {"stages": 1, "stages_used": [1], "load_curves": {}, "settling": 0.0}
_PER_EXPERIMENT |= {"excess_noise": 1.0, "model_error": 0.0}


def fit_jointly(specimens: Sequence[tuple[Experiments, Mapping[str, Any]]]) -> Result:
    """Fit one set of constants to several specimens, such as coupons cut at different angles.

    Args:
        specimens: for each, its experiments and its keywords for `fit`. All must fit the same
            constants of the same law, and each needs a force.

    Returns:
        The constants, and every specimen's experiments. The maps are those of the first specimen.
    """
    started, problems, searches = time.perf_counter(), [], []
    if not specimens or not all(isinstance(x, Sequence) and len(x) == 2 for x in specimens):
        raise InputError("fit_jointly takes a list of pairs: experiments, and keywords for fit")
    for experiments, given in specimens:
        keywords = dict(given)
        limit, progress = keywords.pop("max_iterations", None), keywords.pop("progress", True)
        if keywords.pop("optimiser", None) or keywords.pop("by_stage", None):
            raise InputError("a joint fit takes neither optimiser nor by_stage; leave them out")
        description = Description.of(**keywords)
        minimiser = make_minimiser(None, description)
        searches.append(Search(minimiser, MOST_STEPS if limit is None else limit, progress))
        with surroundings(description):
            problems.append(set_up(checked(experiments, description), description, joint=True))
        _check(problems[-1], problems[0], len(problems))

    with surroundings(description):
        parts = _together(list(map(_alone, searches, problems)), searches[0].limit)
        covariance, spread = _covariance(parts)
        settings = {"optimiser": minimiser.name, "max_iterations": int(searches[0].limit)}
        results = [
            make_result(p.state, settings, started, partial(p.uncertainty, covariance))
            for p in parts
        ]
    return _merged(results, spread)


class _Specimen:
    """Its cost near a state, as a parabola in the shared constants."""

    def __init__(self, state: State, first: Problem) -> None:
        problem, unknowns = state.problem, state.point.unknowns
        self._parts = _constants(problem)
        # A linear coordinate's unit depends on the specimen. Those of the first are shared.
        units = lambda p: self._flat({n: c.coordinate.slope(1.0) for n, c in _constants(p).items()})
        self._factors = units(first) / units(problem)
        self.constants = self._flat(unknowns) / self._factors

        boundary = {name: np.full(x.shape, name not in self._parts) for name, x in unknowns.items()}
        laplace = problem.approximation(problem, state.cost(), state.point)
        point = Minimiser().step(laplace, boundary)[0] or state.point
        self.state = state = state.moved_to(point)
        laplace = problem.approximation(problem, state.cost(), point)
        settled, self.gain = laplace.solve(laplace.gradient, boundary)
        changes = map(self._change, np.eye(len(self.constants)))
        follow = [added(x, laplace.solve(laplace.hessian(x), boundary)[0]) for x in changes]
        bent = list(map(laplace.hessian, follow))
        curvature = np.array([[dot(a, b) for a in follow] for b in bent])
        slope = [dot(x, laplace.gradient) + dot(b, settled) for x, b in zip(follow, bent)]

        # Its errors of the model and of the scale widen that parabola.
        shift = self._flat(scale_errors(state)) / self._factors
        own = problem.noise.unexplained(point) ** 2 + problem.noise.grid_error(point) ** 2
        eye = np.eye(len(shift))
        widened = eye + curvature @ (own * eye + np.outer(shift, shift))
        self.curvature, self.slope = (np.linalg.solve(widened, x) for x in (curvature, slope))

    def at(self, constants: np.ndarray) -> Point | None:
        """With the same boundary, whose motion hardly depends on them."""
        point = self.state.point
        moved = added(point.unknowns, self._change(constants - self.constants))
        return self.state.problem.solve(moved, point)

    def uncertainty(self, covariance: np.ndarray, _: State) -> Uncertainty:
        def draws(count: int, seed: int) -> list[Unknowns]:
            errors = np.random.default_rng(seed).multivariate_normal(
                0 * self.constants, covariance, count
            )
            return [added(self.state.point.unknowns, self._change(error)) for error in errors]

        own = covariance * np.outer(self._factors, self._factors)
        undetermined = np.where(levels_off_late(own), 0, np.inf)
        return Uncertainty(own + np.diag(undetermined), {}, {}, draws=draws)

    def _flat(self, values: Mapping[str, Any]) -> np.ndarray:
        return np.concatenate(
            [values[name] * np.ones(part.shape) for name, part in self._parts.items()]
        )

    def _change(self, step: np.ndarray) -> Unknowns:
        ends = np.cumsum([len(part.names) for part in self._parts.values()])
        own = dict(zip(self._parts, np.split(step * self._factors, ends)))
        return zeros_like(self.state.point.unknowns) | own


def _constants(problem: Problem) -> dict[str, Constants]:
    return problem.forward.parametrisation.constants


def _check(problem: Problem, first: Problem, number: int) -> None:
    fitted = lambda p: [name for part in _constants(p).values() for name in part.names]
    if fields := list(problem.forward.parametrisation.fields):
        raise InputError(f'a joint fit shares constants, not maps; give {fields[0]} = "constant"')
    if "angle" in fitted(problem):
        raise InputError("a joint fit needs each specimen's angle; give it in degrees")
    if problem.forward.relative is not None:
        raise InputError(f"specimen {number} has no force, which a joint fit needs of each")
    if (problem.forward.law.name, fitted(problem)) != (first.forward.law.name, fitted(first)):
        words = lambda p: f"{', '.join(fitted(p))} of the {p.forward.law.name} law"
        raise InputError(
            f"specimen 1 fits {words(first)}, but specimen {number} {words(problem)}; give all "
            "the same law and the same constants"
        )


def _alone(search: Search, problem: Problem) -> State:
    """Only until its noise is known. Further steps would chase what it does not determine."""
    with Progress(hidden=not search.progress) as bar:
        state = first_state(replace(problem, on_solve=bar.count_solve), search.minimiser)
        while state.stage != Stage.FINAL:
            bar.before_step(state)
            if (state := advance(state, search.minimiser)).stop_reason:
                raise FitError(f"a specimen could not be fitted alone: {state.stop_reason}")
        bar.finish(state)
    return replace(state, problem=replace(state.problem, on_solve=problem.on_solve))


def _together(states: list[State], limit: int) -> list[_Specimen]:
    """At the constants that suit all best."""
    first = states[0].problem
    parts = [_Specimen(state, first) for state in states]
    # They start where the specimens that know each constant best have put it.
    weights = [1 / np.diag(np.linalg.inv(part.curvature)) for part in parts]
    here = np.average([part.constants for part in parts], axis=0, weights=weights)
    step, settled = 0 * here, False
    for _ in range(limit):
        step = np.clip(step, -tuning.LONGEST_STEP, tuning.LONGEST_STEP)
        for length in 0.5 ** np.arange(HALVINGS):
            points = [part.at(here + length * step) for part in parts]
            if all(point is not None for point in points):
                break
        else:
            raise FitError("the specimens' constants do not go together; fit each alone to see why")
        parts = [
            _Specimen(replace(part.state, point=p), first) for part, p in zip(parts, points) if p
        ]
        here, slope = parts[0].constants, sum(part.slope for part in parts)
        step = -np.linalg.solve(sum(part.curvature for part in parts), slope)
        gain = max(float(-slope @ step) / 2, *(part.gain for part in parts))
        if settled := has_converged(first, gain):
            break
    reason = CONVERGED if settled else f"reached the limit of {limit} iterations"
    for part in parts:
        part.state = replace(part.state, converged=bool(settled), stop_reason=reason)
    return parts


def _covariance(parts: list[_Specimen]) -> tuple[np.ndarray, float]:
    """With the factor by which the specimens differ more than their own errors explain."""
    whole, eye = sum(part.curvature for part in parts), np.eye(len(parts[0].slope))
    # The identity leaves out what a specimen does not determine.
    squares = sum(part.slope @ np.linalg.solve(part.curvature + eye, part.slope) for part in parts)
    known = lambda curvature: np.trace(np.linalg.solve(curvature + eye, curvature))
    freedom = sum(known(part.curvature) for part in parts) - known(whole)
    excess, covariance = max(squares / max(freedom, 1), 1), np.linalg.inv(whole)
    return excess * (covariance + covariance.T) / 2, float(np.sqrt(excess))


def _merged(results: list[Result], spread: float) -> Result:
    first, experiments, warnings = results[0], [], []
    shared = [text for text in first.warnings if all(text in each.warnings for each in results)]
    for number, each in enumerate(results, 1):
        name = lambda c, number=number: f"specimen {number}, {c.name}"
        experiments += [replace(c, name=name(c), nodes=each.nodes) for c in each.experiments]
        warnings += [f"Specimen {number}: {text}" for text in each.warnings if text not in shared]
    if spread > tuning.SURPRISING:
        shared.append(
            f"The specimens differ by {spread:.0f} times their own errors, and the error bars "
            "allow for that. Check their angles and thicknesses, or fit each alone."
        )
    settings = first.settings | {"specimens": len(results)}
    for key, usual in _PER_EXPERIMENT.items():
        if any(key in each.settings for each in results):
            lists = (each.settings.get(key, [usual] * len(each.experiments)) for each in results)
            settings[key] = [entry for entries in lists for entry in entries]
    settings["thicknesses"] = [r.settings["thickness"] for r in results for _ in r.experiments]
    return replace(
        first,
        experiments=tuple(experiments),
        warnings=(*shared, *warnings),
        settings=settings,
        misfit=max(each.misfit for each in results),
        noise=max(each.noise for each in results),
        seconds=results[-1].seconds,
    )
