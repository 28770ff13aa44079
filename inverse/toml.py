"""TOML as people save it, within the limits for a case file."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli

from inverse.errors import InputError
from inverse.readers.formats.lines import lines

MAX_BYTES = 64 * 2**20
MAX_KEYS = 50_000
MAX_DEPTH = 8  # parts of a dotted key, and levels of tables and lists

_TOO_DEEP = f"Tables, lists or a key's dotted parts are nested over {MAX_DEPTH} deep. Flatten them."
_PASTED = str.maketrans("\u00a0\u201c\u201d\u201e\u2018\u2019\u2212", ' """\'\'-')


def load(path: Path) -> dict[str, Any]:
    """The tables of a file in any encoding."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError("It is over the limit of 64 MiB for a case file.")
    text = "".join(lines(path))
    if len(re.findall(r"(?m)[\w\"'] *=|^\[+\w", text)) > MAX_KEYS:
        raise InputError(f"It has over {MAX_KEYS:,} keys. Give many shapes as one .npy file.")
    try:
        document = _parse(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(
            f'It is not valid TOML: {str(error)[:200]}. Words need quotes ("stress"), numbers a '
            "decimal point (0.3), and paths forward slashes."
        ) from None
    _check_values(document, MAX_DEPTH)
    return document


def _parse(text: str) -> dict[str, Any]:
    with suppress(tomli.TOMLDecodeError):
        return tomli.loads(text)
    return tomli.loads(text.translate(_PASTED))  # with a web page's spaces, quotes and minus signs


def _check_values(value: Any, depth: int) -> None:
    if isinstance(value, dict | list):
        if not depth:
            raise InputError(_TOO_DEEP)
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth - 1)
    elif isinstance(value, int) and value.bit_length() > 63:
        raise InputError("An integer has more than 64 bits. Write it with an exponent, as 1e20.")
