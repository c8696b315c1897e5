"""Raises events about gateways that are offline or deaf (online, with no working radio), and about low batteries.

Each fault is reported once, and again when it clears. Wrong clocks and unplaced gateways are detected elsewhere in the
ingest stage, and only worded here. Anchors that others stop hearing are detected by the site stage's `anchor_health`.
"""

import msgspec
from msgspec import Struct

from aisleway.messages import Event, Status, event_id
from aisleway.site.records import Site

AGENT_SILENT_S = 60
"""The silence after which a gateway agent is offline. An agent sends a scan every few seconds, even an empty one."""
OTHER_SILENT_S = 900
"""The silence after which any other gateway is offline. It may send only when it hears something."""

_REVIEW_S = 10
_PAUSE_S = 60
_AFTER_WILL_S = 5
"""How long an offline gateway's messages are not taken as its return. A broker may deliver its last scans after its
MQTT will."""
_FRESH_BATTERY_V = 0.3
"""How far above the limit a low battery must rise to count as replaced. A cell's voltage varies with temperature and
load."""
_PLAUSIBLE_V = (0.5, 60.0)
_BATTERY_VITALS_S = 3600
_MAX_BATTERIES = 20_000
_MAX_METRIC = 1e15


class GatewayHealth(Struct, array_like=True, gc=False):
    """The health of one gateway: the tick in which it was last heard, and its fault ("offline" or "deaf"), if any."""

    heard: int
    is_agent: bool = False
    fault: str | None = None
    fault_since: int = 0


class FleetHealth(Struct):
    """Follows the health of a site's gateways and batteries, and returns an event for each change."""

    gateways: dict[str, GatewayHealth] = {}
    """The health of each anchor that has ever sent anything."""
    batteries: dict[str, tuple[int, bool]] = {}
    """For each battery, the tick of its last event and whether it is low. The oldest entry comes first."""
    reviewed: int = 0
    """The tick of the last check for silent gateways."""
    listening_since: int = 0
    """The tick since which some gateway has been heard without a long pause. While all are silent, none is blamed."""

    def keep_only(self, site: Site) -> None:
        """Forget the gateways that are not anchors of `site`."""
        self.gateways = {name: gateway for name, gateway in self.gateways.items() if name in site.anchor_index}

    def record_message(self, name: str, tick: int) -> list[Event]:
        """Record that a gateway was heard, check the others for silence if that is due, and return any events."""
        gateway = self.gateways.get(name) or self.gateways.setdefault(name, GatewayHealth(tick))
        if tick > gateway.heard:
            gateway.heard = tick
        events = []
        if gateway.fault == "offline" and tick - gateway.fault_since > _AFTER_WILL_S:
            events += self._set_fault(name, None, "", tick)
        if tick - self.reviewed >= _REVIEW_S:
            events += self._review(tick)
        return events

    def record_status(self, name: str, status: Status, is_retained: bool, tick: int) -> list[Event]:
        """Record a gateway's status message, and return an event if its fault changes."""
        gateway = self.gateways.setdefault(name, GatewayHealth(tick))
        gateway.is_agent |= status.version is not None
        if not status.online:
            return self._set_fault(name, "offline", "is offline", tick)
        if is_retained and gateway.fault == "offline":
            return []  # A retained status may predate the outage. If the gateway is back, scans will follow.
        gateway.heard = max(gateway.heard, tick)
        if status.radio == "starting" and gateway.fault == "deaf":
            return []
        fault = None if status.radio in (None, "starting", "scanning") else "deaf"
        return self._set_fault(name, fault, f"cannot use its radio: {status.radio!r:.200}", tick)

    def record_battery(self, site: Site, name: str, volts: float, tick: int) -> list[Event]:
        """Record a battery's voltage. Return a `vitals` event at most hourly, and also when it turns low or good."""
        if not _PLAUSIBLE_V[0] <= volts <= _PLAUSIBLE_V[1]:
            return []
        reported, was_low = self.batteries.get(name, (None, False))
        is_low = volts < site.low_battery_volts + was_low * _FRESH_BATTERY_V
        if is_low == was_low and reported is not None and tick - reported < _BATTERY_VITALS_S:
            return []
        if self.batteries.pop(name, None) is None and len(self.batteries) >= _MAX_BATTERIES:
            del self.batteries[next(iter(self.batteries))]
        self.batteries[name] = (tick, is_low)
        anchor, device = (name, None) if name in site.anchor_index else (None, name)
        t = float(tick)
        events = [
            Event(event_id("vitals", t, name, "battery"), t, "vitals", device, None, anchor, figures={"volts": volts})
        ]
        if is_low != was_low:
            kind, word = ("battery_low", "low") if is_low else ("battery_good", "good again")
            detail = f"the battery of {name} is {word}: {volts:.2f} V"
            events.append(Event(event_id(kind, t, name), t, kind, device, None, anchor, detail=detail, value=volts))
        return events

    def _review(self, tick: int) -> list[Event]:
        """Mark the gateways that have been silent for too long as offline, and return their events."""
        if tick - self.reviewed > _PAUSE_S:
            self.listening_since = tick
        self.reviewed = tick
        events = []
        for name, gateway in self.gateways.items():
            limit_s = AGENT_SILENT_S if gateway.is_agent else OTHER_SILENT_S
            if tick - max(gateway.heard, self.listening_since) >= limit_s:
                events += self._set_fault(name, "offline", f"has sent nothing for {tick - gateway.heard} s", tick)
        return events

    def _set_fault(self, name: str, fault: str | None, cause: str, tick: int) -> list[Event]:
        """Set a gateway's fault, or clear it with None, and return an event if that is a change."""
        gateway, kind, t = self.gateways[name], fault or "online", float(tick)
        if fault == gateway.fault:
            return []
        gateway.fault, gateway.fault_since = fault, tick
        detail = f"the gateway {name} {cause if fault else 'is working again'}"
        return [Event(event_id(kind, t, name), t, kind, anchor=name, detail=detail)]


def gateway_status_events(name: str, status: Status, clock_offset_s: float | None, tick: int) -> list[Event]:
    """Return a `vitals` event with the numbers in a gateway's status, for the history."""
    given = msgspec.structs.asdict(status) | {"t": None, "clock_offset_s": clock_offset_s}
    numbers = ((key, value) for key, value in given.items() if isinstance(value, int | float))
    metrics = {key: float(value) for key, value in numbers if abs(value) < _MAX_METRIC}
    return [Event(event_id("vitals", tick, name), float(tick), "vitals", anchor=name, figures=metrics)]


def clock_warning(name: str, offset_s: float, tick: int) -> Event:
    """Return the event that says how wrong an anchor's clock is, or that it is right again."""
    error = f"{abs(offset_s):.0f} s {'behind' if offset_s > 0 else 'ahead'}; its times are corrected"
    detail = f"the clock of {name} is {error if offset_s else 'right again'}"
    return Event(
        event_id("clock", tick, name), float(tick), "clock", anchor=name, detail=detail, value=round(offset_s, 3)
    )


def unplaced_warning(name: str, tick: int) -> Event:
    """Return the event that asks for a gateway to be added to the site's anchors."""
    detail = f"the gateway {name} is waiting to be placed: add it to the anchors"
    return Event(event_id("unplaced", tick, name), float(tick), "unplaced", anchor=name, detail=detail)
