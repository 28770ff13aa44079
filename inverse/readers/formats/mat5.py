"""The memory that a MAT file of version 5 to 7 takes once loaded, found without loading it.

SciPy lists only the top variables, allocates whatever a struct or cell declares, and crashes the
interpreter on an unknown type code. This walks the elements in the order in which SciPy will.
"""

import io
import math
import struct
from collections.abc import Iterator
from typing import IO

from inverse.limits import check_file_size
from inverse.readers.formats.packed import Inflating, skip

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the type codes of numbers and text
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17  # classes of arrays
_BYTES_PER_MEMBER = 256  # of the Python objects for one cell or field


def check(file: IO[bytes]) -> None:
    """Refuse a file that is over the limit. Raises ValueError or EOFError if it is damaged."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    # The variables' own lengths refuse most large files without unpacking them.
    check_file_size(sum(_Walk(stream, order).tag()[1] for stream in _variables(file, order)))
    total = checked = 0
    for stream in _variables(file, order):
        for size in _Walk(stream, order).matrix():
            total += size
            if total > checked + 2**16:
                check_file_size(checked := total)


def _variables(file: IO[bytes], order: str) -> Iterator[IO[bytes]]:
    start, end = 128, file.seek(0, io.SEEK_END)
    while start < end:
        file.seek(start)
        kind, size = _Walk(file, order).tag()
        if start + size > end:
            raise EOFError("a variable ends early")
        if kind != _COMPRESSED:
            file.seek(start)
        yield io.BufferedReader(Inflating(file)) if kind == _COMPRESSED else file
        start += 8 + size


class _Walk:
    """Goes through one variable, and yields each size in bytes before the data that have it."""

    def __init__(self, stream: IO[bytes], order: str) -> None:
        self.stream, self.order = stream, order

    def tag(self) -> tuple[int, int]:
        return struct.unpack(f"{self.order}II", self.stream.read(8))

    def matrix(self) -> Iterator[int]:
        kind, size = self.tag()
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands for an array")
        if not size:
            return
        flags = struct.unpack(f"{self.order}4I", self.stream.read(16))[2]
        array_class, members = flags & 0xFF, 0
        if array_class == _OPAQUE:
            yield from self._data(3)
            yield from self.matrix()
            return
        count = math.prod(self._integers())
        yield from self._data(2 if array_class == _OBJECT else 1)  # the names
        if array_class in (_STRUCT, _OBJECT):
            (name_length,) = self._integers()
            members = count * (sum(self._data(1)) // name_length)
            yield _BYTES_PER_MEMBER * (count + members)
        elif array_class in (_CELL, _FUNCTION):
            members = count if array_class == _CELL else 1
            yield _BYTES_PER_MEMBER * members
        else:
            parts = 2 if flags & 0x800 and array_class > 4 else 1  # real and imaginary
            if array_class == _SPARSE:
                yield from self._data(2 + parts)
            else:
                yield 8 * count * parts  # small integers may stand for doubles
                yield from (max(0, size - 8 * count) for size in self._data(parts))
        for _ in range(members):
            yield from self.matrix()

    def _element(self) -> tuple[int, bytes | None]:
        """The size of the next element, and its data if they share the 8 bytes of its tag."""
        tag = self.stream.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind & 0xFFFF not in _PLAIN:
            raise ValueError(f"an element has the unknown type {kind & 0xFFFF}")
        return (kind >> 16, tag[4 : 4 + (kind >> 16)]) if kind >> 16 else (size, None)

    def _data(self, elements: int) -> Iterator[int]:
        for _ in range(elements):
            size, data = self._element()
            yield size
            if data is None and skip(self.stream, size + -size % 8) < size:
                raise EOFError("an array ends early")

    def _integers(self) -> tuple[int, ...]:
        size, data = self._element()
        if size > 128:
            raise ValueError("an array has over 32 axes")
        data = data or self.stream.read(size + -size % 8)[:size]
        return struct.unpack(f"{self.order}{size // 4}I", data)
