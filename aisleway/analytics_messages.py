"""The messages that the analytics publish besides events. No number about shoppers includes staff."""

from msgspec import Struct

OCCUPANCY_EVERY_S = 5
TOTALS_EVERY_S = 60
QUARTER_S = 900
"""The length of the period that one `Totals` message covers, a quarter of an hour."""

ALERT_KINDS = ("queue_long", "zone_full", "trolley_leaving")
"""The kinds of event that are alerts for staff."""


class DeviceCount(Struct, frozen=True, gc=False):
    """The number of devices of each group in a site, on a floor or in a zone."""

    shoppers: int
    trolleys: int
    staff: int


class Queue(Struct, frozen=True, omit_defaults=True, gc=False):
    """The queue at a till: its length in shoppers, and the length above which it raises an alert."""

    length: int
    limit: int
    wait_s: float | None = None
    """The mean time that the last few shoppers spent at the till, or None if none has left it lately."""


class Occupancy(Struct, frozen=True, tag_field="kind", tag="occupancy"):
    """How many devices are in the site, on each floor and in each zone at one time, and the queue at each till."""

    t: float
    total: DeviceCount
    floors: dict[str, DeviceCount]
    zones: dict[str, DeviceCount]
    queues: dict[str, Queue]
    over: list[str]
    """The names of the zones and tills that have an alert for being over their limit."""


class ZoneTotals(Struct, gc=False):
    """The totals of one zone over a quarter of an hour."""

    visits: int = 0
    """The number of visits that ended."""
    dwell_s: int = 0
    """The total length of the visits that ended."""
    shopper_s: int = 0
    """The shopper-seconds spent in the zone: the number of shoppers in it, summed over every second."""
    peak: int = 0
    """The most shoppers that were in the zone at once."""


class Totals(Struct, frozen=True, tag_field="kind", tag="totals"):
    """A site's totals for the quarter of an hour that begins at `t`, up to `until`.

    It replaces any earlier message with the same `t`.
    """

    t: float
    until: float
    day: str
    hour: int
    """The hour in which the quarter begins. Like `day`, it is in the site's time zone."""
    visitors: int
    """The number of shoppers who arrived."""
    stays: int
    """The number of shoppers who left."""
    stay_s: int
    """The total time that the shoppers who left had spent in the site."""
    shopper_s: int
    peak: int
    zones: dict[str, ZoneTotals]
    """The totals of each zone, except entrances and exits."""
    tills: list[str]
    flows: list[tuple[str, str, int]]
    """The moves between zones, each as the zone of origin, the destination and their number."""
    shelves: dict[str, int]
    """The number of stops at each shelf section."""
    cell_m: float
    """The side of a cell of the heat map."""
    heat: dict[str, list[tuple[float, float, int]]]
    """The heat map of each floor, as the x and y of a cell's centre and the seconds that shoppers spent in it."""


class AnchorState(Struct, frozen=True, omit_defaults=True, gc=False):
    """The health of one anchor."""

    quiet_s: int | None = None
    """The seconds since the anchor last heard anything or was heard, or None if it never has."""
    clock_s: float | None = None
    """The seconds by which the anchor's clock is behind, if that is enough to be a fault."""
    faults: dict[str, str] = {}
    """The anchor's active faults: the `detail` of each one's event, by its kind."""

    @property
    def is_dead(self) -> bool:
        """Whether the anchor is offline, deaf or silent."""
        return not self.faults.keys().isdisjoint(("offline", "deaf", "silent"))


class FleetState(Struct, frozen=True, tag_field="kind", tag="fleet"):
    """The health of all a site's anchors at one time."""

    t: float
    anchors: dict[str, AnchorState]
    unplaced: list[str]
    """The ids of the gateways that send scans but are not in the anchor table."""


class LearningStatus(Struct, frozen=True, kw_only=True, tag_field="kind", tag="learning"):
    """How far a site has come in learning its radio map from its devices' own walks."""

    t: float
    changed: float | None = None
    """The time at which the model in force last changed, or None if it never has."""
    coverage: float | None = None
    """The share of the free floor that the model in force has mapped, from 0 to 1, or None if nothing is learned."""
    error_m: float | None = None
    """The estimated mean error of a position with the model in force, or None until it is known."""
    first_error_m: float | None = None
    """The same estimate with nothing learned, as on the site's first day, or None until it is known."""
    walks: int = 0
    """The number of walks in the sample that the next model will be learned from."""
    seconds: int = 0
    """The total length of those walks."""
    detail: str = ""
    """A sentence that says what the learner last decided, and why. It is empty until the learner has run."""


AnalyticsMessage = Occupancy | Totals | FleetState | LearningStatus
