"""Keeping compiled programs between runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from inverse.errors import InputError


def enable_cache(folder: str | os.PathLike | None = None, max_bytes: int | None = 2**28) -> None:
    """Keep compiled programs between runs, as the commands do.

    Args:
        folder: By default the user's cache folder. Whoever can write to it can run code as you.
        max_bytes: Beyond this size, JAX removes the programs that have gone unused the longest.
            None is no limit, which a folder needs if it was ever used without one.
    """
    if max_bytes is not None and not max_bytes >= 0:
        raise InputError(f"max_bytes must be None or at least 0, not {max_bytes}.")
    default = platformdirs.user_cache_path("jaxmac") / "programs"
    path = Path(default if folder is None else folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    _set("jax_compilation_cache_dir", str(path))
    _set("jax_compilation_cache_max_size", -1 if max_bytes is None else int(max_bytes))
    _set("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextmanager
def suspended(several_devices: bool) -> Iterator[None]:
    """No cache meanwhile: programs on several devices have deadlocked when loaded from it.

    The likely cause: XLA's compiler orders all collectives by one shared resource, but its loader
    gives each loop a new one. Two devices can then wait for each other in different loops.
    """
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    _set("jax_enable_compilation_cache", enabled and not several_devices)
    try:
        yield
    finally:
        _set("jax_enable_compilation_cache", enabled)


def make_room(share: float = 0.5) -> None:
    """Forget the loaded programs, if the process has used up this share of its memory maps.

    Each fit of a new size leaves thousands, and at Linux's limit the compiler crashes.
    """
    with suppress(OSError):  # other systems have no such limit
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > share * limit:
            jax.clear_caches()


def _set(option: str, value: Any) -> None:
    jax.config.update(option, value)
    compilation_cache.reset_cache()  # JAX reads its options only once
