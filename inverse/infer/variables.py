"""The cost for gradient descent, in variables in which it curves about equally everywhere."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from inverse import tuning
from inverse.infer.krylov import Free
from inverse.infer.laplace import Laplace
from inverse.infer.preconditioner import Preconditioner, Variables
from inverse.infer.subspace import Subspace
from inverse.physics.unknowns import Unknowns, added
from inverse.stats.cost import Cost
from inverse.stats.problem import EXACT


class Loss(NamedTuple):
    """A pure function of the variables. Zeros stand for the origin."""

    forward: Any
    cost: Cost
    guess: Any
    origin: Unknowns
    preconditioner: Preconditioner
    subspace: Subspace | None
    unit: Any  # by which a variable of 1 moves each unknown, in its standard deviations

    def zeros(self) -> Variables:
        smooth = {"smoothest": [np.zeros(len(self.subspace.factor))]} if self.subspace else {}
        return self.preconditioner.zeros() | smooth

    def unknowns(self, variables: Variables) -> Unknowns:
        change = self.preconditioner.root(variables)
        if self.subspace:
            change = added(change, self.subspace.root(*variables["smoothest"]))
        return {name: x + self.unit[name] * change[name] for name, x in self.origin.items()}

    def __call__(self, variables: Variables) -> Array:
        unknowns = self.unknowns(variables)
        return self.cost(unknowns, self.forward.predict(unknowns, self.guess, EXACT)[0])


def make_loss(laplace: Laplace, free: Free, gain: float) -> tuple[Loss, float]:
    """For a minimum that is lower by `gain`; with the unit.

    A pattern that the data hardly show would be sent far beyond where the model is linear. So the
    curvature is raised until the whole gain moves none by more than 1, as Levenberg did.
    """
    problem, point = laplace.problem, laplace.point
    names = [*problem.bounds, *problem.prior.unknowns()]
    damping = {name: 2 * gain / point.unknowns[name].size for name in names}
    fields = problem.forward.parametrisation.fields
    subspace = laplace.subspace.damped(damping) if fields else None
    count = sum(np.sum(free[name]) for name in (*problem.bounds, *problem.motions))
    unit = np.sqrt(2 * gain / count) / tuning.DISTANCE
    units = {name: unit * mask for name, mask in free.items()}
    whitening = laplace.preconditioner.damped(damping), subspace, units
    return Loss(problem.forward, laplace.cost, point.guess, point.unknowns, *whitening), unit
