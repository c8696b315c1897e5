"""A site's folder: site.yaml and the files that it names. Every fault is told by file, line and cause."""

import csv
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import yaml

from aisleway.anchor_table import load_anchors
from aisleway.errors import InputError
from aisleway.ids import normalize_floor, normalize_id
from aisleway.plan import Plan, load_plan
from aisleway.site import CALIBRATIONS, Floor, Site
from aisleway.tables import suggestion
from aisleway.text_files import read_text

SITE_VERSION = 1

_SITE_KEYS = (
    "id",
    "name",
    "timezone",
    "anchors",
    "model",
    "devices",
    "calibration",
    "origin",
    "low_battery_volts",
    "floors",
    "version",
)
_FLOOR_KEYS = ("id", "plan", "bearing", "level")


@dataclass(frozen=True)
class _Value:
    """A YAML node. Scalars stay text, so a MAC of digits alone is not read as a number, and each keeps its line."""

    path: Path
    node: yaml.Node

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.node.start_mark.line + 1)

    def text(self, what: str) -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not self.node.value.strip():
            raise self.error(f"{what} must be one value")
        return str(self.node.value).strip()

    def number(self, what: str) -> float:
        text = self.text(what)
        try:
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
        except ValueError:
            pass
        raise self.error(f"{what} is {text!r}, which is not a number")

    def choice(self, what: str, known: Sequence[str]) -> str:
        if (word := self.text(what).lower()) not in known:
            raise self.error(f"unknown {what} {word!r}; {suggestion(word, known)}")
        return word

    def file(self, what: str, must_exist: bool = True) -> Path:
        path = self.path.parent / self.text(what).replace("\\", "/")
        if must_exist and not path.is_file():
            raise self.error(f"{what} names {path}, which does not exist")
        return path

    def items(self, what: str) -> list["_Value"]:
        if not isinstance(self.node, yaml.SequenceNode):
            raise self.error(f"{what} must be a list")
        return [_Value(self.path, node) for node in self.node.value]

    def fields(self, what: str, known: Sequence[str], required: Sequence[str]) -> dict[str, "_Value"]:
        if not isinstance(self.node, yaml.MappingNode):
            raise self.error(f"{what} must be `key: value` lines, with at least {' and '.join(required)}")
        fields: dict[str, _Value] = {}
        for key_node, node in self.node.value:
            key = _Value(self.path, key_node)
            name = key.text("a key").lower()
            if name not in known:
                raise key.error(f"unknown key {name!r}; {suggestion(name, known)}")
            if name in fields:
                raise key.error(f"the key {name!r} appears twice")
            if node.tag != "tag:yaml.org,2002:null":
                fields[name] = _Value(self.path, node)
        for name in required:
            if name not in fields:
                raise self.error(f"{what} has no `{name}`")
        return fields


def load_site(location: Path) -> Site:
    """The site in a folder, given the folder or its site.yaml. What is only doubtful is logged as a warning."""
    path = location / "site.yaml" if location.is_dir() else location
    fields = _read_yaml(path).fields("the site", _SITE_KEYS, ("id", "floors"))
    if "version" in fields and (version := fields["version"].number("version")) > SITE_VERSION:
        raise fields["version"].error(f"the site has version {version:g}; this Aisleway reads up to {SITE_VERSION}")
    site = Site(
        id=fields["id"].text("id").lower(),
        floors=_parse_floors(fields["floors"]),
        name=fields.get("name", fields["id"]).text("name"),
        timezone=_parse_timezone(fields["timezone"]) if "timezone" in fields else "UTC",
        # The model may be named before `calibrate` has written it.
        model=fields["model"].file("model", must_exist=False) if "model" in fields else None,
        devices=_parse_devices(fields["devices"]) if "devices" in fields else None,
        calibration=fields["calibration"].choice("calibration", CALIBRATIONS)
        if "calibration" in fields
        else CALIBRATIONS[0],
        origin=_parse_origin(fields["origin"]) if "origin" in fields else None,
        low_battery_volts=fields["low_battery_volts"].number("low_battery_volts")
        if "low_battery_volts" in fields
        else Site.low_battery_volts,
    )
    return replace(site, anchors=load_anchors(fields["anchors"].file("anchors"), site)) if "anchors" in fields else site


