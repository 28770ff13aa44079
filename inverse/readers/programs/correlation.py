"""The tables of programs for image and volume correlation."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from inverse.readers.options import Options
from inverse.readers.programs.program import Program, negative, not_positive, not_zero
from inverse.readers.table import Table


def _sigma_is_vics(table: Table) -> bool:
    """VIC's sigma is a small uncertainty or exactly -1; in anyone else's table it is a stress."""
    sigma = table.columns[table.by_key()["sigma"]]
    return bool(np.all((sigma == -1) | ~((sigma < 0) | (sigma > 1))))


def _matchid_frame(table: Table, options: Options) -> None:
    """A stereo frame can be turned at will, but the image's rows beside it always run down."""
    keys = table.keys()
    if (
        "coorx" in keys
        and not {"coorz", "dispoutofplanew"} & set(keys)
        and options.deformed is None
    ):
        table.notes.append(
            "coor.X and coor.Y were taken as undeformed. In a stereo export they are not: then set "
            "the option deformed to true."
        )
    if {"coory", "coordinatesimagey"} <= set(keys):
        y, row = (table.column(keys.index(key)) for key in ("coory", "coordinatesimagey"))
        if np.nansum(np.diff(y) * np.diff(row)) < 0:
            table.frame = "y up"


def _is_matchids(table: Table) -> bool:
    return any(
        re.match("(coordinates|coor)image|disp(horizontal|vertical)", k) for k in table.by_key()
    )


def _is_dices(table: Table) -> bool:
    """Arrays with DICe's names for coordinates, but not its sigma, may be anyone's."""
    return table.format.endswith("table") or "sigma" in table.by_key()


def _dice_subset(table: Table, options: Options) -> None:
    if (size := table.stated.get("Subset size", 0)) > 0:  # it is -1 for subsets of any shape
        table.window = size


def _opencorr_subset(table: Table, options: Options) -> None:
    if "subsetrx" in (keys := table.by_key()):
        table.window = 2 * float(np.nanmedian(table.column(keys["subsetrx"]))) + 1


def _istra_step(saved: dict[str, Any]) -> list[Table]:
    """Each group has a mask of its own, and under it whatever numbers were left there."""
    groups = {name: saved[f"{name}s"] for name in ("coordinate", "displacement")}
    if not all(isinstance(g, dict) and f"{name}_x" in g for name, g in groups.items()):
        return []
    if not (masks := [group["mask"] != 0 for group in groups.values() if "mask" in group]):
        return []
    table = Table("Istra4D", [], [])
    for name, group in groups.items():
        for member in filter(group.__contains__, (f"{name}_{axis}" for axis in "xyz")):
            table.add(member, group[member])
    table.add("mask", np.all(masks, axis=0))
    return [table]


_VIC = Program(
    "VIC-2D", plausible=_sigma_is_vics, two_frames=True, frame="y up", invalid={"sigma": negative}
)
_VIC_PIXELS = replace(_VIC, unit="pixel", frame="y down")
_DICE = dict.fromkeys(("sigma", "gamma", "match"), negative)
_DICE_MODEL = " ".join(f"model{q}{a}" for q in ("coordinates", "displacement") for a in "xyz")
_MATCHID = Program("MatchID", frame="y down", prepare=_matchid_frame)
_ZNCC = dict.fromkeys(("zncc", "r1r2zncc", "r1t1zncc", "r1t2zncc"), not_positive)
_OPENCORR = Program("OpenCorr", "zncc", invalid=_ZNCC, prepare=_opencorr_subset)
_PYVALE_STEREO = "stereox stereoy stereoz stereodispumm stereodispvmm stereodispwmm"
_CONVERGED = dict.fromkeys(("converged", "stereoconverged"), not_positive)
_GOM_UNITS = r"^\W*Units\W+length\s*:"
_GOM_BARE = Program(
    "GOM stage",
    deformed="x",
    doubt="The columns are named as in a GOM stage, whose x, y, z are deformed positions, but "
    "GOM's lines above them are missing.",
)

PROGRAMS = (
    replace(_VIC, name="VIC-3D", signature="x y z u v w sigma"),
    replace(
        _VIC_PIXELS,
        signature="x y u v sigma xc",
        columns="x y u v",
        note="The pixel frame was read. For the calibrated one, map columns to x_c, y_c, u_c, v_c.",
    ),
    replace(_VIC, signature="xc yc uc vc sigma"),
    replace(_VIC_PIXELS, signature="x y u v sigma"),
    Program("DICe stereo", _DICE_MODEL, columns=_DICE_MODEL, two_frames=True, invalid=_DICE),
    Program(
        "DICe",
        "coordinatex coordinatey displacementx",
        plausible=_is_dices,
        unit="pixel",
        frame="y down",
        invalid=_DICE,
        prepare=_dice_subset,
    ),
    Program(
        "OpenCorr stereo",
        "r1r2zncc",
        columns="refx refy refz u v w",
        two_frames=True,
        invalid=_ZNCC,
    ),
    replace(_OPENCORR, columns="x y z u v w", unit="voxel", frame="image axes"),
    replace(_OPENCORR, columns="x y u v", unit="pixel", frame="y down"),
    Program(
        "iDVC",
        "x y z status objmin u v w",
        unit="voxel",
        frame="image axes",
        invalid={"status": not_zero},
    ),
    Program(
        "spam",
        "returnstatus",
        unit="voxel",
        frame="image axes",
        invalid={"returnstatus": lambda status: ~(status >= 2)},  # 1 ran out of iterations
    ),
    replace(_MATCHID, signature="coorx coory coorz", plausible=_is_matchids, deformed="coorx"),
    replace(_MATCHID, signature="coorx coory dispoutofplanew", deformed="coorx"),
    replace(_MATCHID, signature="coorimagex coorimagey"),
    replace(_MATCHID, signature="coordinatesimagex coordinatesimagey"),
    replace(_MATCHID, signature="coorx coory dispverticaldisplacementv"),
    replace(_MATCHID, signature="xpic ypic", columns="x y z u v w", two_frames=True, deformed="x"),
    replace(_MATCHID, signature="xpic ypic", columns="x y u v", two_frames=True),
    Program(
        "pyvale stereo",
        columns=_PYVALE_STEREO,
        two_frames=True,
        invalid=_CONVERGED,
        deformed="stereox",
    ),
    Program(
        "pyvale",
        columns="subsetx subsety dispu dispv",
        unit="pixel",
        frame="y down",
        invalid=_CONVERGED,
    ),
    Program("muDIC", "x y ux uy truestrainxx engstrainxx", unit="pixel", deformed="x"),
    Program("CrackPy nodemap", "xundf yundf", frame="y up"),
    Program("GOM point list", "id x y z", plausible=lambda table: len(table.names) == 4),
    Program("GOM stage", "x y", _GOM_UNITS, deformed="x"),
    *(replace(_GOM_BARE, signature=f"id x y z displacement{axis}") for axis in "xyz"),
    Program("ARAMIS", own_format=True, unit="mm", deformed="x"),
    Program(
        "Istra4D",
        "coordinates displacements",
        invalid={"mask": not_positive},
        deformed="coordinatex",
        unpack=_istra_step,
    ),
)
