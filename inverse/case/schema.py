"""The tables of a case file and their keys. What `fit` or `read` checks itself is left to them."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    FiniteFloat,
    ValidationError,
    create_model,
)

from inverse.checks import PLANES, choose
from inverse.errors import InputError
from inverse.physics.parameters import OF_WAVES, PARAMETERS
from inverse.readers.names import NEWTONS
from inverse.readers.options import OPTION_NAMES

OPTIMISERS = ("adam", "lbfgs")


class _Strict(BaseModel, extra="forbid", strict=True):
    pass


def _table(*unchecked: str, **checked: Any) -> Any:
    """A table whose keys are all optional."""
    kinds = dict.fromkeys(unchecked, Any) | checked
    fields: Any = {key: (kind, None) for key, kind in kinds.items()}
    return create_model("Table", __base__=_Strict, **fields)


def _word(what: str, allowed: Iterable[str]) -> Any:
    return Annotated[str, AfterValidator(lambda given: choose(what, given, allowed))]


def listed(given: Any) -> list[Any]:
    """One value or table stands for a list of one."""
    return given if isinstance(given, list) else [given]


def _several(kind: Any) -> Any:
    return Annotated[list[kind], BeforeValidator(listed)]


_Count = Annotated[int, Field(ge=1)]
_TABLES = {
    "specimen": _table("outline", "holes", "cracks"),
    "grid": _table("x", "y", "z", "cells", "holes", "solid"),
    "material": _table(
        *(name for names in (*PARAMETERS.values(), OF_WAVES) for name in names),
        *("regions", "known", "bounds", "start"),
        law=_several(_word("law", PARAMETERS)),
    ),
    "fit": _table(
        *("regulariser", "weight", "max_iterations"),
        optimiser=_word("optimiser", OPTIMISERS),
        by_stage=bool,
    ),
}
_LISTS = {
    "experiment": _table("data", "name", "noise", "window", "boundary", "contact", *OPTION_NAMES),
    "gauge": _table("from", "to", "name", experiment=_Count),
    "profile": _table("from", "to", "name"),
}
_TOP = _table(
    *("thickness", "thickness_std"),
    plane=_word("plane", PLANES),
    modulus_unit=str,
    force_unit=_word("force_unit", NEWTONS),
    **_TABLES,
    **{name: _several(table) for name, table in _LISTS.items()},
)
_SOURCE = _table(
    "file",
    column=str | _Count,
    rows=list[_Count] | _Count | str | _table(**{"from": _Count, "to": _Count, "step": _Count}),
    scale=FiniteFloat,
    unit=str,
    decimal=_word("decimal mark", ".,"),
    sheet=str,
    specimen=str | _Count,
    time=str | _Count,
    times=str | list[FiniteFloat] | _table(**{"from": FiniteFloat, "step": FiniteFloat}),
    offset=FiniteFloat,
)
# The keys of each table; "" is the top of the file.
KEYS = {name: tuple(table.model_fields) for name, table in ({"": _TOP} | _TABLES | _LISTS).items()}


def check_case(document: Any) -> None:
    """Refuse unknown and misplaced keys, and values of the wrong kind."""
    if fault := _fault(_TOP, document):
        *tables, key = (part for part in fault["loc"] if isinstance(part, str))
        name = tables[0] if tables else ""
        home = next((other for other, keys in KEYS.items() if key in keys), name)
        if key not in KEYS[name] and home != name:
            raise InputError(f"The key {key!r} is {_place(name)}, but belongs {_place(home)}.")
        choose(f"key {_place(name)}", key, KEYS[name])
        if key in KEYS and not tables:
            raise InputError(f"{key} must be a table, with its keys below {_place(key)[3:]}.")
        raise _refusal(key, fault)
    if not document.get("experiment"):
        raise InputError('There is no [[experiment]]. Add one, with data = "FILE".')


def check_source(said: dict[str, Any]) -> None:
    """Check a table that says where a force is to be read."""
    if fault := _fault(_SOURCE, said):
        key = fault["loc"][0]
        choose("key of a force", key, _SOURCE.model_fields)
        if key in ("rows", "times") and isinstance(said[key], dict):
            keys = "from, to and step, counted from 1" if key == "rows" else "from and step"
            raise InputError(f"A range of {key} has the keys {keys}, not {said[key]!r:.60}.")
        raise _refusal(key, fault)


def _fault(model: Any, given: Any) -> Any:
    try:
        model.model_validate(given)
    except ValidationError as error:
        return error.errors()[0]


def _refusal(key: str, fault: Any) -> Exception:
    own = fault.get("ctx", {}).get("error")
    return own or InputError(f"{key} cannot be {fault['input']!r:.60}. {fault['msg']}.")


def _place(name: str) -> str:
    if not name:
        return "at the top of the file"
    return f"in [[{name}]]" if name in _LISTS else f"in [{name}]"
