"""Keeps the active faults of each anchor. An event reports a fault only once, so a page opened later would miss it."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from aisleway.analytics_messages import AnchorState, FleetState
from aisleway.messages import Event
from aisleway.site.records import Site

EVERY_S = 30
"""The interval at which the fleet's status is published even if nothing has changed."""

_MAX_UNPLACED = 1000
_SUBJECTS = {
    **dict.fromkeys(("offline", "deaf", "online"), "link"),
    **dict.fromkeys(("silent", "moved", "misplaced", "agrees"), "place"),
    **dict.fromkeys(("battery_low", "battery_good"), "battery"),
    "clock": "clock",
}
"""The subject of each kind of anchor event. An event replaces the anchor's previous one on the same subject."""
_RECOVERY_KINDS = ("online", "agrees", "battery_good")


class FleetStatus(Struct):
    """Folds events about anchors into the current status of the whole fleet."""

    faults: dict[str, dict[str, Event]] = {}
    """The event that reported each active fault, by anchor and then by subject."""
    unplaced: dict[str, float] = {}
    """The gateways that wait to be placed, each with the time of its last `unplaced` event, the earliest first."""

    def keep_only(self, site: Site) -> None:
        """Drop the faults of anchors that the site does not list, and the unplaced gateways that it does."""
        self.faults = {name: faults for name, faults in self.faults.items() if name in site.anchor_index}
        self.unplaced = {name: t for name, t in self.unplaced.items() if name not in site.anchor_index}

    def record_events(self, events: Iterable[Event]) -> bool:
        """Apply the events that concern an anchor's status, and return whether there were any."""
        anchor_events = [(e.anchor, e) for e in events if e.anchor and (e.kind in _SUBJECTS or e.kind == "unplaced")]
        for name, event in anchor_events:
            if event.kind == "unplaced":
                if self.unplaced.pop(name, None) is None and len(self.unplaced) >= _MAX_UNPLACED:
                    del self.unplaced[next(iter(self.unplaced))]
                self.unplaced[name] = event.t
            else:
                faults, subject = self.faults.setdefault(name, {}), _SUBJECTS[event.kind]
                faults[subject] = event
                if event.kind in _RECOVERY_KINDS or (event.kind == "clock" and not event.value):
                    del faults[subject]
        return bool(anchor_events)

    def state(self, site: Site, last_active: Mapping[str, int], tick: int) -> FleetState:
        """Build the message that gives every anchor's status at this tick."""
        anchors = {}
        for anchor in site.anchors:
            faults = self.faults.get(anchor.id, {})
            anchors[anchor.id] = AnchorState(
                quiet_s=tick - last_active[anchor.id] if anchor.id in last_active else None,
                clock_s=faults["clock"].value if "clock" in faults else None,
                faults={event.kind: event.detail or "" for _, event in sorted(faults.items())},
            )
        return FleetState(float(tick), anchors, sorted(self.unplaced))
