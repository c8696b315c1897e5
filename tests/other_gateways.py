"""A room with another maker's gateway in each corner, and the checks that a live service must pass on it."""

from dataclasses import replace

from testbed.servers import wait_until
from tests.streams.live.room import room

MAC = "c1:a2:b3:c4:d5:e6"


def listing_room():
    """Return the test room with a MAC address as each anchor's alias, and with one listed device."""
    site = room()
    anchors = tuple(replace(anchor, aliases=(f"aa:00:00:00:00:0{n}",)) for n, anchor in enumerate(site.anchors))
    return replace(site, anchors=anchors, devices=(MAC,))


def expect_other_gateways_tracked(peer):
    """Publish readings in five makers' formats, and assert that the device is tracked and its position relayed.

    The service must have both the omlox and the Home Assistant relay turned on.
    """
    peer.client.subscribe([(name, 1) for name in ("aisleway/room/listing", "aisleway/room/omlox/+", "homeassistant/#")])

    def is_tracked():
        peer.publish("espresense/devices/cart/sw", {"mac": MAC, "id": "cart", "rssi": -62.5})
        peer.publish(f"home/se/BTtoMQTT/{MAC}", {"id": MAC, "rssi": -79})
        peer.publish("/gw/AA0000000002/status", [{"type": "Unknown", "mac": MAC, "rssi": -82, "rawData": "020106"}])
        peer.publish(f"ruuvi/AA:00:00:00:00:03/{MAC}", {"rssi": -79, "cnt": 1, "data": "020106"})
        peer.publish("ingics/x", b"$GPRP,C1A2B3C4D5E6,AA0000000000,-63,020106")
        return peer.payloads(f"aisleway/room/omlox/{MAC}")

    location = wait_until(is_tracked, "an omlox location", 240)[0]
    position = wait_until(lambda: peer.payloads(f"aisleway/room/position/{MAC}"), "a position")[0]
    assert location["provider_id"] == MAC
    assert max(position["x"], position["y"]) < 6
    wait_until(
        lambda: any(topic.startswith("homeassistant/device_tracker/") for topic, _ in peer.received), "discovery"
    )
    assert wait_until(lambda: peer.payloads("aisleway/room/listing"), "the listing")[0]["devices"] == [MAC]
    peer.publish("aisleway/room/status/ne", {"online": False})
    assert wait_until(lambda: peer.payloads("aisleway/room/event/offline"), "the will")[0]["anchor"] == "ne"
