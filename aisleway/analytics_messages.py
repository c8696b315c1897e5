"""What the analytics publish besides events. Staff are in no figure about shoppers."""

from msgspec import Struct

OCCUPANCY_EVERY_S = 5
TOTALS_EVERY_S = 60
QUARTER_S = 900

ALERT_KINDS = ("queue_long", "zone_full", "trolley_leaving")


class DeviceCount(Struct, frozen=True, gc=False):
    shoppers: int
    trolleys: int
    staff: int


class Queue(Struct, frozen=True, omit_defaults=True, gc=False):
    length: int
    limit: int
    wait_s: float | None = None
    """The mean time that the last few shoppers spent there."""


class Occupancy(Struct, frozen=True, tag_field="kind", tag="occupancy"):
    t: float
    total: DeviceCount
    floors: dict[str, DeviceCount]
    zones: dict[str, DeviceCount]
    queues: dict[str, Queue]
    over: list[str]
    """The zones and tills with an alert."""


class ZoneTotals(Struct, gc=False):
    visits: int = 0
    """Those that ended."""
    dwell_s: int = 0
    """Their lengths, added up."""
    shopper_s: int = 0
    """The shoppers who were in it, added up over every second."""
    peak: int = 0


class Totals(Struct, frozen=True, tag_field="kind", tag="totals"):
    """The quarter of an hour that begins at `t`, as far as `until`. It replaces any earlier one with that `t`."""

    t: float
    until: float
    day: str
    hour: int
    """Like `day`, in the site's time zone."""
    visitors: int
    """Shoppers who came."""
    stays: int
    """Shoppers who left."""
    stay_s: int
    shopper_s: int
    peak: int
    zones: dict[str, ZoneTotals]
    """All but the doors."""
    tills: list[str]
    flows: list[tuple[str, str, int]]
    """From which zone, to which, and how many."""
    shelves: dict[str, int]
    """Stops, by shelf section."""
    cell_m: float
    heat: dict[str, list[tuple[float, float, int]]]
    """By floor: the middle of a cell, and the seconds that shoppers spent in it."""


class AnchorState(Struct, frozen=True, omit_defaults=True, gc=False):
    quiet_s: int | None = None
    """Since it last heard anything or was heard. None if it never has."""
    clock_s: float | None = None
    """How far its clock is behind, where that is a fault."""
    faults: dict[str, str] = {}
    """The kind and the `detail` of each event that stands against it."""

    @property
    def is_dead(self) -> bool:
        return not self.faults.keys().isdisjoint(("offline", "deaf", "silent"))


class FleetState(Struct, frozen=True, tag_field="kind", tag="fleet"):
    t: float
    anchors: dict[str, AnchorState]
    unplaced: list[str]


AnalyticsMessage = Occupancy | Totals | FleetState
