"""Splits data of any size into chunks that fit in a Kafka record, and reassembles it once all have arrived."""

import os
import zlib

from msgspec import Struct

from aisleway.errors import InputError
from aisleway.files.packing import pack_versioned, unpack_versioned

CHUNK_BYTES = 512 << 10
"""The most data in one chunk, which is half of Kafka's default limit on a message."""

_FORM, _VERSION = "Kafka record", 1
_MAX_UNFINISHED = 32
"""The most incomplete values that are kept. A producer that dies halfway leaves one that is never completed."""


class Chunk(Struct, array_like=True):
    """One piece of a larger value, as one Kafka record carries it."""

    whole: bytes
    """A random id that the chunks of one value share, since those of several may interleave. Empty for a lone chunk."""
    place: int
    """The index of this chunk among the value's `count` chunks."""
    count: int
    checksum: int
    """The CRC-32 of `data`."""
    data: bytes


class ChunkAssembler(Struct):
    """Reassembles values from their chunks. It is a Struct so that a checkpoint can hold it."""

    unfinished: dict[bytes, dict[int, bytes]] = {}
    """The chunks received so far of each incomplete value, by its id and then by index."""

    def join(self, value: bytes) -> bytes | None:
        """Add one Kafka record, and return the value that it completes, or None.

        Raises InputError if the record is not a valid chunk.
        """
        chunk = unpack_versioned(_FORM, _VERSION, value, Chunk)
        if zlib.crc32(chunk.data) != chunk.checksum or not 0 <= chunk.place < chunk.count:
            raise InputError("is damaged")
        if chunk.count == 1:
            return chunk.data
        chunks = self.unfinished.setdefault(chunk.whole, {})
        chunks[chunk.place] = chunk.data
        if len(chunks) == chunk.count:
            return b"".join(data for _, data in sorted(self.unfinished.pop(chunk.whole).items()))
        if len(self.unfinished) > _MAX_UNFINISHED:
            del self.unfinished[next(iter(self.unfinished))]
        return None


def split(data: bytes) -> list[bytes]:
    """Split `data` into chunks, and return the value of the Kafka record for each."""
    pieces = [data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)]
    whole_id = os.urandom(8) if len(pieces) > 1 else b""
    return [
        pack_versioned(_FORM, _VERSION, Chunk(whole_id, index, len(pieces), zlib.crc32(piece), piece))
        for index, piece in enumerate(pieces)
    ]
