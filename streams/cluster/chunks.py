"""Anything of any size, in and out of Kafka records: it is cut into parts that fit, and counts once all have come."""

import os
import zlib

from msgspec import Struct

from aisleway.errors import InputError
from aisleway.files.packing import pack_versioned, unpack_versioned

CHUNK_BYTES = 512 << 10
"""Half of Kafka's default limit on a message."""

_FORM, _VERSION = "Kafka record", 1
_MAX_UNFINISHED = 32
"""A sender that dies halfway leaves parts that will never be completed."""


class Chunk(Struct, array_like=True):
    whole: bytes
    """Tells the parts of one whole from those of another that are mixed in."""
    place: int
    count: int
    checksum: int
    data: bytes


class ChunkAssembler(Struct):
    unfinished: dict[bytes, dict[int, bytes]] = {}

    def join(self, value: bytes) -> bytes | None:
        """The whole, if this Kafka record completes one. Raises InputError for a record that is not a sound part."""
        part = unpack_versioned(_FORM, _VERSION, value, Chunk)
        if zlib.crc32(part.data) != part.checksum or not 0 <= part.place < part.count:
            raise InputError("is damaged")
        if part.count == 1:
            return part.data
        parts = self.unfinished.setdefault(part.whole, {})
        parts[part.place] = part.data
        if len(parts) == part.count:
            return b"".join(data for _, data in sorted(self.unfinished.pop(part.whole).items()))
        if len(self.unfinished) > _MAX_UNFINISHED:
            del self.unfinished[next(iter(self.unfinished))]
        return None


def split(data: bytes) -> list[bytes]:
    """The values of the Kafka records that carry `data`."""
    pieces = [data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)]
    whole = os.urandom(8) if len(pieces) > 1 else b""
    return [
        pack_versioned(_FORM, _VERSION, Chunk(whole, place, len(pieces), zlib.crc32(piece), piece))
        for place, piece in enumerate(pieces)
    ]
