"""The files that a name or a pattern stands for."""

import glob
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from inverse.errors import InputError

Name = str | os.PathLike[str]


def locate(name: Name, folder: Path = Path()) -> Path:
    """The file of exactly this name, or else the one that the name means as people type it."""
    paths = [folder / spelling for spelling in _spellings(name)]
    return next(filter(os.path.exists, paths), paths[-1])


def is_pattern(name: Name, folder: Path = Path()) -> bool:
    """Whether a name holds *, ? or [ and is not that of a file."""
    return bool(re.search(r"[*?[]", os.fspath(name))) and not os.path.exists(locate(name, folder))


def expand(name: Name, folder: Path = Path(), unloaded: Name | None = None) -> list[Path]:
    """The one file of this name, or all that match it but the `unloaded` one, with 2 before 10."""
    if not is_pattern(name, folder):
        return [locate(name, folder)]
    matches = next(filter(None, (glob.glob(s, root_dir=folder) for s in _spellings(name))), [])
    skipped = unloaded and Path(unloaded).resolve()
    matches = sorted(
        m for m in matches if (folder / m).is_file() and (folder / m).resolve() != skipped
    )
    if not matches:
        raise InputError(f"{folder / name}: No such file, and none that matches it as a pattern.")
    ordered = sorted(matches, key=_natural(r"(\d+)"))
    if ordered != sorted(matches, key=_natural(r"(\d+(?:\.\d+)?)")):
        raise InputError(
            f"{folder / name}: The order of the files depends on whether the points in their "
            "names mark decimals. List the files in place of the pattern."
        )
    return [folder / match for match in ordered]


@contextmanager
def naming(place: Name) -> Iterator[None]:
    """Put the name of a file before whatever is refused in it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{place}: {error.strerror or error}.") from None


def _spellings(name: Name) -> list[str]:
    exact = os.fspath(name)
    typed = exact.replace("\u00a0", " ").strip().replace("\\", "/")
    accents = [unicodedata.normalize(form, typed) for form in ("NFD", "NFC")]  # macOS splits them
    return [exact, *map(os.path.expanduser, (exact, *accents, typed))]


def _natural(number: str) -> Callable[[str], list[str | float]]:
    return lambda name: [
        float(part) if index % 2 else part.lower()
        for index, part in enumerate(re.split(number, name))
    ]
