"""Advertising reports straight from HCI packets (Bluetooth Core Specification, 4.E.7.7.65.2 and 13).

Bumble's host builds and formats an object for each, and its device remembers every address for ever. This does neither.
"""

import struct

AdvertisingReport = tuple[str, int, bytes]
"""The address, the strength and the advert."""

_LE_EVENT = b"\x04\x3e"
_LEGACY, _EXTENDED = b"\x02", b"\x0d"
_LEGACY_HEAD, _EXTENDED_HEAD = struct.Struct("<Bx6sB"), struct.Struct("<Hx6s4xb9xB")
_LEGACY_SCAN_RESPONSE, _EXTENDED_SCAN_RESPONSE = 0x04, 0x08


def advertising_reports(packet: bytes) -> list[AdvertisingReport] | None:
    """None for any other packet. Scan responses, which a passive scan does not ask for, are left out."""
    subevent = packet[3:4]
    if not packet.startswith(_LE_EVENT) or subevent not in (_LEGACY, _EXTENDED):
        return None
    reports, at = [], 5
    try:
        for _ in range(packet[4]):
            if subevent == _LEGACY:
                kind, address, length = _LEGACY_HEAD.unpack_from(packet, at)
                start = at + _LEGACY_HEAD.size
                rssi, at = (packet[start + length] ^ 0x80) - 0x80, start + length + 1
                wanted = kind != _LEGACY_SCAN_RESPONSE
            else:
                kind, address, rssi, length = _EXTENDED_HEAD.unpack_from(packet, at)
                start = at + _EXTENDED_HEAD.size
                at = start + length
                wanted = not kind & _EXTENDED_SCAN_RESPONSE
            if wanted:
                reports.append((address[::-1].hex(":"), rssi, packet[start : start + length]))
    except (IndexError, struct.error):
        pass  # Cut off: the reports before the cut are good.
    return reports
