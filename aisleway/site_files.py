"""A site's folder: site.yaml and the files that it names. Every fault is told by file, line and cause."""

import csv
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import yaml

from aisleway.anchor_table import load_anchors
from aisleway.errors import InputError
from aisleway.ids import normalize_floor, normalize_id
from aisleway.plan import Plan, load_plan
from aisleway.site import CALIBRATIONS, GROUPS, ROLES, Floor, Picture, Privacy, Site, ZoneRule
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
    "groups",
    "count_trolleys",
    "zones",
    "methods",
    "privacy",
    "floors",
    "version",
)
_FLOOR_KEYS = ("id", "plan", "bearing", "level", "picture")
_MAX_KEEP_DAYS = 36_500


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

    def flag(self, what: str) -> bool:
        return self.choice(what, ("true", "false", "yes", "no", "on", "off")) in ("true", "yes", "on")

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
        """With no `known` keys, any will do."""
        if not isinstance(self.node, yaml.MappingNode):
            keys = f"at least {' and '.join(required)}" if required else f"keys among {', '.join(known)}"
            raise self.error(f"{what} must be `key: value` lines" + (f", with {keys}" if known else ""))
        fields: dict[str, _Value] = {}
        for key_node, node in self.node.value:
            key = _Value(self.path, key_node)
            name = key.text("a key").lower()
            if known and name not in known:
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
    if not path.exists():
        raise InputError("cannot be read: no such file or directory; `aisleway init` starts a new site", path)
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
        groups=_parse_groups(fields["groups"]) if "groups" in fields else (),
        count_trolleys="count_trolleys" in fields and fields["count_trolleys"].flag("count_trolleys"),
        method_settings=_parse_method_settings(fields["methods"]) if "methods" in fields else (),
        privacy=_parse_privacy(fields["privacy"]) if "privacy" in fields else Privacy(),
    )
    if "zones" in fields:
        site = replace(site, zone_rules=_parse_zone_rules(fields["zones"], site))
    return replace(site, anchors=load_anchors(fields["anchors"].file("anchors"), site)) if "anchors" in fields else site


def save_site(site: Site, folder: Path, home: Path | None = None) -> None:
    """Write a site's folder, such that `load_site` gives the site back. `home` is where the files will be moved."""
    home = home or folder
    folder.mkdir(parents=True, exist_ok=True)
    floors: list[dict[str, object]] = []
    for number, floor in enumerate(site.floors, start=1):
        floors.append({"id": floor.id, "plan": f"floor-{number}.geojson", "bearing": floor.bearing})
        if floor.level is not None:
            floors[-1]["level"] = floor.level
        if floor.picture:
            floors[-1]["picture"] = asdict(floor.picture) | {"file": _spell_path(floor.picture.file, home)}
        (folder / f"floor-{number}.geojson").write_text(json.dumps(floor.plan.to_geojson()), encoding="utf-8")
    with (folder / "anchors.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("id", "x", "y", "z", "floor", "aliases"))
        writer.writerows((_cell(a.id), a.x, a.y, a.z, _cell(a.floor), _cell(" ".join(a.aliases))) for a in site.anchors)
    document = {
        "version": SITE_VERSION,
        "id": site.id,
        "name": site.name or None,
        "timezone": site.timezone,
        "anchors": "anchors.csv",
        "model": site.model and _spell_path(site.model, home),
        "devices": None if site.devices is None else list(site.devices),
        "calibration": site.calibration,
        "origin": site.origin and {"latitude": site.origin[0], "longitude": site.origin[1]},
        "low_battery_volts": None if site.low_battery_volts == Site.low_battery_volts else site.low_battery_volts,
        "groups": {group: list(entries) for group, entries in site.groups} or None,
        "count_trolleys": site.count_trolleys or None,
        "zones": [{k: v for k, v in asdict(rule).items() if v is not None} for rule in site.zone_rules] or None,
        "methods": {method: dict(settings) for method, settings in site.method_settings} or None,
        "privacy": None if site.privacy == Privacy() else asdict(site.privacy),
        "floors": floors,
    }
    given = {key: value for key, value in document.items() if value is not None}
    (folder / "site.yaml").write_text(yaml.safe_dump(given, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _cell(text: str) -> str:
    """A gateway chooses its own id. After a space, which reading drops, a spreadsheet does not run it as a formula."""
    return f" {text}" if text.startswith(("=", "+", "-", "@")) else text


def _spell_path(path: Path, folder: Path) -> str:
    """Relative where it lies in the site's folder, so that the folder can be moved."""
    path, folder = path.resolve(), folder.resolve()
    return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else str(path)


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
            picture=_parse_picture(fields["picture"]) if "picture" in fields else None,
        )
    if not floors:
        raise value.error("the site needs at least one floor")
    return tuple(floors.values())


def _parse_picture(value: _Value) -> Picture:
    fields = value.fields("picture", ("file", "width", "x", "y"), ("file", "width"))
    width, x, y = (fields[name].number(name) if name in fields else 0.0 for name in ("width", "x", "y"))
    if width <= 0:
        raise fields["width"].error("a picture's width is in metres, and must be above zero")
    return Picture(fields["file"].file("file", must_exist=False), width, x, y)


def _parse_groups(value: _Value) -> tuple[tuple[str, tuple[str, ...]], ...]:
    return tuple((group, _parse_devices(listed, group)) for group, listed in value.fields("groups", GROUPS, ()).items())


def _parse_method_settings(value: _Value) -> tuple[tuple[str, tuple[tuple[str, float], ...]], ...]:
    return tuple(
        (method, tuple((name, given.number(name)) for name, given in settings.fields(method, (), ()).items()))
        for method, settings in value.fields("methods", (), ()).items()
    )


def _parse_privacy(value: _Value) -> Privacy:
    fields = value.fields("privacy", ("pseudonyms", "keep_positions_days"), ())
    privacy = Privacy(pseudonyms="pseudonyms" in fields and fields["pseudonyms"].flag("pseudonyms"))
    if given := fields.get("keep_positions_days"):
        if not 0 < (days := given.number("keep_positions_days")) <= _MAX_KEEP_DAYS:
            raise given.error(f"keep_positions_days is {days:g}, and must be above zero and at most {_MAX_KEEP_DAYS}")
        privacy = replace(privacy, keep_positions_days=days)
    return privacy


def _parse_zone_rules(value: _Value, site: Site) -> tuple[ZoneRule, ...]:
    known = [name for floor in site.floors for name in floor.plan.zones]
    rules: dict[str, ZoneRule] = {}
    for item in value.items("zones"):
        fields = item.fields("the zone", ("name", "role", "limit"), ("name",))
        name = fields["name"].text("a zone's name")
        if name not in known:
            raise item.error(f"no plan has a zone named {name!r}" + (f"; {suggestion(name, known)}" if known else ""))
        if name in rules:
            raise item.error(f"the zone {name!r} appears twice")
        limit = fields["limit"].number("limit") if "limit" in fields else None
        if limit is not None and not (0 <= limit <= 1e6 and limit.is_integer()):
            raise fields["limit"].error(f"limit is {limit:g}, and must be a whole number of shoppers")
        role = fields["role"].choice("role", ROLES) if "role" in fields else None
        rules[name] = ZoneRule(name, role, None if limit is None else int(limit))
    return tuple(rules.values())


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


def _parse_devices(value: _Value, what: str = "devices") -> tuple[str, ...]:
    devices = []
    for item in value.items(what):
        try:
            devices.append(normalize_id(item.text("a device")))
        except ValueError as error:
            raise item.error(str(error)) from None
    return tuple(devices)
