"""Raises an alert when a zone holds more shoppers than its limit, and an all-clear when it is within it again."""

from collections.abc import Mapping

from msgspec import Struct

from aisleway.messages import Event, event_id
from aisleway.site.records import Site


class ZoneLimits(Struct):
    """The alert state of the zones that have a limit."""

    over: dict[str, int] = {}
    """The zones with an active alert, each with the tick at which it was raised."""
    differing: dict[str, int] = {}
    """The zones whose count disagrees with their alert state, each with the tick since which it has."""

    def keep_only(self, site: Site) -> None:
        """Forget the zones that have no limit in `site`."""
        self.over = {zone: since for zone, since in self.over.items() if zone in site.limits}
        self.differing = {zone: since for zone, since in self.differing.items() if zone in site.limits}

    def review(self, site: Site, counts: Mapping[str, int], tick: int, after_s: int) -> list[Event]:
        """Return an alert or an all-clear for each zone whose count has been across its limit for `after_s`."""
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
