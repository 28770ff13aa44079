"""A result as a VTK rectilinear grid, for ParaView."""

from typing import BinaryIO

import numpy as np

from inverse.outputs.store import FORMAT
from inverse.result import Result


def write_vtr(file: BinaryIO, result: Result) -> None:
    """Write the moduli and their standard deviations per cell, as raw appended data."""
    nodes = (*result.nodes, np.zeros(1))[:3]
    cells = result.moduli | {f"{name}_std": std for name, std in result.std.items()}
    cells["solid"] = ~np.isnan(result.E)
    blocks: list[np.ndarray] = []

    def declare(arrays: dict[str, np.ndarray]) -> str:
        tags = ""
        for name, values in arrays.items():
            offset = sum(8 + block.nbytes for block in blocks)
            blocks.append(np.asarray(values, "<f8").ravel(order="F"))  # VTK runs x fastest
            tags += (
                f'<DataArray type="Float64" Name="{name}" NumberOfTuples="{values.size}" '
                f'format="appended" offset="{offset}"/>\n'
            )
        return tags

    extent = " ".join(f"0 {len(axis) - 1}" for axis in nodes)
    about = {"format": np.array([FORMAT]), "relative": np.array([result.relative])}
    file.write(
        '<?xml version="1.0"?>\n<VTKFile type="RectilinearGrid" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64">\n'
        f'<RectilinearGrid WholeExtent="{extent}">\n<FieldData>\n{declare(about)}</FieldData>\n'
        f'<Piece Extent="{extent}">\n<CellData Scalars="E">\n{declare(cells)}</CellData>\n'
        f"<Coordinates>\n{declare(dict(zip('xyz', nodes)))}</Coordinates>\n"
        '</Piece>\n</RectilinearGrid>\n<AppendedData encoding="raw">\n_'.encode()
    )
    for block in blocks:
        file.write(block.nbytes.to_bytes(8, "little") + block.tobytes())
    file.write(b"\n</AppendedData>\n</VTKFile>\n")
