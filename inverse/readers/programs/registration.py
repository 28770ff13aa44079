"""What the vectors of a NIfTI volume mean, by the program that wrote it."""

from typing import Any, NamedTuple

import numpy as np

from inverse.errors import InputError
from inverse.readers.options import Options

_VECTOR, _DISPLACEMENT, _FSL_WARPS = 1007, 1006, range(2006, 2018)  # intent codes
_NIFTYREG_POSITIONS = {0: True, 1: False}  # by intent_p1; other kinds are no dense motion


class Vectors(NamedTuple):
    """The writer, the vectors' frame, and whether they are positions: None if nothing says."""

    format: str
    frame: str
    positions: bool | None = None


def nifti_vectors(header: Any, axes: np.ndarray, options: Options) -> Vectors:
    """What a header says, for a volume whose index steps are the columns of `axes` (3, 3)."""
    intent = int(header["intent_code"])
    if header["intent_name"].item().startswith(b"NREG_TRANS"):
        if (kind := float(header["intent_p1"])) not in _NIFTYREG_POSITIONS:
            raise InputError(
                "This NiftyReg file holds a spline's control points or a velocity field. Turn it "
                "into displacement with reg_transform -disp."
            )
        return Vectors("NiftyReg", "ras", _NIFTYREG_POSITIONS[int(kind)])
    if header["intent_name"].item() == b"Mapping":  # each voxel's new position, in world mm
        return Vectors("SPM", "ras", True)
    if intent == _DISPLACEMENT:
        return Vectors("NIfTI", "ras", False)
    if options.vectors:
        return Vectors("NIfTI", options.vectors)
    if intent in _FSL_WARPS:
        raise InputError("This is an FSL warp, in FSL's own frame. Convert it to an ITK field.")
    placed = header["qform_code"] > 0 or header["sform_code"] > 0
    if intent == _VECTOR and placed and header["dim"][0] == 5:
        return Vectors("NIfTI", "lps")  # how ITK, and everything built on it, writes a field
    if np.allclose(axes, np.diag(abs(np.diag(axes)))):
        return Vectors("NIfTI", "ras")
    raise InputError(
        "The volume's axes are turned or mirrored, and it does not say which frame its vectors "
        "are in. Give the option vectors: ras, lps or voxel."
    )
