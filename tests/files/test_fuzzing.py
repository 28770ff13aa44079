"""Damaged files are read or refused with an InputError, and nothing else ever happens."""

import re
from pathlib import Path

import numpy as np
import pytest
from files.samples import field, write
from files.writers import WRITERS, pick

import inverse
from inverse import InputError
from inverse.case import build_case, parse_case

pytestmark = pytest.mark.filterwarnings("ignore")

ROUNDS = [range(2), pytest.param(range(2, 14), marks=pytest.mark.slow)]
WORDS = (
    b"""0 -1 1e308 nan inf 99999999999 1e-320 " ' = , ; [ ] ( ) { } # * . \xff ZONE x u [[ ]]
    true ~ 1979-05-27 "all" 4*""".split()
    + [b"", b" ", b"\n", b"\0", b"\xff\xff\xff\x7f"]
)
CASE = """\
plane = "stress"
thickness = 2
[grid]
holes = [{ centre = [4, 1], radius = 0.5 }]
[material]
E = "field"
regions = { margin = { x = [0, 4] } }
[[experiment]]
data = ["pull.csv", 'pull*']
stage = 1
rotate = -30
crop = { x = [0, 9], y = ":5" }
noise = [0.1, 0.2]
name = '''a pull'''
columns = { x = 1, uy = "v" }
[experiment.boundary]
"x-" = { ux = 0, uy = "measured" }
"x+".ux = "measured"
"x+".fx = [1, 2]
"""


def damaged(contents, rng):
    """A few cuts, flipped bytes, swapped words and doubled lines, most of them near the start."""
    contents = bytearray(contents)
    for _ in range(rng.integers(1, 4)):
        place = int(len(contents) * rng.random() ** 3)
        word = re.compile(rb"[\w.+-]*").match(contents, place).end()
        line = contents.find(b"\n", place) + 1 or word
        start, end, new = pick(
            rng,
            (place, place + 1, rng.bytes(1)),
            (place, word, pick(rng, *WORDS)),
            (place, word, pick(rng, *WORDS)),
            (place, place + 4, pick(rng, *WORDS).ljust(4, b"\0")[:4]),
            (place, line, b""),
            (place, place, bytes(contents[place:line])),
            (max(place, len(contents) - place), len(contents), b""),
        )
        contents[start:end] = new
    return contents


def count_refusals(path, rng, count, attempt):
    whole, refusals = path.read_bytes(), 0
    # SciPy and HDF5 trust the structure of their files, so those are only cut short.
    trusted = whole.startswith(b"MATLAB") or b"\x89HDF" in whole
    for _ in range(count):
        path.write_bytes(whole[: rng.integers(len(whole))] if trusted else damaged(whole, rng))
        try:
            attempt()
        except InputError as error:
            assert len(str(error)) < 3000
            refusals += 1
    return refusals


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
@pytest.mark.parametrize("seeds", ROUNDS)
def test_damaged_data(tmp_path, writer, seeds):
    path, refusals = tmp_path / "nameless", 0
    for rng in map(np.random.default_rng, seeds):
        writer(path, rng)
        read = lambda: inverse.read_series(path, stage="all", **WRITERS[writer][0])
        refusals += count_refusals(path, rng, 10, read)
    assert refusals


@pytest.mark.parametrize("seeds", ROUNDS)
def test_damaged_cases(tmp_path, seeds):
    path = tmp_path / "case.toml"
    write(tmp_path / "pull.csv", "x,y,u,v", *field())
    load = lambda: build_case(parse_case(path), Path(tmp_path)).fingerprint()
    for rng in map(np.random.default_rng, seeds):
        path.write_text(CASE, "utf-8")
        load()
        assert count_refusals(path, rng, 100, load)
