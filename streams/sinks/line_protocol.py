"""Formats outputs as points in InfluxDB's line protocol.

The same output always gives the same series and time, so a replay overwrites its earlier points.
"""

import math
from collections.abc import Iterable, Iterator, Mapping

import msgspec

from aisleway.analytics_messages import FleetState, LearningStatus, Occupancy, Totals
from aisleway.ids import id_hash, plan_key
from aisleway.memoize import memoized
from aisleway.messages import Event, Output, Position, RangingModel
from streams.stages.tally import by_outcome

SCHEMA_VERSION = 1
DEVICE_MEASUREMENTS, DEVICE_TAGS = ("position", "event", "vitals"), ("device", "other")
"""The measurements that hold points about a device, and the tags that hold its id. Deleting a device relies on both
lists being complete."""

_EVENT_TAGS = ("anchor", "device", "kind", "other", "zone")
# The versions of InfluxDB disagree on a backslash in a tag, and none accepts a line break.
_STORED_TAG = str.maketrans({"\\": "%5C", "\n": "%0A", "\r": "%0D", "\t": "%09"})
_TAG = _STORED_TAG | str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})
_TEXT = str.maketrans({'"': r"\"", "\\": r"\\", "\n": " ", "\r": " "})
_NS_PER_MS = 1_000_000


def output_lines(site: str, outputs: Iterable[Output]) -> list[str]:
    """Return the points for all outputs except totals, which go to a database of their own."""
    lines = []
    site_tag = _tag(site)
    for output in outputs:
        if isinstance(output, Position):
            zone = "" if output.zone is None else f",zone={_text(output.zone)}"
            lines.append(
                f"position,device={_tag(output.device)},site={site_tag} x={output.x},y={output.y},"
                f"accuracy={output.accuracy},floor={_text(output.floor)}{zone} {round(output.t * 1000)}000000"
            )
        elif isinstance(output, Event):
            lines.append(_event_line(site, output))
        elif isinstance(output, RangingModel):
            lines.extend(_model_lines(site, output))
        elif isinstance(output, Occupancy):
            lines.extend(_occupancy_lines(site, output))
        elif isinstance(output, FleetState):
            lines.extend(_fleet_lines(site, output))
        elif isinstance(output, LearningStatus):
            lines.append(_learning_line(site, output))
    return lines


def totals_lines(site: str, totals: Totals) -> Iterator[str]:
    """Yield the points of a quarter's totals. All are dated at its start, so each update overwrites the last."""

    def line(measurement: str, fields: Mapping[str, object], **tags: str) -> str:
        return _line(measurement, tags | {"site": site}, fields, totals.t)

    footfall = {name: getattr(totals, name) for name in ("visitors", "stays", "stay_s", "shopper_s", "peak")}
    yield line("footfall", footfall, hour=f"{totals.hour:02}")
    yield line("daily", {"visitors": totals.visitors}, day=totals.day)
    for zone, zone_totals in totals.zones.items():
        yield line(
            "visits", msgspec.structs.asdict(zone_totals), zone=zone, role="till" if zone in totals.tills else "zone"
        )
    for origin, goal, moves in totals.flows:
        yield line("flow", {"moves": moves}, origin=origin, goal=goal)
    for shelf, stops in totals.shelves.items():
        yield line("shelf", {"stops": stops}, shelf=shelf)
    for floor, cells in totals.heat.items():
        rest, at = f"floor={_tag(floor)},site={_tag(site)}", round(totals.t * 1000) * _NS_PER_MS
        yield from (f"heat,cell={x:g}_{y:g},{rest} x={x},y={y},shopper_s={seconds} {at}" for x, y, seconds in cells)


def health_line(site: str, t: float, devices: int, tally: Mapping[str, int], lag_s: float = 0.0) -> str:
    """Return the `health` point of a site. Its counts are cumulative, so a missing point loses no count."""
    counts = {"schema": SCHEMA_VERSION, "devices": devices}
    counts |= {**by_outcome(tally), **{key.replace("/", "_"): n for key, n in tally.items()}}
    fields = ",".join(f"{_tag(name)}={count}i" for name, count in counts.items())
    return f"health,site={_tag(site)} {fields},lag_s={lag_s:.3f} {round(t * 1000) * _NS_PER_MS}"


def stored_tag(value: str) -> str:
    """Return a tag value as InfluxDB stores it, which is how a query must spell it."""
    return value.translate(_STORED_TAG)


def _event_line(site: str, event: Event) -> str:
    """Return the point for an event.

    Two events can share their tags and their `t`, so a hash of the id fills the digits below a millisecond.
    """
    fields = msgspec.to_builtins(event)
    del fields["t"]
    tags = {name: fields.pop(name, None) for name in _EVENT_TAGS}
    if event.figures is not None:
        return _line("vitals", tags | {"kind": None, "site": site}, event.figures, event.t)
    return _line("event", tags | {"site": site}, fields, event.t, id_hash(event.id) % _NS_PER_MS)


def _model_lines(site: str, model: RangingModel) -> Iterator[str]:
    for anchor, line in ((None, model.overall), *model.anchors.items()):
        tags = {"anchor": anchor, "scope": "anchor" if anchor else "global", "site": site}
        yield _line("model", tags, msgspec.to_builtins(line), model.t)


def _occupancy_lines(site: str, occupancy: Occupancy) -> Iterator[str]:
    t, asdict = occupancy.t, msgspec.structs.asdict
    yield _line("occupancy", {"scope": "site", "site": site}, asdict(occupancy.total), t)
    for floor, count in occupancy.floors.items():
        tags = {"scope": "floor", "site": site, "floor": floor, "plan": plan_key(site, floor)}
        yield _line("occupancy", tags, asdict(count), t)
    for zone, count in occupancy.zones.items():
        fields = asdict(count) | {"alert": int(zone in occupancy.over)}
        yield _line("occupancy", {"scope": "zone", "site": site, "zone": zone}, fields, t)
    for zone, queue in occupancy.queues.items():
        yield _line("queue", {"site": site, "zone": zone}, asdict(queue) | {"excess": queue.length - queue.limit}, t)


def _fleet_lines(site: str, fleet: FleetState) -> Iterator[str]:
    for name, anchor in fleet.anchors.items():
        fields = {"dead": int(anchor.is_dead), "quiet_s": anchor.quiet_s, "clock_s": anchor.clock_s or 0}
        yield _line("anchor", {"anchor": name, "site": site}, fields | {"faults": " ".join(anchor.faults)}, fleet.t)


def _learning_line(site: str, status: LearningStatus) -> str:
    fields = msgspec.structs.asdict(status)
    del fields["t"]
    return _line("learning", {"site": site}, fields, status.t)


def _line(measurement: str, tags: Mapping[str, str | None], fields: Mapping[str, object], t: float, ns: int = 0) -> str:
    series = "".join(f",{name}={_tag(value)}" for name, value in sorted(tags.items()) if value)
    values = ",".join(f"{_tag(name)}={text}" for name, value in fields.items() if (text := _field(value)))
    return f"{measurement}{series} {values} {round(t * 1000) * _NS_PER_MS + ns}"


def _field(value: object) -> str | None:
    """Format a field's value, or return None to leave it out.

    Every number is written as a float, because InfluxDB fixes a field's type by its first value.
    """
    if value is None:
        return None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(float(value)) if math.isfinite(value) else None
    return _text(value if isinstance(value, str) else msgspec.json.encode(value).decode())


@memoized
def _tag(value: str) -> str:
    return value.translate(_TAG)


@memoized
def _text(value: str) -> str:
    return f'"{value.translate(_TEXT)}"'
