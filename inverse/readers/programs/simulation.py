"""The results of finite-element programs, in which a vector of zeros is a support."""

from dataclasses import replace

from inverse.errors import InputError
from inverse.readers.names import parse
from inverse.readers.options import Options
from inverse.readers.programs.program import Program
from inverse.readers.table import Table


def _abaqus_coordinates(table: Table, options: Options) -> None:
    if not options.columns and not any(parse(n).quantity == "position" for n in table.names):
        raise InputError(
            f"This Abaqus report has {table.listing()} but no coordinates. Add the output COORD "
            "to it, or write it as CSV, which has X, Y and Z."
        )


def _febio_coordinates(table: Table, options: Options) -> None:
    if not options.columns and not {"x", "y"} <= set(table.names):
        raise InputError(
            f"This FEBio record has {table.listing()} but no coordinates. Log node_data with "
            'data="x;y;z;ux;uy;uz" and without a name.'
        )


def _comsol_frame(table: Table, options: Options) -> None:
    if "x" in table.names and options.deformed is None:
        table.notes.append(
            "COMSOL's x, y, z were taken as undeformed. With geometric nonlinearity they are not: "
            "then set the option deformed to true, or export in the material frame (X, Y, Z)."
        )


_ABAQUS = Program(
    "Abaqus report",
    deformed="coordcoor1",
    doubt="Abaqus's COORD is the deformed position if the step had NLGEOM on, and else is not.",
    prepare=_abaqus_coordinates,
)

PROGRAMS = (
    Program("CalculiX", own_format=True, drop_zeros=False),
    Program("COMSOL", own_format=True, drop_zeros=False, prepare=_comsol_frame),
    Program("FEBio", own_format=True, drop_zeros=False, deformed="x", prepare=_febio_coordinates),
    Program("FEBio Studio", mark=r"\Avtk output at time", drop_zeros=False, deformed="x position0"),
    replace(_ABAQUS, mark="Field Output Report"),
    replace(_ABAQUS, signature="coordcoor1"),
    replace(_ABAQUS, signature="nodelabel uu1"),
)
