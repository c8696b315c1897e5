"""Reads an agent's own list of devices: a table with the columns `id` and, where the address rotates, `key`."""

import re
from pathlib import Path

from aisleway.files.tables import read_table
from aisleway.files.text import decode_file, read_file
from aisleway.ids import normalize_id
from gateways.adverts.identity_keys import parse_identity_key

_MAX_MIB = 8
_ADDRESS_OR_PATTERN = re.compile(r"[0-9a-f:-]{17,}|.*[*?[].*")


def load_device_list(path: Path) -> dict[str, bytes | None]:
    """Return each id or pattern in a device list, with its identity key or None. A bad row raises InputError."""
    devices: dict[str, bytes | None] = {}
    keys: set[bytes | None] = set()
    for row in read_table(decode_file(path, read_file(path, _MAX_MIB)), ("id",), ("key",)):
        try:
            device = normalize_id(row.text("id"))
            # `row.text` is avoided here, since its errors would quote the secret.
            key = parse_identity_key(secret) if (secret := row.cells.get("key")) else None
        except ValueError as error:
            raise row.error(str(error)) from None
        if not (key or _ADDRESS_OR_PATTERN.fullmatch(device)):
            cause = "the id is no address and has no `key`, so nothing would be heard under it"
            raise row.error(f"{cause}; if a spreadsheet turned a MAC into a number, write it with colons")
        if device in devices:
            raise row.error(f"{device} appears twice")
        if key and key in keys:
            raise row.error(f"{device} has the same key as an earlier device")
        devices[device] = key
        keys.add(key)
    return devices
