"""Outputs as InfluxDB points. The same output always makes the same series and time, so a replay overwrites itself."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

import msgspec

from aisleway.ids import id_hash
from aisleway.messages import Event, Output, Position, RangingModel
from streams.stages.tally import by_fate

_EVENT_TAGS = ("anchor", "device", "kind", "zone")
# The versions of InfluxDB disagree on a backslash in a tag, and none takes a line break.
_TAG = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\\": "%5C", "\n": "%0A", "\r": "%0D", "\t": "%09"})
_TEXT = str.maketrans({'"': r"\"", "\\": r"\\", "\n": " ", "\r": " "})
_NS_PER_MS = 1_000_000


def output_lines(site: str, outputs: Iterable[Output]) -> list[str]:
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
        else:
            lines.extend(_model_lines(site, output))
    return lines


def health_line(site: str, t: float, devices: int, tally: Mapping[str, int]) -> str:
    """The counts are totals so far, so a point that is missing costs no reading its place in the books."""
    counts = {"devices": devices, **by_fate(tally), **{key.replace("/", "_"): n for key, n in tally.items()}}
    fields = ",".join(f"{_tag(name)}={count}i" for name, count in counts.items())
    return f"health,site={_tag(site)} {fields} {round(t * 1000) * _NS_PER_MS}"


def _event_line(site: str, event: Event) -> str:
    """Two events can share their tags and their `t`, so the id decides the digits below a millisecond."""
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


def _line(measurement: str, tags: Mapping[str, str | None], fields: Mapping[str, object], t: float, ns: int = 0) -> str:
    series = "".join(f",{name}={_tag(value)}" for name, value in sorted(tags.items()) if value)
    values = ",".join(f"{_tag(name)}={text}" for name, value in fields.items() if (text := _field(value)))
    return f"{measurement}{series} {values} {round(t * 1000) * _NS_PER_MS + ns}"


def _field(value: object) -> str | None:
    """Every number is a float, since a field keeps the type of its first value."""
    if value is None:
        return None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(float(value)) if math.isfinite(value) else None
    return _text(value if isinstance(value, str) else msgspec.json.encode(value).decode())


@lru_cache(maxsize=1 << 16)
def _tag(value: str) -> str:
    return value.translate(_TAG)


@lru_cache(maxsize=1 << 12)
def _text(value: str) -> str:
    return f'"{value.translate(_TEXT)}"'
