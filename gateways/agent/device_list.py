"""An agent's own list of devices: a table with the columns `id` and, for those whose address rotates, `key`."""

import re
from pathlib import Path

from aisleway.ids import normalize_id
from aisleway.tables import read_table
from gateways.adverts.identity_keys import parse_identity_key

_ADDRESS_OR_PATTERN = re.compile(r"[0-9a-f:-]{17,}|.*[*?[].*")


def load_device_list(path: Path) -> dict[str, bytes | None]:
    """Each id or pattern, with its identity key if it has one."""
    devices: dict[str, bytes | None] = {}
    for row in read_table(path, ("id",)):
        try:
            device = normalize_id(row.text("id"))
            key = parse_identity_key(row.text("key")) if row.text("key") else None
        except ValueError as error:
            raise row.error(str(error)) from None
        if not (key or _ADDRESS_OR_PATTERN.fullmatch(device)):
            raise row.error("the id is no address and has no `key`, so nothing would be heard under it")
        if device in devices:
            raise row.error(f"{device} appears twice")
        if key and key in devices.values():
            raise row.error(f"{device} has the same key as an earlier device")
        devices[device] = key
    return devices
