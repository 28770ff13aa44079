"""VTK data sets, from simulation and volume correlation."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.names import MOTIONS, parse
from inverse.readers.options import Options
from inverse.readers.table import Table, library

_OTHER_VECTORS = re.compile(
    "force|reaction|normal|accel|grad|tcoord|colou?r|rgb|flux|traction", re.I
)
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32 | 8  # bits of vtkGhostType; 8 marks a cell that was refined


def read_vtk(path: Path, options: Options) -> list[Table]:
    """Any VTK data set, legacy or XML, with vectors at its points or else in its cells."""
    core = library("vtkmodules.vtkCommonCore", "VTK")
    filters = library("vtkmodules.vtkFiltersCore", "VTK")
    to_numpy = library("vtkmodules.util.numpy_support", "VTK").vtk_to_numpy
    with path.open("rb") as file:
        start = file.read(4096)
    _check_size(start)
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
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(complaints)
    try:
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(console)
        core.vtkLogger.SetStderrVerbosity(verbosity)
    data = reader.GetOutput()
    if complaints.GetOutput() or data is None or not data.IsA("vtkDataSet"):
        said = " ".join(complaints.GetOutput().split("\n")[1:2])
        raise InputError(f"VTK found no complete data set in it. Export it again. {said}")

    in_cells = not _has_vectors(data.GetPointData()) and _has_vectors(data.GetCellData())
    attributes = data.GetCellData() if in_cells else data.GetPointData()
    ghosts = attributes.GetArray("vtkGhostType")
    bits = _HIDDEN_CELL if in_cells else _HIDDEN_POINT
    hidden = np.zeros(0, bool) if ghosts is None else to_numpy(ghosts).astype(int) & bits != 0
    attributes.RemoveArray("vtkGhostType")  # or the filter below would pass over some cells
    if in_cells:
        centres = filters.vtkCellCenters()
        centres.SetInputData(data)
        centres.Update()
        data = centres.GetOutput()
    title = start.decode("utf-8", "replace").partition("\n")[2].partition("\n")[0]
    table = Table("VTK", [*"xyz"], list(to_numpy(data.GetPoints().GetData()).T), title)
    arrays = {array.GetName() or "": to_numpy(array) for array in _arrays(data.GetPointData())}
    vectors = [name for name, values in arrays.items() if values.shape[1:] in ((2,), (3,))]
    for name, values in arrays.items():
        if values.ndim == 1:
            table.names.append(name)
            table.columns.append(values)
        elif name in vectors:
            described = parse(name)
            stem, unit = described.text, f" [{described.unit}]" if described.unit else ""
            unknown = not parse(f"{stem}:0").quantity and not _OTHER_VECTORS.search(stem)
            if len(vectors) == 1 and unknown and not options.columns:
                stem = "velocity" if "veloc" in stem.lower() else "displacement"
                table.notes.append(f"The only vectors, {name!r}, were taken for {stem}.")
            table.names += [f"{stem}:{index}{unit}" for index in range(values.shape[1])]
            table.columns += list(values.T)
    if "x" not in (options.columns or {}):
        table = _without_copied_points(table)
    moving = [v for n, v in zip(table.names, table.columns) if parse(n).quantity in MOTIONS]
    lost = _in_no_cell(data, to_numpy) & ~np.any(moving, axis=0) & bool(moving)
    blanked = hidden if hidden.any() else np.zeros_like(lost)
    if blanked.any() or lost.any():
        table = table.take(~(blanked | lost))
        table.dropped["blanked"] = int(blanked.sum())
        table.dropped["zeros that belong to no cell"] = int((lost & ~blanked).sum())
    return [table]


def _without_copied_points(table: Table) -> Table:
    """Where scalars repeat the points, keep those: their names may give the unit."""
    tolerance = 1e-5 * np.nanmax(np.abs(table.columns[:3]), initial=0)
    copied = {
        name.axis
        for name, values in zip(map(parse, table.names[3:]), table.columns[3:])
        if name.quantity == "position"
        and np.allclose(values, table.columns[name.axis], rtol=0, atol=tolerance, equal_nan=True)
    }
    return table.select([index for index in range(len(table.names)) if index not in copied])


def _in_no_cell(data: Any, to_numpy: Any) -> np.ndarray:
    """The points (N,) that a mesh does not use. A mere cloud of points uses them all."""
    kinds = ("GetCells",) if data.IsA("vtkUnstructuredGrid") else ()
    kinds += ("GetVerts", "GetLines", "GetPolys", "GetStrips") * data.IsA("vtkPolyData")
    lists = [getattr(data, kind)() for kind in kinds if data.GetNumberOfCells()]
    unused = np.full(data.GetNumberOfPoints(), bool(lists))
    for cells in lists:
        unused[to_numpy(cells.GetConnectivityArray())] = False
    return unused


def _check_size(start: bytes) -> None:
    """A compressed or a regular data set can have far more points than its file has bytes."""
    declared = lambda pattern: [list(map(int, n.split())) for n in re.findall(pattern, start)]
    boxes = declared(rb'(?:\nDIMENSIONS |NumberOfPoints="\s*)([\d ]+)')
    for extent in declared(rb'Extent="([-\d ]+)"'):
        boxes.append([high - low + 1 for low, high in zip(extent[::2], extent[1::2])])
    check_file_size(6 * 8 * max(map(math.prod, boxes), default=0))


def _arrays(attributes: Any) -> list[Any]:
    arrays = map(attributes.GetArray, range(attributes.GetNumberOfArrays()))
    return [array for array in arrays if array is not None]


def _has_vectors(attributes: Any) -> bool:
    return any(array.GetNumberOfComponents() in (2, 3) for array in _arrays(attributes))
