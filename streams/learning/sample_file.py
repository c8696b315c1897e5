"""The stored form of a walk sample. Each walk is compressed by itself, so that no step holds the GIL for long."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
from msgspec import Struct

from aisleway.errors import InputError
from aisleway.files.packing import pack, pack_versioned, unpack, unpack_versioned
from streams.learning.walks import Walk, WalkSample
from streams.stages.records import Readings

FORM, VERSION = "walk sample", 1


class _SampleFile(Struct):
    """The content of a sample's file. zlib's checksums guard the walks and the links."""

    layout: str
    walks: list[bytes]
    links: bytes


class StoredSample(NamedTuple):
    """A sample, with the `layout_digest` of the site in which it was recorded."""

    layout: str
    sample: WalkSample


def encode_sample(layout: str, walks: Iterable[Walk], links: Readings) -> bytes:
    """Return the bytes of a sample's file."""
    packed = [zlib.compress(pack(walk), 1) for walk in walks]
    return pack_versioned(FORM, VERSION, _SampleFile(layout, packed, zlib.compress(pack(links), 1)))


def decode_sample(content: bytes) -> StoredSample:
    """Return what `encode_sample` wrote. Raise InputError if the bytes are damaged or not a sample."""
    stored = unpack_versioned(FORM, VERSION, content, _SampleFile)
    try:
        walks = [unpack(zlib.decompress(walk), Walk) for walk in stored.walks]
        return StoredSample(stored.layout, WalkSample(walks, unpack(zlib.decompress(stored.links), Readings)))
    except (zlib.error, msgspec.DecodeError, TypeError, ValueError) as error:
        raise InputError(f"is damaged ({error})") from None
