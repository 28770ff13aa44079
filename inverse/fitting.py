"""From measured displacement to moduli."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from inverse.experiment import Experiment
from inverse.result import Result


def fit(
    experiments: Experiment | Sequence[Experiment],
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
        experiments: one load case, or several on the same specimen.
        plane: "stress" or "strain" in 2D; None in 3D.
        thickness: of a 2D specimen; relates forces to tractions.
        grid: a `jaxmac.Grid`, or a dict with any of `x`, `y`, `z` ([low, high]), `cells` (a
            count per axis) and `holes` (a list of shapes). By default the data's bounding box,
            at the data's spacing.
        solid: a shape outside which there is empty space.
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
        max_iterations: the most steps to take.
        progress: whether to show a progress bar.
        checkpoint: called every few seconds with the fit's state, a flat dict of arrays.
        resume: such a state, to go on from.
        devices: JAX devices, or how many, to spread the fit over.
        split: what is divided between the devices: "space" or "experiments".

    Returns:
        The moduli, their uncertainty and any warnings. Ctrl-C returns the best fit so far.

    Raises:
        InputError: the data or an option is wrong.
        FitError: no answer could be computed.
    """
    raise NotImplementedError
