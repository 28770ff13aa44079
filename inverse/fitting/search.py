"""From a problem to its result: the steps, what watches them, and the error bars."""

import numbers
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from inverse import cache
from inverse.assessment.outcome import make_result
from inverse.assessment.uncertainty import unknown_uncertainty
from inverse.description import Description
from inverse.errors import InputError
from inverse.fitting.progress import Progress
from inverse.infer import minimise
from inverse.infer.newton import Minimiser
from inverse.infer.state import State
from inverse.result import Result
from inverse.stats.problem import Problem

INTERRUPTED = "interrupted by the user"


@dataclass(frozen=True)
class Search:
    """The arguments of `fit` that say how to look for the minimum."""

    minimiser: Minimiser
    limit: int = minimise.MOST_STEPS
    progress: bool = False
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None = None
    resume: Mapping[str, np.ndarray] | None = None

    def __post_init__(self) -> None:
        limit = self.limit
        if isinstance(limit, bool) or not isinstance(limit, numbers.Integral) or limit < 1:
            raise InputError(f"max_iterations must be a whole number above 0, not {limit!r:.40}")

    def __call__(self, problem: Problem) -> Result:
        """Ctrl-C gives the best fit so far."""
        started = time.perf_counter()
        settings = {"optimiser": self.minimiser.name, "max_iterations": int(self.limit)}
        with Progress(hidden=not self.progress or jax.process_index() > 0) as bar:
            state = self.minimum(problem, bar)
            bar.before_error_bars()
            if state.stop_reason != INTERRUPTED:
                with suppress(KeyboardInterrupt):
                    result = make_result(state, settings, started)
                    bar.finish(state)
                    return result
        state = replace(state, converged=False, stop_reason=INTERRUPTED)
        return make_result(state, settings, started, unknown_uncertainty)

    def minimum(self, problem: Problem, bar: Progress) -> State:
        """Take steps until they end, reach the limit or are interrupted."""
        cache.make_room()
        keep = self.checkpoint or (lambda _: None)
        problem = replace(problem, on_solve=bar.count_solve)
        state = minimise.first_state(problem, self.minimiser, self.resume)
        with suppress(KeyboardInterrupt):
            while state.stop_reason is None and state.iterations < self.limit:
                bar.before_step(state)
                state = minimise.advance(state, self.minimiser)
                keep(state.checkpoint())
                if state.converged and state.iterations <= self.limit / 2:
                    state = minimise.windowed(state, self.minimiser, problem) or state
            reason = state.stop_reason or f"reached the limit of {self.limit} iterations"
            return replace(state, stop_reason=reason)
        keep(state.checkpoint())
        return replace(state, converged=False, stop_reason=INTERRUPTED)


@contextmanager
def surroundings(description: Description) -> Iterator[None]:
    """JAX's and NumPy's settings for the time of a fit."""
    count = description.devices
    several = count not in (None, 1) and not (isinstance(count, Sequence) and len(count) == 1)
    # Idle threads of NumPy's would spin, and take the cores from XLA's.
    with jax.enable_x64(True), threadpool_limits(1), cache.suspended(several):
        yield


def make_minimiser(optimiser: Any, description: Description) -> Minimiser:
    if optimiser is None:
        return description.part(Minimiser)()
    if description.part(Minimiser) is not Minimiser:
        raise InputError("give an optimiser, or a Minimiser among the parts, but not both")
    from inverse.infer.descent import Descent  # optax takes half a second to import

    return Descent(optimiser)
