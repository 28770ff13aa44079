"""The programs whose exports are recognised, and the conventions that their files leave unsaid."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import parse
from inverse.readers.options import Options
from inverse.readers.table import Table

Test = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Program:
    """One program's layout. Names are compared as `names.fold` leaves them."""

    name: str
    signature: str = ""  # the columns that give it away
    prefer: str = ""  # its coordinates and displacement, where other columns look like them
    unit: str | None = None
    frame: str | None = None
    invalid: dict[str, Test] = field(default_factory=dict)  # by the column that marks a failure
    drop_zeros: bool | None = None
    note: str | None = None


def _negative(values: np.ndarray) -> np.ndarray:
    return ~(values >= 0)


def _set(values: np.ndarray) -> np.ndarray:
    return values != 0


_VIC: dict[str, Test] = {"sigma": _negative}
_DICE: dict[str, Test] = {"sigma": _negative, "gamma": _negative, "match": _negative}
_OPENCORR: dict[str, Test] = {"zncc": lambda values: ~(values > 0)}
_DICE_MODEL = " ".join(f"model{q}{a}" for q in ("coordinates", "displacement") for a in "xyz")
_OPENPIV: dict[str, Test] = {"flags": _set, "mask": _set}

_PROGRAMS = (
    Program("VIC-3D", "x y z u v w sigma", frame="y up", invalid=_VIC),
    Program(
        "VIC-2D",
        "x y u v sigma xc",
        "x y u v",
        "pixel",
        "y down",
        _VIC,
        note="The pixel frame was read. For the calibrated one, map columns to x_c, y_c, u_c, v_c.",
    ),
    Program("VIC-2D", "xc yc uc vc sigma", frame="y up", invalid=_VIC),
    Program("VIC-2D", "x y u v sigma", unit="pixel", frame="y down", invalid=_VIC),
    Program("DICe stereo", _DICE_MODEL, _DICE_MODEL, invalid=_DICE),
    Program("DICe", "coordinatex coordinatey displacementx", "", "pixel", "y down", _DICE),
    Program("OpenCorr", "x y z u v w zncc", "x y z u v w", "voxel", "image axes", _OPENCORR),
    Program("OpenCorr", "x y u v zncc", "x y u v", "pixel", "y down", _OPENCORR),
    Program("iDVC", "x y z status objmin u v w", "", "voxel", "image axes", {"status": _set}),
    Program("MatchID", "coorimagex coorimagey", frame="y down"),
    Program("CrackPy nodemap", "xundf yundf", frame="y up"),
    Program("OpenPIV", "x y u v flags mask", invalid=_OPENPIV),
    Program("OpenPIV", "x y u v sig2noise mask", invalid=_OPENPIV),
)


def identify(table: Table, options: Options) -> Program:
    """The program that wrote a table. Columns that it leaves unnamed get their names here."""
    if davis := re.search(r"^#\s*DaVis\b.*", table.preamble, re.I | re.M):
        return _davis(table, davis[0])
    if not any(table.names) and not options.columns:
        return _unnamed(table)
    keys = {parse(name).key for name in table.names}
    for program in _PROGRAMS:
        if keys.issuperset(program.signature.split()) and _plausible(program, table):
            return program
    if keys == {"id", "x", "y", "z"}:
        return Program("GOM point list")
    return Program(table.format)


def _plausible(program: Program, table: Table) -> bool:
    """VIC's sigma is a small uncertainty or exactly -1; in anyone else's table it is a stress."""
    if program.invalid is not _VIC:
        return True
    sigma = table.columns[[parse(name).key for name in table.names].index("sigma")]
    return bool(np.all((sigma == -1) | ~((sigma < 0) | (sigma > 1))))


def _davis(table: Table, line: str) -> Program:
    """DaVis names nothing, but its first line gives the units, and says if these are velocities."""
    found = re.findall(r"(?<![\w/])(?:pixel|voxel|px|[nµumc]?m)(?:/\w+)?(?![\w/])", line.lower())
    place, motion = (found[0], found[-1]) if found else ("", "")
    if "velocity" in line.lower() and "/" not in motion:
        motion += "/s"
    if not any(parse(name).quantity for name in table.names):
        layout = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw", 7: "xyzuvw"}.get(len(table.names), "")
        for index, name in enumerate(layout):
            table.names[index] = f"{name} [{place if name in 'xyz' else motion}]"
    frame = "y down" if place == "pixel" else "y up"
    return Program("DaVis", frame=frame, drop_zeros=True)


def _unnamed(table: Table) -> Program:
    """Without a header, only a lattice in the first columns shows which the coordinates are."""
    width = len(table.names)
    if 4 <= width <= 7 and _is_lattice(table.columns[:2]):
        table.names[:4] = "xyuv"
        for index in range(4, width):
            if np.isin(table.columns[index], (0, 1)).all():
                table.names[index] = "mask" if "flags" in table.names else "flags"
        note = "There is no header. The first columns were taken for x, y, u, v, as in OpenPIV."
        return Program("OpenPIV" if width > 4 else table.format, invalid=_OPENPIV, note=note)
    if width == 6 and _is_lattice(table.columns[:3]):
        table.names[:] = "xyzuvw"
        return Program(table.format, note="There is no header. It was taken for x, y, z, u, v, w.")
    raise InputError(
        f"No header names its {width} columns. Add one, or say which is which with the option "
        "columns, such as x=1,y=2,ux=3,uy=4."
    )


def _is_lattice(columns: list[np.ndarray]) -> bool:
    """Whether the rows are, on the whole, distinct points that fill much of a lattice."""
    counts, codes = zip(
        *((len(u), i) for u, i in (np.unique(c, return_inverse=True) for c in columns))
    )
    sites, rows = np.prod(counts, dtype=float), len(columns[0])
    if min(counts) < 2 or max(counts) > rows / 2 or sites > 4 * rows:
        return False
    return len(np.unique(np.ravel_multi_index(codes, counts))) > 0.6 * rows
