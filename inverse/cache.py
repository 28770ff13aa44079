"""Keeping compiled programs between runs.

JAX never rewrites an entry, so a damaged one has to be removed. Its own size limit reads a file per
entry at every write, and fails on entries that were written without it.
"""

import atexit
import importlib
import os
import re
import time
import zlib
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import platformdirs

from inverse.errors import InputError

_ENTRY = re.compile(r"(p?jit|pmap).*-[0-9a-f]+-cache")  # as JAX names them
_ZSTANDARD, _ZLIB = b"\x28\xb5\x2f\xfd", b"\x78\x9c"  # how JAX's streams begin
_CLOCK_SLACK = 2  # seconds, by which a file's time may lag


def enable_cache(folder: str | os.PathLike | None = None, max_bytes: int | None = 2**30) -> None:
    """Keep compiled programs between runs, as the commands do.

    Damaged entries are removed now, and so compiled again. Now and when Python exits, those that
    have gone unused the longest are removed until the rest fit the limit. Other files in the
    folder are left alone.

    Args:
        folder: By default the user's cache folder. Whoever can write to it can run code as you.
        max_bytes: The size limit, or None for no limit.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if max_bytes is not None and not max_bytes >= 0:
        raise InputError(f"max_bytes must be None or at least 0, not {max_bytes}.")
    default = platformdirs.user_cache_path("jaxmac") / "compiled"
    path = Path(default if folder is None else folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    _remove_damaged(path, shared=path != default)
    atexit.unregister(_trim)
    if max_bytes is not None:
        _trim(path, max_bytes)
        atexit.register(_trim, path, max_bytes)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX looks for a folder only once


def disable_cache() -> None:
    """For programs on several devices, which have deadlocked when loaded from the cache.

    The likely cause: XLA's compiler orders all collectives by one shared resource, but its loader
    gives each loop a new one. Two devices can then wait for each other in different loops.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    entries = {}
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another run has removed it
            if _ENTRY.fullmatch(path.name):
                entries[path] = path.stat()
    return entries


def _trim(folder: Path, max_bytes: int) -> None:
    entries, size = _entries(folder), 0
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        size += entries[path].st_size
        if size > max_bytes:
            with suppress(OSError):
                path.unlink()


def _remove_damaged(folder: Path, shared: bool) -> None:
    """Reads only what has changed since the last time."""
    stamp, now = folder / "checked", time.time() - _CLOCK_SLACK
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    for path, status in _entries(folder).items():
        with suppress(OSError):
            if status.st_ctime >= checked and _is_damaged(path.read_bytes(), shared):
                path.unlink()
    stamp.touch()
    os.utime(stamp, (now, now))


def _is_damaged(entry: bytes, shared: bool) -> bool:
    """JAX compresses with Zstandard where that is installed, and otherwise with zlib.

    In a shared folder, what no codec here is for may be whole to the program that wrote it.
    """
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTANDARD) else ():
        with suppress(ImportError):
            return _fails(importlib.import_module(name), entry)
    foreign = shared and not _ZLIB.startswith(entry[:2])
    return not foreign and _fails(zlib, entry)


def _fails(codec: ModuleType, entry: bytes) -> bool:
    try:
        return not codec.decompress(entry)
    except getattr(codec, "ZstdError", zlib.error):
        return True
