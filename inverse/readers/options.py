"""What a user can say about a file. Python, the case file and the flags share these names."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from inverse.checks import choose, interval
from inverse.errors import InputError

VECTOR_ROLES = ("x", "y", "z", "ux", "uy", "uz")
ROLES = (*VECTOR_ROLES, "weight", "valid", "invalid", "id")


def _option(
    kind: Any, meaning: str, default: Any = None, choices: tuple[str, ...] = (), metavar: str = ""
) -> Any:
    about = {"kind": kind, "help": meaning, "choices": choices, "metavar": metavar}
    return field(default=default, metadata=about)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `read`."""

    columns: Mapping[str, str | int] | None = _option(
        Mapping, f"the column, by name or by number from 1, for any of {', '.join(ROLES)}"
    )
    scale: float | None = _option(Real, "multiply all lengths by this, such as mm per pixel")
    unit: str | None = _option(
        str, "the unit of length to end up in, such as mm; with scale, a label"
    )
    flip_y: bool = _option(bool, "reverse the y axis: y and uy change sign", False)
    flip_uy: bool | None = _option(bool, "whether uy alone changes sign, being stored against y")
    deformed: bool | None = _option(bool, "whether the coordinates are those of the deformed body")
    positions: bool | None = _option(bool, "whether the vectors are the deformed positions")
    stage: int | str | Sequence[int] | None = _option(
        object, 'the frame of a file with several, from 1; for a load series a list, or "all"'
    )
    flatten: bool = _option(bool, "lay a surface measured in 3D in its own plane", False)
    reference: str | os.PathLike[str] | None = _option(
        (str, os.PathLike), "the unloaded stage of a point list, joined on id"
    )
    displacement_scale: float | None = _option(
        Real, "multiply displacement or velocity by this to get the coordinates' unit"
    )
    drop_zeros: bool | None = _option(bool, "whether a vector of exact zeros is an invalid point")
    decimal: str | None = _option(str, "the decimal mark of a text table", choices=(".", ","))
    sheet: str | None = _option(str, "the sheet of a workbook")
    axes: str | None = _option(
        str,
        "the order of an array's axes, such as yx for an image",
        choices=("xy", "yx", "xyz", "yxz", "zyx"),
    )
    vectors: str | None = _option(
        str, "the frame of an image's vectors: ras, lps or voxel", choices=("ras", "lps", "voxel")
    )
    rotate: float | None = _option(
        Real, "turn the data by these degrees about the origin, from x towards y", metavar="DEGREES"
    )
    crop: Mapping[str, str | Sequence[float]] | None = _option(
        Mapping, "the range of x, y or z to keep, after rotate", metavar="x=LOW:HIGH,..."
    )
    matrices: Mapping[str, str | os.PathLike[str]] | None = _option(
        Mapping,
        f"where each matrix has its own file: those for any of {', '.join(VECTOR_ROLES)}",
        metavar="x=FILE,y=FILE,...",
    )
    frequency: Any = _option(
        Real, "that of a wave, which is complex or frames in time; a list if several", metavar="HZ"
    )
    magnitude: str | os.PathLike[str] | None = _option(
        (str, os.PathLike), "the image of the signal's strength that goes with phase images"
    )

    def __post_init__(self) -> None:
        several = self.frequency if isinstance(self.frequency, list | tuple) else ()
        given = [(o, getattr(self, o.name)) for o in fields(self)]
        for option, value in (
            (o, x) for o, one in given for x in (several if several and one is several else [one])
        ):
            about = option.metadata
            if value is None:
                continue
            if not isinstance(value, about["kind"]):
                wanted = "true or false" if about["kind"] is bool else about["help"]
                raise InputError(f"{option.name} cannot be {value!r}. It says: {wanted}.")
            if about["choices"] and value not in about["choices"]:
                raise InputError(f"{option.name} must be one of {about['choices']}, not {value!r}.")
            if about["kind"] is Real:
                low, kind = (-math.inf, "finite") if option.name == "rotate" else (0, "positive")
                if isinstance(value, bool) or not low < value < math.inf:
                    raise InputError(f"{option.name} must be a {kind} number, not {value!r}.")
        for role, column in (self.columns or {}).items():
            choose("role in columns", role, ROLES)
            if isinstance(column, bool) or not isinstance(column, str | Integral):
                raise InputError(f"columns: {role} needs a name or a number, not {column!r}.")
        for role, name in (self.matrices or {}).items():
            choose("role in matrices", role, VECTOR_ROLES)
            if not isinstance(name, str | os.PathLike) or "\0" in os.fspath(name):
                raise InputError(f"matrices: {role} needs the name of a file, not {name!r:.40}.")
        if isinstance(self.stage, Integral) and not isinstance(self.stage, bool):
            object.__setattr__(self, "stage", int(self.stage))
        if self.magnitude and not self.frequency:
            raise InputError("magnitude is for a scan of a wave. Give its frequency too.")
        if self.reference and self.deformed:
            raise InputError(
                "With a reference stage the points are undeformed. Leave out deformed."
            )
        self.frame_numbers()
        self.box()

    def box(self) -> dict[str, tuple[float, float]]:
        """The ends of each axis that `crop` names. As text, 'low:high' may leave one open."""
        box = {}
        for axis, given in (self.crop or {}).items():
            choose("axis in crop", axis, "xyz")
            ends: Any = given
            if isinstance(given, str):
                low, colon, high = map(str.strip, given.partition(":"))
                if not colon:
                    raise InputError(f"crop: {axis} must be LOW:HIGH, not {given!r:.40}.")
                ends = [low or -math.inf, high or math.inf]
            box[axis] = interval(f"crop: {axis}", ends)
        return box

    def frame_numbers(self) -> list[int]:
        """The frames that `stage` names, or none if it leaves them all."""
        if self.stage is None or isinstance(self.stage, str) and self.stage == "all":
            return []
        listed: Any = self.stage if isinstance(self.stage, list | tuple | range) else [self.stage]
        whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in listed)
        if not listed or not whole or min(listed) < 1:
            raise InputError(
                f'stage must be a number from 1, a list of them or "all", not {self.stage!r:.40}.'
            )
        return list(map(int, listed))


OPTION_NAMES = tuple(option.name for option in fields(Options))
