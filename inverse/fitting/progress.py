"""The progress bar. It counts solves, since a step may take few or many."""

import sys

from tqdm import tqdm

from inverse import tuning
from inverse.infer.state import Stage, State

_STEP = 2 * tuning.ITERATIONS[0] + tuning.PROBES + 2
_CALIBRATION = _STEP + 6 * tuning.REFIT_ITERATIONS + 10
_ERROR_BARS = 2 * tuning.PROBES * (tuning.DRAW_ITERATIONS + 2) + tuning.PATTERNS
# Per stage: its name, its usual number of steps, and the solves in each.
_STAGES = {
    Stage.PLACING: ("placing the edges", 1, _STEP),
    Stage.STRAIN: ("matching strain", 3, _STEP),
    Stage.CALIBRATING: ("estimating the noise", 3, _CALIBRATION),
    Stage.FINAL: ("refining", 3, _STEP),
}


class Progress(tqdm):
    """What is left of the bar is shared among the solves that are still expected."""

    def __init__(self, hidden: bool) -> None:
        layout = "fit: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        super().__init__(total=1, bar_format=layout, disable=hidden, postfix="compiling")
        if not (hidden or sys.stderr.isatty()):
            self.mininterval = 30  # a log gets little more than a line for each step
        self._expected = self._reserved = float("inf")  # until the first step

    def before_step(self, state: State) -> None:
        name, usual, solves = _STAGES[state.stage]
        later = sum(n * each for stage, (_, n, each) in _STAGES.items() if stage > state.stage)
        later += max(usual - state.steps_in_stage - 1, 0) * solves + _ERROR_BARS
        self._expected, self._reserved = later + solves, later
        self.set_postfix_str(f"step {state.iterations + 1}, {name}, misfit {state.history[-1]:.3g}")

    def before_error_bars(self) -> None:
        self._expected, self._reserved = _ERROR_BARS, _ERROR_BARS / 20
        self.set_postfix_str("error bars")

    def count_solve(self) -> None:
        self.update((1 - self.n) / self._expected)
        self._expected = max(self._expected - 1, self._reserved)

    def finish(self, state: State) -> None:
        self.set_postfix_str(f"{state.iterations} steps, misfit {state.history[-1]:.3g}", False)
        self.update(1 - self.n)
