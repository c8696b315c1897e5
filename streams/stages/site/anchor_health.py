"""Which anchors are silent or out of place. Each is named once, and again once it agrees."""

from collections.abc import Iterable

from msgspec import Struct

from aisleway.messages import Event, event_id
from localizers.calibration.misplacement import Misplacement

SILENT_AFTER_S = 180

_PAUSE_S = 90
_NEARLY_ALL = 0.8


class AnchorHealth(Struct):
    last_active: dict[str, int] = {}
    """When each anchor last heard anything or was heard."""
    linked_since: dict[str, int] = {}
    """Since when each has been in links with other anchors. Only those can be missed: the rest need passing devices."""
    faults: dict[str, str] = {}
    """The kind of event that stands against an anchor."""
    reviewed: int = 0
    listening_since: int = 0
    """Since when links have come without a pause. While none come at all, no single anchor is to blame."""

    def note_active(self, anchors: Iterable[str], tick: int) -> None:
        self.last_active.update(dict.fromkeys(anchors, tick))

    def out_of_place(self) -> list[str]:
        return [anchor for anchor, kind in self.faults.items() if kind != "silent"]

    def review(
        self, anchors: list[str], linked: list[str], misplaced: list[Misplacement], settled_s: int, tick: int
    ) -> list[Event]:
        """`linked` anchors are in the window's links. One that has fitted for over `settled_s` was moved."""
        for anchor in linked:
            self.linked_since.setdefault(anchor, tick)
        if tick - self.reviewed > _PAUSE_S:
            self.listening_since = tick
        self.reviewed = tick
        # Where nearly all anchors hear each other, one that was never heard is missed too.
        all_are_due = len(self.linked_since) > _NEARLY_ALL * len(anchors)
        faults = {
            anchor: ("silent", f"{anchor} has neither heard nor been heard for {SILENT_AFTER_S // 60} minutes")
            for anchor in anchors
            if (anchor in self.linked_since or (all_are_due and anchor not in self.last_active))
            and tick - self.last_active.get(anchor, 0) >= SILENT_AFTER_S
            and (tick - self.listening_since >= SILENT_AFTER_S or self.faults.get(anchor) == "silent")
        }
        for index, x, y, _ in misplaced:
            anchor = anchors[index]
            moved = tick - self.linked_since[anchor] > settled_s
            kind = self.faults[anchor] if anchor in self.out_of_place() else "moved" if moved else "misplaced"
            what = "seems to have been moved" if moved else "is not where the site says"
            faults[anchor] = (kind, f"{anchor} {what}: its signals fit a place near x = {x:.0f}, y = {y:.0f}")
        news = {anchor: fault for anchor, fault in faults.items() if self.faults.get(anchor) != fault[0]}
        news |= {a: ("agrees", f"{a} agrees with the other anchors again") for a in self.faults if a not in faults}
        self.faults = {anchor: kind for anchor, (kind, _) in faults.items()}
        t = float(tick)
        return [Event(event_id(kind, t, a), t, kind, anchor=a, detail=detail) for a, (kind, detail) in news.items()]
