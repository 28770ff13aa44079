"""CalculiX's .frd results: blocks of coordinates and of values, joined on the node's number."""

import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.readers.formats.text import lines
from inverse.readers.options import Options
from inverse.readers.table import Table

# Fields have a fixed width and may touch. Some builds write three digits in an exponent.
_NODE = re.compile(r"\s*-1\s*(\d{1,10}?)" + 3 * r"\s*([-+]?\d\.\d++[Ee][-+]\d{2,3}?|NaN)" + r"\s*")
_MODES = {"2": "a mode of vibration", "4": "part of a buckling analysis"}  # by type of analysis

Lines = Iterator[tuple[int, str]]


def read_frd(path: Path, options: Options) -> list[Table]:
    """One table for each DISP block."""
    nodes, analysis, tables = np.empty((0, 4)), "", []
    source = enumerate(lines(path), 1)
    for _, line in source:
        words = line.split()
        if words[:1] == ["2C"]:
            if words[-1] in ("2", "3") and len(words) == 3:
                raise InputError(
                    "This .frd file is binary. Ask CalculiX for *NODE FILE and *EL FILE in place "
                    "of *NODE OUTPUT and *ELEMENT OUTPUT."
                )
            nodes = np.r_[nodes, _block(source)]
        elif line.lstrip().startswith("100C"):
            analysis = line.lstrip()[54:56].strip()
        elif words[:2] == ["-4", "DISP"]:
            tables.append(_joined(nodes, _block(source)))
            if analysis in _MODES:
                tables[-1].fault = f"It is {_MODES[analysis]}. Choose a static step."
    if not tables:
        raise InputError("This .frd file has no DISP block. Ask CalculiX for U under *NODE FILE.")
    return tables


def _block(source: Lines) -> np.ndarray:
    """The rows (N, 4) up to the block's end: a node's number and its vector."""
    values = array("d")
    for count, line in source:
        if match := _NODE.fullmatch(line):
            values.extend(map(float, match.groups()))
        elif line.split() == ["-3"]:
            return np.frombuffer(values).reshape(-1, 4)
        elif line.split()[:1] not in ([], ["-5"]):  # that names a component
            raise InputError(f"Line {count} is not a node with three values. Run CalculiX again.")
    raise EOFError("a block has no end")


def _joined(nodes: np.ndarray, moved: np.ndarray) -> Table:
    """Results may have been asked for at some of the nodes only."""
    _, at, rows = np.intersect1d(nodes[:, 0], moved[:, 0], return_indices=True)
    if len(rows) < len(moved):
        raise InputError("Its DISP block has nodes without coordinates. Run CalculiX again.")
    names = ["node", "x", "y", "z", "D1", "D2", "D3"]
    return Table("CalculiX", names, [*nodes[at].T, *moved[rows, 1:].T])
