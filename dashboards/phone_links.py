"""Links to the phone page. A token is its site, device and role, sealed with a key that only the server has."""

import base64
import hmac
import secrets
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from aisleway.errors import InputError, os_cause
from aisleway.files.durable import atomic_write
from aisleway.files.packing import pack_versioned, unpack_versioned

Role = Literal["guide", "survey"]

_FORM, _VERSION = "key for phone links", 1
_KEY_BYTES = 32


class Grant(NamedTuple):
    site: str
    device: str
    role: Role


class PhoneLinks:
    """Without a folder to keep the key in, links end with the process."""

    def __init__(self, folder: Path | None, spare_key: bytes | None = None) -> None:
        self.are_persistent = folder is not None
        key = _key_in(folder / "links.key") if folder else spare_key or secrets.token_bytes(_KEY_BYTES)
        self._cipher = AESSIV(key)
        self.key_for_sessions = hmac.digest(key, b"staff sessions", "sha256")

    def token(self, grant: Grant) -> str:
        sealed = self._cipher.encrypt(msgspec.msgpack.encode(grant), None)
        return base64.urlsafe_b64encode(sealed).decode().rstrip("=")

    def grant(self, token: str) -> Grant | None:
        try:
            return msgspec.msgpack.decode(
                self._cipher.decrypt(base64.urlsafe_b64decode(f"{token}=="), None), type=Grant
            )
        except (InvalidTag, ValueError):
            return None


def _key_in(path: Path) -> bytes:
    try:
        if not path.exists():
            with atomic_write(path, private=True) as unfinished:
                unfinished.write_bytes(pack_versioned(_FORM, _VERSION, secrets.token_bytes(_KEY_BYTES)))
        key = unpack_versioned(_FORM, _VERSION, path.read_bytes(), bytes)
        if len(key) != _KEY_BYTES:
            raise InputError("is damaged")
    except OSError as error:
        raise InputError(f"cannot be used: {os_cause(error)}", path) from None
    except InputError as error:
        raise InputError(f"{error}; restore it, or remove it, which ends every phone link", path) from None
    return key
