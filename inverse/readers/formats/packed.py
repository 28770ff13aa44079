"""Compressed data, unpacked a little at a time so that its size is known before it is held."""

import io
import zlib
from typing import IO, Any

from inverse.errors import InputError

_CHUNK = 2**20


class Inflating(io.RawIOBase):
    """What the zlib or gzip stream at a file's position unpacks to."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._codec = file, zlib.decompressobj(32 + zlib.MAX_WBITS)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and not self._codec.eof:
            packed = self._codec.unconsumed_tail or self._file.read(2**14)
            data = self._codec.decompress(packed, len(buffer))
            if not packed and not data:
                raise EOFError("the compressed data end early")
        buffer[: len(data)] = data
        return len(data)


def skip(stream: Any, size: int) -> int:
    """Pass over `size` bytes, or as many as there are, and say how many that were."""
    left = size
    while left and (data := stream.read(min(left, _CHUNK))):
        left -= len(data)
    return size - left


def check_length(stream: Any, size: int) -> None:
    """Refuse a stream that does not unpack to exactly the `size` that its header declares."""
    if (found := skip(stream, size + 1)) != size:
        raise InputError(
            f"Its compressed data hold {'more' if found > size else 'less'} than its header "
            "declares. Export it again."
        )
