"""The files of programs for particle image velocimetry, which are also used on solids."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import known_unit, parse
from inverse.readers.options import Options
from inverse.readers.programs.program import Program, not_positive, not_zero
from inverse.readers.table import Table

_DAVIS_LINE = r"#\s*DaVis\b.*"


def _davis_names(line: str) -> list[str]:
    """Version 10 ends its first line with the columns' names, earlier ones with their units."""
    tail = re.sub(r"(?i)#\s*DaVis.*?(\s+\d+){3,}", "", line, count=1)
    items = [item.strip() for item in re.split(r'[";,\t]', tail) if item.strip()]
    return items if len(items) >= 4 and not any(map(known_unit, items)) else []


def _davis(table: Table, options: Options) -> None:
    line = re.findall(_DAVIS_LINE, table.preamble, re.IGNORECASE)[0].lower()
    named = any(parse(name).quantity for name in table.names)
    if _davis_names(line) and not any(table.names) and not options.columns:
        raise InputError("Its DaVis line names more or fewer columns than it has. Export it again.")
    if not _davis_names(line) and not named:
        if "vector" not in line and not options.columns:
            raise InputError("This DaVis file holds an image or scalars. Export the vector field.")
        found = re.findall(r"(?<![\w/])(?:pixel|voxel|px|[nµumc]?m)(?:/\w+)?(?![\w/])", line)
        place, motion = (found[0], found[-1]) if found else ("", "")
        if "velocity" in line and "/" not in motion:
            motion += "/s"
        layout = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw", 7: "xyzuvw"}.get(len(table.names), "")
        for index, name in enumerate(layout):
            table.names[index] = f"{name} [{place if name in 'xyz' else motion}]"
    units = {name.unit for name in map(parse, table.names) if name.quantity == "position"}
    table.frame = "y down" if units == {"pixel"} else "y up"


def _insight(table: Table, options: Options) -> None:
    """Velocities become displacement through the time between the two images."""
    said = re.search(r'MicrosecondsPerDeltaT\s*=\s*"?(\d+\.?\d*(e[-+]?\d+)?)', table.preamble, re.I)
    if not said or not float(said[1]) or options.displacement_scale:
        return
    for index, name in enumerate(map(parse, table.names)):
        length, _, time = (name.unit or "").partition("/")
        if name.quantity and time in ("s", "ms"):
            step = float(said[1]) / (1e6 if time == "s" else 1e3)
            table.columns[index] = step * table.columns[index]
            table.names[index] = f"{name.text} [{length}]"
            table.notes.append(
                f"{name.text} in {name.unit} was multiplied by the time step, {step:g} {time}."
            )


def _openpiv_sense(table: Table, options: Options) -> None:
    """Releases 0.21 and 0.22 wrote the same layout, with y upwards and v in opposite senses."""
    y = table.columns[table.by_key()["y"]]
    if y[0] > y[-1] and options.flip_uy is None:
        raise InputError(
            "In this layout of OpenPIV y points up, but v points down in release 0.21 and up in "
            "0.22. Set the option flip_uy to true if v points down, and to false if it points up."
        )


def _pivlab_failed(kind: np.ndarray) -> np.ndarray:
    return (kind == 0) | (kind == 2)  # masked; rejected, and then interpolated


def _pivlab_text(table: Table, options: Options) -> None:
    """Its Tecplot files have their units in a comment, and its tables may have no header."""
    if not any(table.names) and len(table.names) >= 5:
        table.names[:5] = [*"xyuv", "Vector type"]
    said = dict(re.findall(r"\b([xyuv]) \[([^\]]{1,20})\]", table.preamble))
    factors = re.findall(
        r"conversion\sfactor\s[^:]{1,40}:\W+?(-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)", table.preamble
    )
    factors = [factor.replace(",", ".") for factor in factors]
    if not said and factors:
        calibrated = any(factor not in ("1", "-1") for factor in factors)
        said = dict(zip("xyuv", ["m", "m", "m/s", "m/s"] if calibrated else ["px"] * 4))
    if table.format == "Tecplot" and said.get("x") == "m":
        said |= dict.fromkeys("uv", _pivlab_time_step(table, factors, options))
    table.names[:] = [f"{name} [{said[name]}]" if name in said else name for name in table.names]


