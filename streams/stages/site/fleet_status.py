"""What stands against each anchor now. Events tell of a fault once, and a page that opens later misses that."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from aisleway.analytics_messages import AnchorState, FleetState
from aisleway.messages import Event
from aisleway.site.records import Site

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


class FleetStatus(Struct):
    faults: dict[str, dict[str, Event]] = {}
    unplaced: dict[str, float] = {}
    """The gateways that wait to be placed, and when that was last told, the earliest first."""

    def keep_only(self, site: Site) -> None:
        self.faults = {name: faults for name, faults in self.faults.items() if name in site.anchor_index}
        self.unplaced = {name: t for name, t in self.unplaced.items() if name not in site.anchor_index}

    def note(self, events: Iterable[Event]) -> bool:
        """Whether any of them is news of an anchor."""
        news = [(e.anchor, e) for e in events if e.anchor and (e.kind in _SUBJECTS or e.kind == "unplaced")]
        for name, event in news:
            if event.kind == "unplaced":
                if self.unplaced.pop(name, None) is None and len(self.unplaced) >= _MAX_UNPLACED:
                    del self.unplaced[next(iter(self.unplaced))]
                self.unplaced[name] = event.t
            else:
                faults, subject = self.faults.setdefault(name, {}), _SUBJECTS[event.kind]
                faults[subject] = event
                if event.kind in _MENDED or (event.kind == "clock" and not event.value):
                    del faults[subject]
        return bool(news)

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
