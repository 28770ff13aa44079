"""Which program wrote a file. To add one, add its `Program` to one of the lists joined here."""

import re
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.readers.options import Options
from inverse.readers.programs import correlation, matlab, piv, simulation
from inverse.readers.programs.program import Program
from inverse.readers.table import Table

# The first that fits wins.
PROGRAMS = (*piv.PROGRAMS, *correlation.PROGRAMS, *simulation.PROGRAMS, *matlab.PROGRAMS)


def identify(table: Table, options: Options) -> Program:
    """The program that wrote a table. Columns that it leaves unnamed get their names here."""
    keys = table.by_key().keys()
    own = [program for program in PROGRAMS if program.own_format and program.name == table.format]
    for program in own or [program for program in PROGRAMS if not program.own_format]:
        if (
            not program.unpack
            and keys >= {*program.signature.split(), *program.columns.split()}
            and _marks(program, table.preamble)
            and (not program.plausible or program.plausible(table))
        ):
            if program.prepare:
                program.prepare(table, options)
            return program
    if not any(table.names) and not options.columns:
        return _unnamed(table, options)
    unpacked = (program for program in PROGRAMS if program.unpack and program.name == table.format)
    return next(unpacked, Program(table.format))


def header(line: str) -> list[str] | None:
    """The names in a header of a program's own making, or None if this line is no such header."""
    return next(
        (p.header(line[:2000]) for p in PROGRAMS if p.header and _marks(p, line[:2000])), None
    )


def unpack(tree: dict[str, Any]) -> list[Table]:
    """The frames in the variables of a MAT or HDF5 file, or none if no known program saved them."""
    for program in PROGRAMS:
        fits = tree.keys() >= set(program.signature.split())
        if fits and program.unpack and (frames := program.unpack(tree)):
            return frames
    structs = (member for member in tree.values() if isinstance(member, dict))
    found = list(filter(None, map(unpack, structs)))
    if len(found) > 1:
        raise InputError(f"It holds {len(found)} separate analyses. Save one to a file.")
    return found[0] if found else []


def _marks(program: Program, text: str) -> bool:
    return bool(re.search(program.mark, text, re.IGNORECASE | re.MULTILINE))


def _unnamed(table: Table, options: Options) -> Program:
    """Without a header, only a lattice in the first columns shows which the coordinates are."""
    width = len(table.names)
    if 4 <= width <= 7 and _is_lattice(table.columns[:2]):
        return piv.headerless(table, options)
    if width == 6 and _is_lattice(table.columns[:3]):
        table.names[:] = "xyzuvw"
        return Program(table.format, note="There is no header. It was taken for x, y, z, u, v, w.")
    raise InputError(
        f"No header names its {width} columns. Add one, or say which is which with the option "
        "columns, such as x=1,y=2,ux=3,uy=4. If it is one matrix of several, name their files with "
        "the option matrices."
    )


def _is_lattice(columns: list[np.ndarray]) -> bool:
    """Whether the rows are, on the whole, distinct points that fill much of a lattice."""
    counts, codes = zip(
        *((len(u), i) for u, i in (np.unique(c, return_inverse=True) for c in columns))
    )
    sites, rows = np.prod(counts, dtype=float), len(columns[0])
    if min(counts) < 2 or max(counts) > rows / 2 or sites > 4 * rows:
        return False
    return len(np.unique(np.ravel_multi_index(codes, counts))) > 0.6 * rows