def _pivlab_time_step(table: Table, factors: list[str], options: Options) -> str:
    """Its Tecplot header swaps m/s and m/frame, so the unit of u and v comes from its factors."""
    if len(factors) != 2 or not all(map(float, factors)) or options.displacement_scale:
        return "m/s"
    step = abs(float(factors[0]) / float(factors[1]))
    for index in (table.names.index(name) for name in "uv" if name in table.names):
        table.columns[index] = step * table.columns[index]
    table.notes.append(f"u and v were multiplied by the time step of its factors, {step:g} s.")
    return "m"


def _pivlab_frames(saved: dict[str, Any]) -> list[Table]:
    """With all frames saved, each variable is a cell array with one matrix per frame."""
    if not isinstance(saved["x"], list):
        return [_pivlab_frame(saved)]
    count = len(saved["x"])
    cells = {
        n: value for n, value in saved.items() if isinstance(value, list) and len(value) == count
    }
    return [_pivlab_frame(saved | {n: cells[n][k] for n in cells}) for k in range(count)]


def _pivlab_frame(saved: dict[str, Any]) -> Table:
    arrays = {n: v for n, v in saved.items() if isinstance(v, np.ndarray) and v.size > 1}
    if "u_original" not in arrays:
        return Table("PIVlab", [], [], fault="PIVlab has not analysed it.")
    place, motion = re.findall(r"\[(.+?)\]", str(saved.get("units"))) or ("", "")
    kind = "filtered" if "u_filtered" in arrays else "original"
    table = Table("PIVlab", [], [])
    for name, values in arrays.items():
        if re.fullmatch(r"[xy]|[uv]_(original|filtered|smoothed)", name):
            table.add(f"{name} [{place if name in 'xy' else motion}]", values)
    table.add("typevector", arrays.get(f"typevector_{kind}", arrays["typevector_original"]))
    table.frame = "y down" if arrays["y"].flat[0] < arrays["y"].flat[-1] else "y up"
    return table


def _pivlab_session(saved: dict[str, Any]) -> list[Table]:
    raise InputError("This is a PIVlab session. Load it there, and export the results as MAT.")


_OPENPIV = Program("OpenPIV", invalid=dict.fromkeys(("flags", "mask"), not_zero))
_PIVLAB = Program(
    "PIVlab",
    invalid={"vectortype": _pivlab_failed, "typevector": _pivlab_failed, "isnan": not_zero},
    note="PIVlab correlates pairs of images. The first of the pair is taken as the unloaded state.",
)

PROGRAMS = (
    Program("DaVis", mark=_DAVIS_LINE, drop_zeros=True, header=_davis_names, prepare=_davis),
    Program(
        "TSI Insight",
        "x y u v chc",
        "DATASETAUXDATA|ZONE",
        frame="y up",
        invalid={"chc": not_positive},
        prepare=_insight,
    ),
    replace(_OPENPIV, signature="x y u v flags mask"),
    replace(_OPENPIV, signature="x y u v s2n mask", prepare=_openpiv_sense),
    replace(_OPENPIV, signature="x y u v sig2noise mask", prepare=_openpiv_sense),
    replace(_PIVLAB, mark=r"^\W*PIVlab\b", prepare=_pivlab_text),
    replace(_PIVLAB, signature="x y u v vectortype"),
    replace(_PIVLAB, signature="x y u_original v_original", unpack=_pivlab_frames),
    replace(_PIVLAB, columns="x y ufiltered vfiltered", signature="typevector"),
    replace(_PIVLAB, columns="x y uoriginal voriginal", signature="typevector"),
    Program("PIVlab", "resultslist", unpack=_pivlab_session),
)


def headerless(table: Table, options: Options) -> Program:
    """A table that starts with a plane lattice is laid out as OpenPIV's were."""
    table.names[:4] = "xyuv"
    marks = [i for i in range(4, len(table.names)) if np.isin(table.columns[i], (0, 1)).all()]
    for index in marks:
        table.names[index] = "mask" if "flags" in table.names else "flags"
    if marks == [5]:  # after the signal-to-noise ratio
        _openpiv_sense(table, options)
    note = "There is no header. The first columns were taken for x, y, u, v, as in OpenPIV."
    return replace(_OPENPIV, name="OpenPIV" if len(table.names) > 4 else table.format, note=note)
