"""Maps and error bars on random experiments, as Markdown.

    python benchmarks/population.py DATA_FOLDER [CASE ...]

`trials.py`, beside DATA_FOLDER, draws them and needs NGSolve. See docs/accuracy.md.
"""

import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from phantoms import noisy, smeared
from tables import Row, tabulate
from trust import NOISE, TISSUE, window

import inverse
from inverse import tuning


def trials(data: Path, first: int, count: int = 28) -> Iterator[Row]:
    run = runpy.run_path(str(data.parent / "trials.py"))["run"]
    with tempfile.TemporaryDirectory() as folder:
        for name, value in run(first, count, folder).items():
            yield f"seeds from {first}: {name}", f"{value:.3g}"


def known(data: Path) -> Iterator[Row]:
    return trials(data, 0)


def unseen(data: Path) -> Iterator[Row]:
    return trials(data, 9000)


def seeds(_: Path) -> Iterator[Row]:
    """How far the seed of the probes moves a map, in its standard deviations."""
    for name, shared in (("lesion", False), ("texture", False), ("texture", True)):
        points, exact = window(name)
        values, found = smeared(exact, NOISE, 5) if shared else noisy(exact, NOISE), []
        for tuning.SEED in (1, 2, 0):
            found.append(inverse.fit(inverse.Experiment(points, values), **TISSUE, progress=False))
        moved = [
            np.median(np.abs(other.E - found[-1].E) / found[-1].std["E"]) for other in found[:2]
        ]
        yield name + ", shared noise" * shared, "moved by {:.2f} and {:.2f} bars".format(*moved)


CASES = {case.__name__: case for case in (known, unseen, seeds)}

if __name__ == "__main__":
    tabulate(CASES, __doc__)
