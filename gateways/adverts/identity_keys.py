"""Resolves a phone's rotating private address with its identity resolving key (IRK).

Half of such an address is a hash of the other half under the key. See the Bluetooth Core Specification, volume 3, part
H, 2.2.2 (the function `ah`).
"""

import base64
from collections.abc import Mapping

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def parse_identity_key(text: str) -> bytes:
    """Parse an identity key from 32 hex digits or base64. The ValueError does not quote the text, which is secret."""
    digits = text.strip().removeprefix("irk:").replace(":", "").replace(" ", "")
    try:
        key = bytes.fromhex(digits) if len(digits) == 32 else base64.b64decode(digits, validate=True)
    except ValueError:
        key = b""
    if len(key) != 16:
        raise ValueError("an identity key is 16 bytes, as 32 hex digits or in base64")
    return key


class IdentityKeys:
    """The identity keys of known devices, used to find which device is behind a rotating address."""

    def __init__(self, keys: Mapping[str, bytes]) -> None:
        """Take the keys by device id. Tools disagree on a key's byte order, so both orders are tried."""
        self._ciphers = [
            (device, Cipher(algorithms.AES(ordered), modes.ECB()).encryptor())
            for device, key in keys.items()
            for ordered in (key, key[::-1])
        ]

    def resolve(self, address: bytes) -> str | None:
        """Return the device whose key matches an address, or None. The six bytes are most significant first."""
        if len(address) != 6 or address[0] >> 6 != 0b01:
            return None
        block, digest = bytes(13) + address[:3], address[3:]
        return next((device for device, cipher in self._ciphers if cipher.update(block).endswith(digest)), None)
