"""From measured displacement to moduli."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from inverse.data.experiment import Experiment
from inverse.description import Description
from inverse.errors import FitError, InputError
from inverse.fitting.ranking import best_law
from inverse.fitting.search import INTERRUPTED, Search, make_minimiser, surroundings
from inverse.fitting.setup import Experiments, checked, set_up
from inverse.infer.minimise import MOST_STEPS
from inverse.result import Result

if TYPE_CHECKING:
    import optax


def fit(
    experiments: Experiments,
    *,
    optimiser: "optax.GradientTransformation | str | None" = None,
    max_iterations: int | None = None,
    progress: bool = True,
    checkpoint: Callable[[dict[str, np.ndarray]], None] | None = None,
    resume: Mapping[str, np.ndarray] | None = None,
    by_stage: bool = False,
    **description: Any,
) -> Result:
    """Find the moduli under which the model reproduces the measured displacement.

    Args:
        experiments: one load case, or several on the same specimen. What `read` returns stands
            for an experiment whose sides are all "measured".
        optimiser: any optax optimiser, "adam" or "lbfgs". It descends from a uniform body on the
            gradient through `jaxmac.solve`, in place of Gauss-Newton steps.
        max_iterations: the most steps to take; with an optax optimiser each is a round of its own.
        progress: whether to show a progress bar.
        checkpoint: called after each step with the fit's state, a flat dict of arrays.
        resume: such a state, to go on from.
        by_stage: whether to fit each stage of a series alone too. Their constants are in
            `result.settings["by_stage"]`, where the onset of yield or slip shows.
        description: the specimen and its unknowns, by the keywords of `Description`.

    Returns:
        The moduli, their uncertainty and any warnings. Ctrl-C returns the best fit so far, with
        NaN for its uncertainty.

    Raises:
        InputError: the data or an option is wrong.
        FitError: no answer could be computed.
    """
    described = Description.of(**description)
    listed = checked(experiments, described)
    limit = MOST_STEPS if max_iterations is None else max_iterations
    with surroundings(described):
        search = Search(make_minimiser(optimiser, described), limit, progress, checkpoint, resume)
        if isinstance(described.law, list | tuple):
            if by_stage:
                raise InputError("by_stage takes one law, not a list")
            return best_law(listed, described, search)
        problem = set_up(listed, described)
        series = {n: each for n, each in enumerate(listed) if each.displacement.ndim == 3}
        if by_stage and not (problem.forward.parametrisation.constants and series):
            raise InputError('by_stage needs a load series, and a modulus that is "constant"')
        result = search(problem)
        if by_stage and result.stop_reason != INTERRUPTED:
            result.settings["by_stage"] = rows = list[dict[str, Any]]()
            described = replace(described, law=described.law or result.settings["law"])
            quiet = replace(search, progress=False, checkpoint=None, resume=None)
            with suppress(KeyboardInterrupt):
                rows.extend(_stages(series, described, quiet))
    return result


def _stages(
    series: dict[int, Experiment], description: Description, search: Search
) -> Iterator[dict[str, Any]]:
    """A stage that cannot be fitted alone, such as the unloaded one, has no row."""
    for n, experiment in series.items():
        for index in range(len(experiment.displacement)):
            with suppress(InputError, FitError):
                found = search(set_up([experiment._stage(index)], description))
                if found.stop_reason == INTERRUPTED:
                    return
                constants = {name: list(constant) for name, constant in found.constants.items()}
                yield {"experiment": n, "stage": index + 1, "constants": constants}
