"""Refusals that come before the allocation: sizes far above real use, and too little memory."""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from inverse.errors import InputError

MAX_FILE_BYTES = 16 * 2**30
MAX_CELLS = 2**31

# Low estimates, so that only the plainly hopeless is refused.
_READ_BYTES_PER_BYTE = 2
_FIT_BYTES_PER_CELL = {2: 2000, 3: 6000}


def check_file_size(size: int) -> None:
    """Refuse a file that holds `size` bytes once unpacked, if that is too much to read."""
    remedy = "Export fewer points or columns, or one stage to a file."
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"It holds {_gib(size)} of data, and the limit is {_gib(MAX_FILE_BYTES)}. {remedy}"
        )
    if _READ_BYTES_PER_BYTE * size > (memory := _memory()):
        raise InputError(
            f"It holds {_gib(size)} of data, too much for {_gib(memory)} of memory. {remedy}"
        )


def check_arrays(arrays: Iterable[Any]) -> None:
    """Refuse arrays that are too much to read, with each number counted as at least 8 bytes."""
    check_file_size(sum(max(8, array.dtype.itemsize) * (array.size or 0) for array in arrays))


def check_fit_size(cells: tuple[int, ...], load_cases: int = 1, processes: int = 1) -> None:
    """Refuse a grid with too many cells, or a fit that this machine's memory cannot hold."""
    count = math.prod(map(int, cells))
    grid = f"A grid of {' x '.join(map(str, cells))} cells"
    remedy = "Ask for fewer with the grid's `cells`."
    if count > MAX_CELLS:
        raise InputError(f"{grid} is over the limit of {MAX_CELLS:,} cells. {remedy}")
    needed = _FIT_BYTES_PER_CELL[len(cells)] * count * (1 + load_cases) // (2 * processes)
    if needed > (memory := _memory()):
        raise InputError(
            f"{grid} needs at least {_gib(needed)} of memory to fit, and there are "
            f"{_gib(memory)}. {remedy}"
        )


@cache
def _memory() -> int:
    """The machine's memory in bytes, or its container's if that is less."""
    sizes = [psutil.virtual_memory().total]
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    return min(sizes)


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"
