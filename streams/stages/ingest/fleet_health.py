"""The fleet's health: gateways that are offline or deaf, and batteries. Each fault is told once, and again when mended.

Wrong clocks and unplaced gateways are found by ingest, and anchors that are no longer heard by `anchor_health`.
"""

import msgspec
from msgspec import Struct

from aisleway.messages import Event, Status, event_id
from aisleway.site.records import Site

AGENT_SILENT_S = 60
"""An agent sends a scan every few seconds, even an empty one."""
OTHER_SILENT_S = 900
"""Other gateways may send only when they hear something."""

_REVIEW_S = 10
_PAUSE_S = 60
_AFTER_WILL_S = 5
"""A broker may deliver a gateway's last scans after its will."""
_FRESH_BATTERY_V = 0.3
"""A cell's voltage wavers with warmth and load, so only a rise of this much above the limit is a new battery."""
_PLAUSIBLE_V = (0.5, 60.0)
_BATTERY_VITALS_S = 3600
_MAX_BATTERIES = 20_000
_MAX_FIGURE = 1e15


class GatewayHealth(Struct, array_like=True, gc=False):
    heard: int
    is_agent: bool = False
    fault: str | None = None
    fault_since: int = 0


class FleetHealth(Struct):
    gateways: dict[str, GatewayHealth] = {}
    """Anchors that have ever sent anything."""
    batteries: dict[str, tuple[int, bool]] = {}
    """When each was last told, the earliest first, and whether it is low."""
    reviewed: int = 0
    listening_since: int = 0
    """Since when gateways have been heard without a pause. While none is, no single one is to blame."""

    def keep_only(self, site: Site) -> None:
        self.gateways = {name: gateway for name, gateway in self.gateways.items() if name in site.anchor_index}

    def note_message(self, name: str, tick: int) -> list[Event]:
        gateway = self.gateways.get(name) or self.gateways.setdefault(name, GatewayHealth(tick))
        if tick > gateway.heard:
            gateway.heard = tick
        events = []
        if gateway.fault == "offline" and tick - gateway.fault_since > _AFTER_WILL_S:
            events += self._judge(name, None, "", tick)
        if tick - self.reviewed >= _REVIEW_S:
            events += self._review(tick)
        return events

    def note_status(self, name: str, status: Status, is_retained: bool, tick: int) -> list[Event]:
        gateway = self.gateways.setdefault(name, GatewayHealth(tick))
        gateway.is_agent |= status.version is not None
        if not status.online:
            return self._judge(name, "offline", "is offline", tick)
        if is_retained and gateway.fault == "offline":
            return []  # It may be as old as the silence. If it is not, scans will follow.
        gateway.heard = max(gateway.heard, tick)
        if status.radio == "starting" and gateway.fault == "deaf":
            return []
        fault = None if status.radio in (None, "starting", "scanning") else "deaf"
        return self._judge(name, fault, f"cannot use its radio: {status.radio!r:.200}", tick)

    def note_battery(self, site: Site, name: str, volts: float, tick: int) -> list[Event]:
        if not _PLAUSIBLE_V[0] <= volts <= _PLAUSIBLE_V[1]:
            return []
        told, was_low = self.batteries.get(name, (None, False))
        is_low = volts < site.low_battery_volts + was_low * _FRESH_BATTERY_V
        if is_low == was_low and told is not None and tick - told < _BATTERY_VITALS_S:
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
        if tick - self.reviewed > _PAUSE_S:
            self.listening_since = tick
        self.reviewed = tick
        events = []
        for name, gateway in self.gateways.items():
            limit_s = AGENT_SILENT_S if gateway.is_agent else OTHER_SILENT_S
            if tick - max(gateway.heard, self.listening_since) >= limit_s:
                events += self._judge(name, "offline", f"has sent nothing for {tick - gateway.heard} s", tick)
        return events

    def _judge(self, name: str, fault: str | None, cause: str, tick: int) -> list[Event]:
        gateway, kind, t = self.gateways[name], fault or "online", float(tick)
        if fault == gateway.fault:
            return []
        gateway.fault, gateway.fault_since = fault, tick
        detail = f"the gateway {name} {cause if fault else 'is working again'}"
        return [Event(event_id(kind, t, name), t, kind, anchor=name, detail=detail)]


def gateway_status_events(name: str, status: Status, clock_offset_s: float | None, tick: int) -> list[Event]:
    """The numbers in a status, for the history."""
    given = msgspec.structs.asdict(status) | {"t": None, "clock_offset_s": clock_offset_s}
    numbers = ((key, value) for key, value in given.items() if isinstance(value, int | float))
    figures = {key: float(value) for key, value in numbers if abs(value) < _MAX_FIGURE}
    return [Event(event_id("vitals", tick, name), float(tick), "vitals", anchor=name, figures=figures)]


def clock_warning(name: str, offset_s: float, tick: int) -> Event:
    error = f"{abs(offset_s):.0f} s {'behind' if offset_s > 0 else 'ahead'}; its times are corrected"
    detail = f"the clock of {name} is {error if offset_s else 'right again'}"
    return Event(
        event_id("clock", tick, name), float(tick), "clock", anchor=name, detail=detail, value=round(offset_s, 3)
    )


def unplaced_warning(name: str, tick: int) -> Event:
    detail = f"the gateway {name} is waiting to be placed: add it to the anchors"
    return Event(event_id("unplaced", tick, name), float(tick), "unplaced", anchor=name, detail=detail)
