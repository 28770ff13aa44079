"""Which column of a table plays which role."""

import re
from collections import defaultdict
from collections.abc import Mapping

from inverse.errors import InputError
from inverse.readers.names import Name, fold, parse
from inverse.readers.programs.program import Program
from inverse.readers.table import Table

COORDINATES, COMPONENTS = ("x", "y", "z"), ("ux", "uy", "uz")

_IDS = ("id", "pointid", "nodeid", "subsetid", "index", "node", "point", "n")
_WEIGHTS = ("weight", "weights")


def assign(table: Table, program: Program, given: Mapping[str, str | int]) -> dict[str, int]:
    """The index of the column for each role: those `given`, and the rest by their names.

    A mapping that names x, y and a displacement gets no further coordinate or component.
    """
    names = [parse(name) for name in table.names]
    roles = {role: find(table, role, column) for role, column in given.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError("The option columns gives one column two roles.")
    free = {index: name for index, name in enumerate(names) if index not in roles.values()}

    if not ({"x", "y"} <= roles.keys() and roles.keys() & set(COMPONENTS)):
        found = (
            _by_program(table, program, roles) if program.columns else _by_name(table, free, roles)
        )
        roles = found | roles
    for role, keys in (("weight", _WEIGHTS), ("id", _IDS)):
        matches = [index for key in keys for index, name in free.items() if name.key == key]
        if matches:
            roles.setdefault(role, matches[0])

    if len(roles.keys() & set(COORDINATES)) < 2:
        raise InputError(
            f"No coordinates were recognised among {table.listing()}. Name them with the option "
            "columns, such as x=NAME,y=NAME,ux=NAME,uy=NAME."
        )
    return roles


def _by_program(table: Table, program: Program, given: dict[str, int]) -> dict[str, int]:
    keys, by_key = program.columns.split(), table.by_key()
    ndim = len(keys) // 2
    own = {role: by_key[key] for role, key in zip(COORDINATES[:ndim] + COMPONENTS[:ndim], keys)}
    foreign = [role for role in own.keys() & given if given[role] not in own.values()]
    if foreign and program.two_frames:
        raise InputError(
            f"{program.name} keeps two frames in one file, which must not be mixed. Name the "
            "coordinates and the displacement together in the option columns, or neither."
        )
    return {role: index for role, index in own.items() if index not in given.values()}


def _by_name(table: Table, free: dict[int, Name], given: dict[str, int]) -> dict[str, int]:
    places = _vector(table, free, "position", COORDINATES, given)
    moving = _vector(table, _without_gradients(free), "displacement", COMPONENTS, given)
    if not moving and not given.keys() & set(COMPONENTS):
        moving = _vector(table, free, "velocity", COMPONENTS, given)
    return places | moving


def find(table: Table, role: str, column: str | int) -> int:
    """The index of the column that a user gives by its name, or by its number from 1."""
    wanted, names = " ".join(str(column).split()), [parse(name) for name in table.names]
    if isinstance(column, str):
        spellings = (
            (wanted, [" ".join(name.split()) for name in table.names]),
            (wanted, [name.text for name in names]),
            (wanted.lower(), [name.text.lower() for name in names]),
            (fold(wanted) or wanted, [fold(name) for name in table.names]),
            (fold(wanted) or wanted, [name.key for name in names]),
        )
        for spelling, candidates in spellings:
            if candidates.count(spelling) == 1:
                return candidates.index(spelling)
            if spelling in candidates:
                raise InputError(f"Several columns are called {wanted!r}. Give {role} by number.")
    if wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    named = f"one of {table.listing()}, or " if any(table.names) else ""
    raise InputError(
        f"There is no column {wanted!r} for {role}. Use {named}a number from 1 to {len(names)}."
    )


def _without_gradients(names: dict[int, Name]) -> dict[int, Name]:
    """Beside u, v and vx, the columns ux and uy are derivatives of u."""
    if {"u", "v", "ux", "vx"} <= {name.key for name in names.values()}:
        return {i: name for i, name in names.items() if name.key not in COMPONENTS}
    return names


def _vector(
    table: Table,
    names: dict[int, Name],
    quantity: str,
    roles: tuple[str, ...],
    given: dict[str, int],
) -> dict[str, int]:
    """The columns of the one vector of this quantity."""
    found = {
        i: n for i, n in names.items() if n.quantity == quantity and roles[n.axis] not in given
    }
    families = defaultdict[str, list[int]](list)
    for index, name in found.items():
        families[name.family].append(index)
    whole = [members for members in families.values() if len(members) > 1]

    def clash(members: list[int]) -> bool:
        return len({found[index].axis for index in members}) < len(members)

    # A stray `w` or `d1` beside a whole vector of another family is not one of its components.
    chosen = [index for members in whole for index in members] or list(found)
    if quantity == "position" and not clash(list(found)):
        chosen = list(found)
    if clash(chosen):  # physical lengths before pixels
        chosen = [i for i in chosen if found[i].unit not in ("pixel", "voxel")] or chosen
    if clash(chosen) and {"Z", "W"} <= {name.text for name in names.values()}:
        chosen = [i for i in chosen if found[i].text.isupper()] or chosen  # as in VIC-3D
    # Beside v1, the 1 of u1 may count frames and not axes. So it may for x1 beside y1.
    spelt = " ".join(found[index].key for index in chosen).translate(str.maketrans("ux", "vy"))
    partners = re.findall(r"\b[vy][12]\b", spelt)
    numbered = [i for i, name in names.items() if name.key in partners and i not in chosen]
    if clash(chosen) or numbered:
        rivals = ", ".join(repr(table.label(index)) for index in [*chosen, *numbered][:40])
        raise InputError(
            f"More than one set of columns could be the {quantity}: {rivals}. Choose with the "
            f"option columns, such as {roles[0]}=NAME,{roles[1]}=NAME."
        )
    return {roles[found[index].axis]: index for index in chosen}
