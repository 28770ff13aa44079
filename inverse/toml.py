"""TOML as people save it, parsed within bounds of time and memory."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from inverse.errors import InputError
from inverse.readers.formats.text import encoding

MAX_BYTES = 64 * 2**20
MAX_KEYS = 50_000
MAX_DEPTH = 8  # parts of a dotted key, and levels of tables and lists

# A string that is never closed takes the rest of its line or file, which keeps the scan linear.
_STRING_OR_COMMENT = re.compile(
    r'''("""(?:[^"\\]++|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]++|\\.)*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?|#[^\n]*+)""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}")
_TABLE = re.compile(r"^[ \t]*+\[[^,\n]*+$", re.MULTILINE)


def load(path: Path) -> dict[str, Any]:
    """The tables of a file in any encoding."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError("It is over the limit of 64 MiB for a case file.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    text = re.sub("\r\n?", "\n", raw.decode(encoding(raw), "replace").rstrip("\x1a"))
    pieces = _STRING_OR_COMMENT.split(text)
    pieces[::2] = [piece.replace("\u00a0", " ") for piece in pieces[::2]]  # pasted from a web page
    _check_keys("_".join(pieces[::2]))
    try:
        document = tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'It is not valid TOML: {str(error)[:200]}. Words need straight quotes ("stress"), '
            "numbers a decimal point (0.3), and paths forward slashes."
        ) from None
    _check_values(document, MAX_DEPTH)
    return document


def spell(value: Any) -> str:
    """A string, number, list or flat dict as TOML writes it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {spell(item)}" for key, item in value.items()) + " }"
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"A case file cannot hold {value!a}, which is not Unicode. Rename it.")
    return text


def _check_keys(bare: str) -> None:
    """The parser keeps every prefix of every key, so these are refused before it starts."""
    if _LONG_KEY.search(bare):
        raise InputError(
            f"A key has more than {MAX_DEPTH} dotted parts, which no key of a case has. Remove it."
        )
    if bare.count("=") + sum(1 for _ in _TABLE.finditer(bare)) > MAX_KEYS:
        raise InputError(f"It has over {MAX_KEYS:,} keys. Give many shapes as one .npy file.")


def _check_values(value: Any, depth: int) -> None:
    if isinstance(value, dict | list):
        if not depth:
            raise InputError(f"Tables or lists are nested over {MAX_DEPTH} deep. Flatten them.")
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth - 1)
    elif isinstance(value, int) and value.bit_length() > 63:
        raise InputError("An integer has more than 64 bits. Write it with an exponent, as 1e20.")
