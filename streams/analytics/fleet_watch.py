"""What stands against each anchor now. Events tell of a fault once, and a page that opens later misses that."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from aisleway.answers import AnchorState, FleetState
from aisleway.messages import Event
from aisleway.site import Site

EVERY_S = 30

_MAX_UNPLACED = 1000
_SUBJECTS = {
    **dict.fromkeys(("offline", "deaf", "online"), "link"),
    **dict.fromkeys(("silent", "moved", "misplaced", "agrees"), "place"),
    **dict.fromkeys(("battery_low", "battery_good"), "battery"),
    "clock": "clock",
}
"""An event replaces the one before it on the same subject."""
_MENDED = ("online", "agrees", "battery_good")


class FleetWatch(Struct):
    faults: dict[str, dict[str, Event]] = {}
    unplaced: dict[str, float] = {}
    """The gateways that wait to be placed, and when that was last told, the earliest first."""

    def keep_only(self, site: Site) -> None:
        self.faults = {name: faults for name, faults in self.faults.items() if name in site.anchor_index}
        self.unplaced = {name: t for name, t in self.unplaced.items() if name not in site.anchor_index}

    def note(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.anchor is None:
                continue
            if event.kind == "unplaced":
                if self.unplaced.pop(event.anchor, None) is None and len(self.unplaced) >= _MAX_UNPLACED:
                    del self.unplaced[next(iter(self.unplaced))]
                self.unplaced[event.anchor] = event.t
            elif subject := _SUBJECTS.get(event.kind):
                faults = self.faults.setdefault(event.anchor, {})
                faults[subject] = event
                if event.kind in _MENDED or (event.kind == "clock" and not event.value):
                    del faults[subject]

    def state(self, site: Site, last_active: Mapping[str, int], tick: int) -> FleetState:
        anchors = {}
        for anchor in site.anchors:
            faults = self.faults.get(anchor.id, {})
            anchors[anchor.id] = AnchorState(
                quiet_s=tick - last_active[anchor.id] if anchor.id in last_active else None,
                clock_s=faults["clock"].value if "clock" in faults else None,
                faults={event.kind: event.detail or "" for _, event in sorted(faults.items())},
            )
        return FleetState(float(tick), anchors, sorted(self.unplaced))
