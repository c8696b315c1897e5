"""Zones that hold more shoppers than their limit. Each is told once, and again when it is back within it."""

from collections.abc import Mapping

from msgspec import Struct

from aisleway.messages import Event, event_id
from aisleway.site.records import Site


class ZoneLimits(Struct):
    over: dict[str, int] = {}
    """The zones with an alert, and since when."""
    differing: dict[str, int] = {}
    """Since when a zone's count has disagreed with that."""

    def keep_only(self, site: Site) -> None:
        self.over = {zone: since for zone, since in self.over.items() if zone in site.limits}
        self.differing = {zone: since for zone, since in self.differing.items() if zone in site.limits}

    def review(self, site: Site, counts: Mapping[str, int], tick: int, after_s: int) -> list[Event]:
        events = []
        for zone, limit in site.limits.items():
            count = counts.get(zone, 0)
            if (count > limit) == (zone in self.over):
                self.differing.pop(zone, None)
            elif tick - self.differing.setdefault(zone, tick) >= after_s:
                del self.differing[zone]
                start = self.over.pop(zone, None)
                is_till = zone in site.tills
                subject = f"the queue at {zone}" if is_till else zone
                if start is None:
                    self.over[zone] = tick
                    kind = "queue_long" if is_till else "zone_full"
                    detail = f"{subject} has {count} shoppers, and its limit is {limit}"
                else:
                    kind = "queue_normal" if is_till else "zone_normal"
                    detail = f"{subject} is within its limit again"
                t = float(tick)
                events.append(Event(event_id(kind, t, zone), t, kind, zone=zone, detail=detail, value=float(count)))
        return events
