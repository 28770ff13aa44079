"""Two ways to solve and differentiate the forward model, and the choice between them."""

from contextlib import suppress

import numpy as np

import jaxmac as jm
from inverse.errors import FitError, InputError
from inverse.physics.backends.colouring import NotLocal
from inverse.physics.backends.direct import Direct
from inverse.physics.backends.iterative import Iterative
from inverse.physics.backends.point import Point
from inverse.physics.forward import Forward
from inverse.physics.loading import Motion
from inverse.physics.unknowns import Unknowns

_DIRECT = 200**2  # cells times experiments squared, up to which factors are the quicker way


def first_point(forward: Forward, motions: dict[str, Motion], unknowns: Unknowns) -> Point:
    """The direct back end needs loads in exact balance, and equations that are all local."""
    work = np.prod(forward.grid.shape) * len(forward.points) ** 2
    if forward.grid.ndim == 2 and not forward.placement.devices and work <= _DIRECT:
        with suppress(NotLocal):
            if point := Direct.at_rest(forward, motions, unknowns).solve(unknowns):
                return point
        _explain_failure(forward, unknowns)
    if point := Iterative.at_rest(forward, motions, unknowns).solve(unknowns):
        return point
    _explain_failure(forward, unknowns)
    raise FitError("the first solve failed; check the grid, the holes and the boundary")


def _explain_failure(forward: Forward, unknowns: Unknowns) -> None:
    try:
        forward.explain_failure(unknowns)
    except ValueError as error:
        raise InputError(f"the boundary conditions cannot be met: {error}") from None
    except jm.SolveError as error:
        raise FitError(f"the first solve failed: {error}") from None
