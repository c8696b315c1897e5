"""A phone's address rotates, but half of it is a hash of the other half under the phone's identity key.

Bluetooth Core Specification, volume 3, part H, 2.2.2 (the function `ah`).
"""

import base64
from collections.abc import Mapping

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def parse_identity_key(text: str) -> bytes:
    """From 32 hex digits or from base64. The error does not repeat the text, which is a secret."""
    digits = text.strip().removeprefix("irk:").replace(":", "").replace(" ", "")
    try:
        key = bytes.fromhex(digits) if len(digits) == 32 else base64.b64decode(digits, validate=True)
    except ValueError:
        key = b""
    if len(key) != 16:
        raise ValueError("an identity key is 16 bytes, as 32 hex digits or in base64")
    return key


class IdentityKeys:
    def __init__(self, keys: Mapping[str, bytes]) -> None:
        """`keys` is by device. Tools disagree on which end of a key comes first, so both orders are tried."""
        self._ciphers = [
            (device, Cipher(algorithms.AES(ordered), modes.ECB()).encryptor())
            for device, key in keys.items()
            for ordered in (key, key[::-1])
        ]

    def resolve(self, address: bytes) -> str | None:
        """The device behind an address, whose six bytes are in the order in which it is written."""
        if len(address) != 6 or address[0] >> 6 != 0b01:
            return None
        block, digest = bytes(13) + address[:3], address[3:]
        return next((device for device, cipher in self._ciphers if cipher.update(block).endswith(digest)), None)
