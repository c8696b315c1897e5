"""Parses advertising reports straight from HCI packets (Bluetooth Core Specification, 4.E.7.7.65.2 and 13).

This bypasses Bumble, whose host builds and formats an object for each report, and whose device remembers every address
for ever.
"""

import struct

AdvertisingReport = tuple[str, int, bytes]
"""One received advert: the emitter's address, the RSSI, and the advert's bytes."""

_LE_EVENT = b"\x04\x3e"
_LEGACY, _EXTENDED = b"\x02", b"\x0d"
_LEGACY_HEAD, _EXTENDED_HEAD = struct.Struct("<Bx6sB"), struct.Struct("<Hx6s4xb9xB")
_LEGACY_SCAN_RESPONSE, _EXTENDED_SCAN_RESPONSE = 0x04, 0x08


def advertising_reports(packet: bytes) -> list[AdvertisingReport] | None:
    """Return the advertising reports in an HCI packet, or None if it is another kind of packet.

    Scan responses are left out, since a passive scan does not ask for them.
    """
    subevent = packet[3:4]
    if not packet.startswith(_LE_EVENT) or subevent not in (_LEGACY, _EXTENDED):
        return None
    reports, offset = [], 5
    try:
        for _ in range(packet[4]):
            if subevent == _LEGACY:
                kind, address, length = _LEGACY_HEAD.unpack_from(packet, offset)
                start = offset + _LEGACY_HEAD.size
                rssi, offset = (packet[start + length] ^ 0x80) - 0x80, start + length + 1
                wanted = kind != _LEGACY_SCAN_RESPONSE
            else:
                kind, address, rssi, length = _EXTENDED_HEAD.unpack_from(packet, offset)
                start = offset + _EXTENDED_HEAD.size
                offset = start + length
                wanted = not kind & _EXTENDED_SCAN_RESPONSE
            if wanted:
                reports.append((address[::-1].hex(":"), rssi, packet[start : start + length]))
    except (IndexError, struct.error):
        pass  # The packet is truncated, but the reports before the cut are valid.
    return reports
