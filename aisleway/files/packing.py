"""MessagePack serialization of typed records that hold numpy arrays, for Kafka records, checkpoints and model files."""

from functools import cache
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec.msgpack import Ext

from aisleway.errors import InputError, NewerVersionError

T = TypeVar("T")

_ARRAY_CODE = 1


class _Versioned(msgspec.Struct):
    """The wrapper of a stored record, which names its format and the version of that format."""

    form: str
    version: int
    content: msgspec.Raw


def _pack_array(value: object) -> object:
    if isinstance(value, np.ndarray):
        return Ext(_ARRAY_CODE, msgspec.msgpack.encode((value.dtype.str, value.shape, value.tobytes())))
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"cannot pack {type(value)}")


def _unpack_array(_code: int, data: memoryview) -> object:
    dtype, shape, content = msgspec.msgpack.decode(data, type=tuple[str, tuple[int, ...], bytearray])
    return np.frombuffer(content, dtype).reshape(shape)


@cache
def _decoder(kind: Any) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(kind, ext_hook=_unpack_array, dec_hook=lambda _, array: array)


def pack(record: object) -> bytes:
    """Serialize a record, with any numpy arrays in it."""
    return msgspec.msgpack.encode(record, enc_hook=_pack_array)


def unpack(data: bytes | msgspec.Raw, kind: type[T]) -> T:
    """Deserialize what `pack` wrote, as the type `kind`."""
    record: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    return record


def pack_versioned(form: str, version: int, record: object) -> bytes:
    """Serialize a record for storage, labelled with the name of its format and the version."""
    return pack(_Versioned(form, version, msgspec.Raw(pack(record))))


def unpack_versioned(form: str, version: int, data: bytes, kind: type[T]) -> T:
    """Deserialize what `pack_versioned` wrote.

    Raises InputError for another format or for damaged bytes, and NewerVersionError for a version above `version`.
    """
    try:
        stored = unpack(data, _Versioned)
        if stored.form != form:
            raise InputError(f"holds {_with_article(stored.form)}, not {_with_article(form)}")
        if stored.version > version:
            cause = f"is {_with_article(form)} of version {stored.version}; this Aisleway reads up to version {version}"
            raise NewerVersionError(cause)
        return unpack(stored.content, kind)
    except (msgspec.DecodeError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"is not {_with_article(form)}, or is damaged ({error})") from None


def _with_article(form: str) -> str:
    return f"{'an' if form.startswith(tuple('aeiou')) else 'a'} {form}"
