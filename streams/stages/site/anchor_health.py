"""Detects anchors that are silent or out of place. One event reports each fault, and another its end."""

from collections.abc import Iterable

from msgspec import Struct

from aisleway.messages import Event, event_id
from localizers.calibration.misplacement import Misplacement

SILENT_AFTER_S = 180
"""How long an anchor may neither hear nor be heard before it is reported as silent."""

_PAUSE_S = 90
"""The gap between reviews beyond which the links between anchors count as having paused."""
_NEARLY_ALL = 0.8


class AnchorHealth(Struct):
    """Tracks each anchor's activity and its current fault, and raises an event when the fault changes."""

    last_active: dict[str, int] = {}
    """The tick in which each anchor last heard anything or was heard."""
    linked_since: dict[str, int] = {}
    """The tick in which each anchor was first seen in a link with another anchor.

    Silence is a fault in these anchors. The activity of the others depends on passing devices.
    """
    faults: dict[str, str] = {}
    """The active fault of each anchor that has one: `silent`, `moved` or `misplaced`."""
    reviewed: int = 0
    listening_since: int = 0
    """The tick since which links have come without a pause. While none come at all, no single anchor is to blame."""

    def record_active(self, anchors: Iterable[str], tick: int) -> None:
        self.last_active.update(dict.fromkeys(anchors, tick))

    def out_of_place(self) -> list[str]:
        """Return the anchors whose active fault is `moved` or `misplaced`."""
        return [anchor for anchor, kind in self.faults.items() if kind != "silent"]

    def review(
        self, anchors: list[str], linked: list[str], misplaced: list[Misplacement], settled_s: int, tick: int
    ) -> list[Event]:
        """Update every anchor's fault, and return an event for each change.

        `linked` lists the anchors that occur in the window's links. An anchor in `misplaced` is reported as `moved` if
        it has been linked for more than `settled_s`, since it fitted its place until then.
        """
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
        changes = {anchor: fault for anchor, fault in faults.items() if self.faults.get(anchor) != fault[0]}
        changes |= {a: ("agrees", f"{a} agrees with the other anchors again") for a in self.faults if a not in faults}
        self.faults = {anchor: kind for anchor, (kind, _) in faults.items()}
        t = float(tick)
        return [Event(event_id(kind, t, a), t, kind, anchor=a, detail=detail) for a, (kind, detail) in changes.items()]
