"""The default minimiser: Gauss–Newton steps with a line search."""

import numpy as np

from inverse import tuning
from inverse.infer.krylov import Free
from inverse.infer.laplace import Laplace
from inverse.physics.model import Point
from inverse.physics.unknowns import Unknowns, added
from inverse.stats.problem import Problem

HALVINGS = 7


class Minimiser:
    """Gauss–Newton. Override `direction` for steps of your own."""

    name = "Gauss-Newton"

    def start(self, problem: Problem) -> Unknowns:
        """The unknowns before the first step."""
        return problem.start

    def direction(self, laplace: Laplace, free: Free) -> tuple[Unknowns, float]:
        """A change of the `free` unknowns, and the fall of the cost that it promises."""
        return laplace.solve(laplace.gradient, free)

    def step(self, laplace: Laplace, free: Free) -> tuple[Point | None, float]:
        """A better point, if one is found, and the gain that was promised."""
        problem, here, value = laplace.problem, laplace.point, laplace.value
        change, promised = self.direction(laplace, free)
        if not promised > 0:
            return None, promised
        # One far-flung cell must not hold back a whole field, so it is cut short alone.
        longest, names = tuning.LONGEST_STEP, problem.bounds
        reach = max(np.quantile(np.abs(change[name]), 0.99, method="higher") for name in names)
        for length in longest / max(reach, longest) * 0.5 ** np.arange(HALVINGS):
            moves = {name: length * x for name, x in change.items()}
            moves |= {name: np.clip(moves[name], -longest, longest) for name in names}
            point = problem.solve(added(here.unknowns, moves), here)
            if point is not None and laplace.cost.at(point) < value:
                return point, promised
        # Cutting a step at the bounds can spoil it: try again without the unknowns that were cut.
        ends = added(here.unknowns, change)
        cut = {n: free[n] & (np.clip(ends[n], *bounds) != ends[n]) for n, bounds in names.items()}
        if not any(mask.any() for mask in cut.values()):
            return None, promised
        return self.step(laplace, free | {name: free[name] & ~cut[name] for name in cut})
