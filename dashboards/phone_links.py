"""The tokens in phone links, which are the URLs that open the phone page for one device.

A token is a site, a device and a role, encrypted and authenticated with a key that only the server has.
"""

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
"""What a phone link is for: guiding a visitor, or recording an installer's survey."""

_FORM, _VERSION = "key for phone links", 1
_KEY_BYTES = 32


class Grant(NamedTuple):
    """What a phone link gives access to: one device in one site, in one role."""

    site: str
    device: str
    role: Role


class PhoneLinks:
    """Issues and verifies the tokens of phone links."""

    def __init__(self, folder: Path | None, fallback_key: bytes | None = None) -> None:
        """Use the key in `folder`, and create it if it is missing.

        Without a folder, the key is `fallback_key` or a random one, and phone links stop working when the process ends.
        """
        self.are_persistent = folder is not None
        key = _load_or_create_key(folder / "links.key") if folder else fallback_key or secrets.token_bytes(_KEY_BYTES)
        self._cipher = AESSIV(key)
        self.key_for_sessions = hmac.digest(key, b"staff sessions", "sha256")
        """The key that signs the staff's session cookies. It is derived from the key of the phone links."""

    def token(self, grant: Grant) -> str:
        """Return the URL-safe token for `grant`. The same grant and key always give the same token."""
        encrypted = self._cipher.encrypt(msgspec.msgpack.encode(grant), None)
        return base64.urlsafe_b64encode(encrypted).decode().rstrip("=")

    def grant(self, token: str) -> Grant | None:
        """Return the grant in `token`, or None if the token was altered or made with another key."""
        try:
            return msgspec.msgpack.decode(
                self._cipher.decrypt(base64.urlsafe_b64decode(f"{token}=="), None), type=Grant
            )
        except (InvalidTag, ValueError):
            return None


def _load_or_create_key(path: Path) -> bytes:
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
