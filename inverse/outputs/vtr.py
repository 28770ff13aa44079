"""A result as a VTK rectilinear grid, for ParaView."""

import tempfile
from pathlib import Path

import numpy as np
from pyevtk.vtk import VtkFile, VtkRectilinearGrid

from inverse.outputs.store import FORMAT
from inverse.result import Result


def vtr(result: Result) -> bytes:
    """The moduli and their standard deviations per cell."""
    nodes = dict(zip("xyz", (*result.nodes, np.zeros(1))))
    cells = result._columns() | {"solid": ~np.isnan(result.E)}
    extent = (0, 0, 0), [len(axis) - 1 for axis in nodes.values()]
    with tempfile.TemporaryDirectory() as folder:
        file = VtkFile(f"{folder}/result", VtkRectilinearGrid).openGrid(*extent)
        file.openElement("FieldData")  # `gridToVTK` puts these where VTK does not read them
        for name, value in (("format", FORMAT), ("relative", int(result.relative))):
            file.xml.openElement("DataArray").addAttributes(Name=name, NumberOfTuples=1)
            file.xml.addAttributes(type="Float64", format="ascii").addText(str(value))
            file.closeElement("DataArray")
        file.closeElement("FieldData")
        file.openPiece(*extent)
        for section, arrays in (("CellData", cells), ("Coordinates", nodes)):
            file.xml.openElement(section).addAttributes(Scalars=next(iter(arrays)))
            for name, values in arrays.items():
                file.addHeader(name, "float64", values.size, 1)
            file.closeElement(section)
        file.closePiece()
        file.closeGrid()
        for values in (*cells.values(), *nodes.values()):
            file.appendData(np.ravel(values, order="F").astype(float))  # VTK runs x fastest
        file.save()
        return Path(file.getFileName()).read_bytes()
