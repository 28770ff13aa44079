"""Displacement volumes from image registration and simulation: NIfTI and VTK."""

import gzip
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.names import known_unit, parse
from inverse.readers.options import Options
from inverse.readers.table import Table, library

_VECTOR, _DISPLACEMENT, _FSL_WARPS = 1007, 1006, range(2006, 2018)  # NIfTI intent codes


def read_nifti(path: Path, options: Options) -> Table:
    """A NIfTI volume of vectors, at the world positions that its affine gives."""
    nibabel = library("nibabel", "NIfTI")
    with path.open("rb") as raw:
        packed = raw.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else path.open("rb") as file:
        second = file.read(8)[4:7] == b"n+2"
        file.seek(0)
        image = (nibabel.Nifti2Image if second else nibabel.Nifti1Image).from_stream(file)
        shape, ndim = image.shape[:3], image.shape[-1]
        if image.shape[3:] not in ((2,), (3,), (1, 2), (1, 3)) or (ndim == 2 and shape[2] > 1):
            raise InputError(
                f"An image of shape {image.shape} is not a displacement field, which has shape "
                "(nx, ny, nz, 3) or (nx, ny, nz, 1, 3)."
            )
        check_file_size(16 * math.prod(image.shape))
        stored = image.get_fdata().reshape(-1, ndim)

    frame = options.vectors or _vector_frame(image)
    axes = image.affine[:ndim, :ndim]
    to_world = {
        "ras": np.eye(ndim),
        "lps": np.diag([-1.0, -1.0, 1.0][:ndim]),
        "voxel": axes,
    }[frame]
    # Mixing components only where the frame does keeps an unmeasured one from spoiling the rest.
    vectors = [stored[:, row != 0] @ row[row != 0] for row in to_world]
    points = nibabel.affines.apply_affine(image.affine, np.indices(shape).reshape(3, -1).T)
    unit = known_unit(image.header.get_xyzt_units()[0]) or ""
    names = [f"{prefix}{axis} [{unit}]" for prefix in ("", "u") for axis in "xyz"[:ndim]]
    table = Table("NIfTI", names, [*points.T[:ndim], *vectors], frame="RAS")
    if not options.vectors:
        table.notes.append(
            f"The vectors were taken to be lengths in the {frame.upper()} frame. If they are not, "
            "give the option vectors (ITK, ANTs and elastix write lps)."
        )
    return table


def _vector_frame(image: Any) -> str:
    intent = int(image.header["intent_code"])
    if intent in _FSL_WARPS:
        raise InputError("This is an FSL warp, in FSL's own frame. Convert it to an ITK field.")
    if intent == _VECTOR and image.header["qform_code"] > 0 and len(image.shape) == 5:
        return "lps"  # how ITK, and everything built on it, writes a field
    axes = image.affine[:3, :3]
    if intent == _DISPLACEMENT or np.allclose(axes, np.diag(abs(np.diag(axes)))):
        return "ras"
    raise InputError(
        "The volume's axes are turned or mirrored, and it does not say which frame its vectors "
        "are in. Give the option vectors: ras, lps or voxel."
    )


def read_vtk(path: Path, options: Options) -> Table:
    """Any VTK data set, legacy or XML, with vectors at its points or else in its cells."""
    core = library("vtkmodules.vtkCommonCore", "VTK")
    filters = library("vtkmodules.vtkFiltersCore", "VTK")
    to_numpy = library("vtkmodules.util.numpy_support", "VTK").vtk_to_numpy
    with path.open("rb") as file:
        start = file.read(4096)
    _check_declared_size(start)
    if b"<VTKFile" in start:
        reader = library("vtkmodules.vtkIOXML", "VTK").vtkXMLGenericDataObjectReader()
    else:
        reader = library("vtkmodules.vtkIOLegacy", "VTK").vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        if re.search(rb"\n\s*ASCII", start, re.IGNORECASE):
            # An array that runs into the end of the file is filled with garbage, without a word.
            # One that runs into a keyword is reported.
            reader.ReadFromInputStringOn()
            reader.SetInputString(path.read_text("utf-8", "replace") + "\nFIELD end 0\n")
    reader.SetFileName(str(path))

    # VTK reports damage by printing, and then hands back what it has.
    complaints, console = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(complaints)
    try:
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(console)
    data = reader.GetOutput()
    if complaints.GetOutput() or data is None or not data.IsA("vtkDataSet"):
        said = " ".join(complaints.GetOutput().split("\n")[1:2])
        raise InputError(f"VTK found no complete data set in it. Export it again. {said}")

    if not _has_vectors(data.GetPointData()) and _has_vectors(data.GetCellData()):
        centres = filters.vtkCellCenters()
        centres.SetInputData(data)
        centres.Update()
        data = centres.GetOutput()
    table = Table("VTK", ["x", "y", "z"], list(to_numpy(data.GetPoints().GetData()).T))
    arrays = {array.GetName() or "": to_numpy(array) for array in _arrays(data.GetPointData())}
    vectors = [name for name, values in arrays.items() if values.shape[1:] in ((2,), (3,))]
    for name, values in arrays.items():
        if values.ndim == 1:
            table.names.append(name)
            table.columns.append(values)
        elif name in vectors:
            described = parse(name)
            stem, unit = described.text, f" [{described.unit}]" if described.unit else ""
            if len(vectors) == 1 and not parse(f"{stem}:0").quantity and not options.columns:
                table.notes.append(f"The only vectors, {name!r}, were taken for displacement.")
                stem = "displacement"
            table.names += [f"{stem}:{index}{unit}" for index in range(values.shape[1])]
            table.columns += list(values.T)
    return table


def _check_declared_size(start: bytes) -> None:
    if extent := re.search(rb'WholeExtent="([-\d ]+)"', start):
        ends = list(map(int, extent[1].split()))
        check_file_size(48 * math.prod(high - low + 1 for low, high in zip(ends[::2], ends[1::2])))
    if count := re.search(rb'(?:NumberOfPoints="|\nPOINTS |\nPOINT_DATA )(\d+)', start):
        check_file_size(48 * int(count[1]))


def _arrays(attributes: Any) -> list[Any]:
    arrays = map(attributes.GetArray, range(attributes.GetNumberOfArrays()))
    return [array for array in arrays if array is not None]


def _has_vectors(attributes: Any) -> bool:
    return any(array.GetNumberOfComponents() in (2, 3) for array in _arrays(attributes))
