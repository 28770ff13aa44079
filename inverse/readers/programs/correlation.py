"""The tables of programs for image and volume correlation, and of Abaqus."""

from dataclasses import replace

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import parse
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
    if {"coory", "coordinatesimagey"} <= set(keys):
        y, row = (table.column(keys.index(key)) for key in ("coory", "coordinatesimagey"))
        if np.nansum(np.diff(y) * np.diff(row)) < 0:
            table.frame = "y up"


def _abaqus_coordinates(table: Table, options: Options) -> None:
    if not options.columns and not any(parse(n).quantity == "position" for n in table.names):
        raise InputError(
            f"This Abaqus report has {table.listing()} but no coordinates. Add the output COORD "
            "to it, or write it as CSV, which has X, Y and Z."
        )


_VIC = Program(
    "VIC-2D", plausible=_sigma_is_vics, two_frames=True, frame="y up", invalid={"sigma": negative}
)
_VIC_PIXELS = replace(_VIC, unit="pixel", frame="y down")
_DICE = dict.fromkeys(("sigma", "gamma", "match"), negative)
_DICE_MODEL = " ".join(f"model{q}{a}" for q in ("coordinates", "displacement") for a in "xyz")
_MATCHID = Program("MatchID", frame="y down", prepare=_matchid_frame)
_ZNCC = dict.fromkeys(("zncc", "r1r2zncc", "r1t1zncc", "r1t2zncc"), not_positive)
_PYVALE_STEREO = "stereox stereoy stereoz stereodispumm stereodispvmm stereodispwmm"
_CONVERGED = dict.fromkeys(("converged", "stereoconverged"), not_positive)
_GOM_UNITS = r"^\W*Units\W+length\s*:"
_GOM_BARE = Program(
    "GOM stage",
    deformed="x",
    doubt="The columns are named as in a GOM stage, whose x, y, z are deformed positions, but "
    "GOM's lines above them are missing.",
)
_ABAQUS = Program(
    "Abaqus report",
    deformed="coordcoor1",
    doubt="Abaqus's COORD is the deformed position if the step had NLGEOM on, and else is not.",
    prepare=_abaqus_coordinates,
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
        "DICe", "coordinatex coordinatey displacementx", unit="pixel", frame="y down", invalid=_DICE
    ),
    Program(
        "OpenCorr stereo",
        "r1r2zncc",
        columns="refx refy refz u v w",
        two_frames=True,
        invalid=_ZNCC,
    ),
    Program(
        "OpenCorr", "zncc", columns="x y z u v w", unit="voxel", frame="image axes", invalid=_ZNCC
    ),
    Program("OpenCorr", "zncc", columns="x y u v", unit="pixel", frame="y down", invalid=_ZNCC),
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
    replace(_MATCHID, signature="coorimagex coorimagey"),
    replace(_MATCHID, signature="coordinatesimagex coordinatesimagey"),
    replace(_MATCHID, signature="coorx coory dispverticaldisplacementv"),
    replace(_MATCHID, signature="xpic ypic", columns="x y z u v w", two_frames=True),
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
    Program("CrackPy nodemap", "xundf yundf", frame="y up"),
    Program("GOM point list", "id x y z", plausible=lambda table: len(table.names) == 4),
    Program("GOM stage", "x y", _GOM_UNITS, deformed="x"),
    *(replace(_GOM_BARE, signature=f"id x y z displacement{axis}") for axis in "xyz"),
    replace(_ABAQUS, mark="Field Output Report"),
    replace(_ABAQUS, signature="coordcoor1"),
    replace(_ABAQUS, signature="nodelabel uu1"),
)
