"""A fit's state on disk, tied to the data and the case that it came from."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.outputs.atomic import replacing
from inverse.outputs.migration import upgraded_state
from inverse.outputs.store import opened

FORMAT = 1
NAME = "checkpoint.npz"


def write(path: Path, state: Mapping[str, np.ndarray], fingerprint: str) -> None:
    """Replace the checkpoint by this state."""
    members: dict[str, Any] = {f"state.{name}": values for name, values in state.items()}
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, format=FORMAT, fingerprint=fingerprint, **members)


def read(path: Path, fingerprint: str) -> dict[str, np.ndarray]:
    """The state in a checkpoint, if it was made from the input that has this fingerprint."""
    with opened(path, "checkpoint", FORMAT) as stored:
        if str(stored["fingerprint"]) != fingerprint:
            raise InputError(
                "This checkpoint was made from other data or other settings. Resume with the "
                "same input, or start again with --overwrite in place of --resume."
            )
        names = [name for name in stored if name.startswith("state.")]
        return upgraded_state({name.removeprefix("state."): stored[name] for name in names})


def refuse_foreign(path: Path) -> None:
    """Raise InputError if a file of this name is no checkpoint of a fit."""
    try:
        if os.path.lexists(path):
            with opened(path, "checkpoint", FORMAT) as stored:
                stored["fingerprint"]
    except InputError:
        raise InputError(f"{path} is not from a fit, and would be lost. Move it away.") from None


def remove(path: Path, fingerprint: str) -> None:
    """Remove the checkpoint, unless another fit has since put its own there."""
    with suppress(InputError):
        read(path, fingerprint)
        path.unlink(missing_ok=True)


def fingerprint_of(value: Any) -> str:
    """A SHA-256 digest of nested dicts, lists, arrays and plain values."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Path):  # a mask, wherever its folder has moved
        yield value.read_bytes() if value.is_file() else b""
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode()
        yield value.tobytes()
    else:
        yield f"{float(value) if isinstance(value, int) else value!r};".encode()