def save_site(site: Site, folder: Path) -> None:
    """Write a site's folder, such that `load_site` gives the site back."""
    folder.mkdir(parents=True, exist_ok=True)
    floors = []
    for number, floor in enumerate(site.floors, start=1):
        floors.append({"id": floor.id, "plan": f"floor-{number}.geojson", "bearing": floor.bearing})
        if floor.level is not None:
            floors[-1]["level"] = floor.level
        (folder / f"floor-{number}.geojson").write_text(json.dumps(floor.plan.to_geojson()), encoding="utf-8")
    with (folder / "anchors.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("id", "x", "y", "z", "floor", "aliases"))
        writer.writerows((a.id, a.x, a.y, a.z, a.floor, " ".join(a.aliases)) for a in site.anchors)
    document = {
        "version": SITE_VERSION,
        "id": site.id,
        "name": site.name or None,
        "timezone": site.timezone,
        "anchors": "anchors.csv",
        "model": site.model and str(site.model.resolve()),
        "devices": None if site.devices is None else list(site.devices),
        "calibration": site.calibration,
        "origin": site.origin and {"latitude": site.origin[0], "longitude": site.origin[1]},
        "low_battery_volts": None if site.low_battery_volts == Site.low_battery_volts else site.low_battery_volts,
        "floors": floors,
    }
    given = {key: value for key, value in document.items() if value is not None}
    (folder / "site.yaml").write_text(yaml.safe_dump(given, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _read_yaml(path: Path) -> _Value:
    try:
        node = yaml.compose(read_text(path), Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise InputError(f"is not YAML: {error.problem}", path, line) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not YAML: {str(error).splitlines()[0]}", path) from None
    if node is None:
        raise InputError("is empty; a site needs at least id and floors", path, 1)
    return _Value(path, node)


def _parse_floors(value: _Value) -> tuple[Floor, ...]:
    floors: dict[str, Floor] = {}
    for item in value.items("floors"):
        fields = item.fields("the floor", _FLOOR_KEYS, ("id",))
        name = normalize_floor(fields["id"].text("a floor's id"))
        if name.lower() in floors:
            raise fields["id"].error(f"the floor {name!r} appears twice")
        floors[name.lower()] = Floor(
            id=name,
            plan=load_plan(fields["plan"].file("plan")) if "plan" in fields else Plan(),
            bearing=fields["bearing"].number("bearing") if "bearing" in fields else 0.0,
            level=fields["level"].number("level") if "level" in fields else None,
        )
    if not floors:
        raise value.error("the site needs at least one floor")
    return tuple(floors.values())


def _parse_origin(value: _Value) -> tuple[float, float]:
    names = ("latitude", "longitude")
    fields = value.fields("origin", names, names)
    latitude, longitude = (fields[name].number(name) for name in names)
    if abs(latitude) >= 90 or abs(longitude) > 180:
        raise value.error("origin is in degrees: a latitude between -90 and 90, and a longitude from -180 to 180")
    return latitude, longitude


def _parse_timezone(value: _Value) -> str:
    name = value.text("timezone")
    try:
        ZoneInfo(name)
    except (OSError, ValueError, ZoneInfoNotFoundError):
        raise value.error(f"unknown timezone {name!r}; use a name such as Europe/Istanbul") from None
    return name


def _parse_devices(value: _Value) -> tuple[str, ...]:
    devices = []
    for item in value.items("devices"):
        try:
            devices.append(normalize_id(item.text("a device")))
        except ValueError as error:
            raise item.error(str(error)) from None
    return tuple(devices)
