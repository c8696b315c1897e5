"""Loading and saving of a site's folder: site.yaml and the files that it names. Errors give file, line and cause."""

import csv
import json
import re
from contextlib import suppress
from dataclasses import asdict, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from urllib.parse import quote
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import yaml

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.spreadsheet_ids import parse_spreadsheet_id
from aisleway.files.tables import suggestion
from aisleway.files.text import CODE_PAGES, OR_NAME_CODE_PAGE, code_page, decode_file, read_file
from aisleway.files.yaml_values import YamlValue, parse_yaml
from aisleway.ids import normalize_floor
from aisleway.site.anchor_table import load_anchors
from aisleway.site.plan import Plan
from aisleway.site.plan_file import load_plan
from aisleway.site.records import CALIBRATIONS, GROUPS, ROLES, Floor, FloorPicture, Privacy, Site, ZoneRule

SITE_VERSION = 1
MAX_FLOORS = 200

_SITE_KEYS = (
    "id",
    "name",
    "timezone",
    "anchors",
    "model",
    "devices",
    "calibration",
    "learning",
    "origin",
    "low_battery_volts",
    "groups",
    "count_trolleys",
    "zones",
    "methods",
    "privacy",
    "encoding",
    "floors",
    "version",
)
_FLOOR_KEYS = ("id", "plan", "bearing", "level", "picture")
_MAX_KEEP_DAYS = 36_500
_MAX_MIB = 2
_MAX_QUOTED_ID = 200
"""The longest id, in percent-encoding. It must fit in a file name of 255 bytes, along with a suffix."""
_ENCODING = re.compile(rb"""(?:^|\r)encoding[ \t]*:[ \t]*["']?([\w-]+)""", re.IGNORECASE | re.MULTILINE)


def load_site(location: str | PathLike[str]) -> Site:
    """Load a site, given its folder or its site.yaml.

    Raises InputError for a site that cannot be used. A likely mistake that does not prevent its use is logged as a
    warning.
    """
    location = Path(location)
    path = location / "site.yaml" if location.is_dir() else location
    if not path.exists():
        raise InputError("cannot be read: no such file or directory; `aisleway init` starts a new site", path)
    fields = _read_yaml(path).fields("the site", _SITE_KEYS, ("id", "floors"))
    encoding = _parse_encoding(fields["encoding"]) if "encoding" in fields else None
    site = Site(
        id=_parse_id(fields["id"], "id").lower(),
        floors=_parse_floors(fields["floors"], encoding),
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
        encoding=encoding,
        learning="learning" not in fields or fields["learning"].flag("learning"),
    )
    if "zones" in fields:
        site = replace(site, zone_rules=_parse_zone_rules(fields["zones"], site))
    return replace(site, anchors=load_anchors(fields["anchors"].file("anchors"), site)) if "anchors" in fields else site


def save_site(site: Site, folder: Path, home: Path | None = None) -> None:
    """Write a site's folder, such that `load_site` gives the site back.

    `home` is the folder that the files will be moved to, if they are first written elsewhere.
    """
    home = home or folder
    folder.mkdir(parents=True, exist_ok=True)
    floors: list[dict[str, object]] = []
    for number, floor in enumerate(site.floors, start=1):
        floors.append({"id": floor.id, "plan": f"floor-{number}.geojson", "bearing": floor.bearing})
        if floor.level is not None:
            floors[-1]["level"] = floor.level
        if floor.picture:
            floors[-1]["picture"] = asdict(floor.picture) | {"file": _path_text(floor.picture.file, home)}
        (folder / f"floor-{number}.geojson").write_text(json.dumps(floor.plan.to_geojson()), encoding="utf-8")
    with (folder / "anchors.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("id", "x", "y", "z", "floor", "aliases"))
        writer.writerows(
            (_escape_formula(a.id), a.x, a.y, a.z, _escape_formula(a.floor), _escape_formula(" ".join(a.aliases)))
            for a in site.anchors
        )
    document = {
        "version": SITE_VERSION,
        "id": site.id,
        "name": site.name or None,
        "timezone": site.timezone,
        "anchors": "anchors.csv",
        "model": site.model and _path_text(site.model, home),
        "devices": None if site.devices is None else list(site.devices),
        "calibration": site.calibration,
        "learning": None if site.learning else False,
        "origin": site.origin and {"latitude": site.origin[0], "longitude": site.origin[1]},
        "low_battery_volts": None if site.low_battery_volts == Site.low_battery_volts else site.low_battery_volts,
        "groups": {group: list(entries) for group, entries in site.groups} or None,
        "count_trolleys": site.count_trolleys or None,
        "zones": [{k: v for k, v in asdict(rule).items() if v is not None} for rule in site.zone_rules] or None,
        "methods": {method: dict(settings) for method, settings in site.method_settings} or None,
        "privacy": None if site.privacy == Privacy() else asdict(site.privacy),
        "encoding": site.encoding,
        "floors": floors,
    }
    given = {key: value for key, value in document.items() if value is not None}
    text = yaml.safe_dump(given, sort_keys=False, allow_unicode=True, width=_MAX_MIB << 20)
    (folder / "site.yaml").write_text(text, encoding="utf-8")


def site_id_error(text: str) -> str | None:
    """Return why a text cannot be the id of a site or a floor, as the rest of a sentence, or None if it can."""
    if not text or not text.isprintable():
        return "must be printable text, and not empty"
    if not text.strip("."):
        return "must be more than dots, which name other folders"
    if len(quote(text.lower(), safe="")) > _MAX_QUOTED_ID:
        return f"is too long for a file's name: the limit is {_MAX_QUOTED_ID} Latin letters, or 22 of any script"
    return None


def _escape_formula(text: str) -> str:
    """Put a space before a cell that a spreadsheet would run as a formula, since a gateway chooses its own id.

    Reading the table drops the space.
    """
    return f" {text}" if text.startswith(("=", "+", "-", "@")) else text


def _path_text(path: Path, folder: Path) -> str:
    """Return a path for site.yaml: relative if it lies in the site's folder, so that the folder can be moved."""
    path, folder = path.resolve(), folder.resolve()
    return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else str(path)


def _read_yaml(path: Path) -> YamlValue:
    data = read_file(path, _MAX_MIB)
    named = _ENCODING.search(data)
    document = parse_yaml(decode_file(path, data, code_page(named[1].decode()) if named else None, OR_NAME_CODE_PAGE))
    if document is None:
        raise InputError("is empty; a site needs at least id and floors", path, 1)
    # The version is checked before the other keys, since a later version will have keys that this one does not know.
    if (given := document.peek("version")) and (version := given.number("version")) > SITE_VERSION:
        cause = f"the site has version {version:g}; this Aisleway reads up to version {SITE_VERSION}"
        raise NewerVersionError(cause, path, given.line)
    return document


def _parse_id(value: YamlValue, what: str) -> str:
    text = value.text(what)
    if cause := site_id_error(text):
        raise value.error(f"{what} {cause}")
    return text


def _parse_encoding(value: YamlValue) -> str:
    if (encoding := code_page(name := value.text("encoding"))) is None:
        raise value.error(f"unknown encoding {name!r}; expected one of {', '.join(CODE_PAGES)}")
    return encoding


def _parse_floors(value: YamlValue, encoding: str | None) -> tuple[Floor, ...]:
    floors: dict[str, Floor] = {}
    if len(items := value.items("floors")) > MAX_FLOORS:
        raise items[MAX_FLOORS].error(f"a site can have at most {MAX_FLOORS} floors")
    for item in items:
        fields = item.fields("the floor", _FLOOR_KEYS, ("id",))
        name = normalize_floor(_parse_id(fields["id"], "a floor's id"))
        if name.lower() in floors:
            raise fields["id"].error(f"the floor {name!r} appears twice")
        floors[name.lower()] = Floor(
            id=name,
            plan=load_plan(fields["plan"].file("plan"), encoding) if "plan" in fields else Plan(),
            bearing=fields["bearing"].number("bearing") if "bearing" in fields else 0.0,
            level=fields["level"].number("level") if "level" in fields else None,
            picture=_parse_picture(fields["picture"]) if "picture" in fields else None,
        )
    if not floors:
        raise value.error("the site needs at least one floor")
    return tuple(floors.values())


def _parse_picture(value: YamlValue) -> FloorPicture:
    fields = value.fields("picture", ("file", "width", "x", "y"), ("file", "width"))
    width, x, y = (fields[name].number(name) if name in fields else 0.0 for name in ("width", "x", "y"))
    if width <= 0:
        raise fields["width"].error("a picture's width is in metres, and must be above zero")
    return FloorPicture(fields["file"].file("file", must_exist=False), width, x, y)


def _parse_groups(value: YamlValue) -> tuple[tuple[str, tuple[str, ...]], ...]:
    return tuple((group, _parse_devices(listed, group)) for group, listed in value.fields("groups", GROUPS, ()).items())


def _parse_method_settings(value: YamlValue) -> tuple[tuple[str, tuple[tuple[str, float], ...]], ...]:
    return tuple(
        (method, tuple((name, given.number(name)) for name, given in settings.fields(method, (), ()).items()))
        for method, settings in value.fields("methods", (), ()).items()
    )


def _parse_privacy(value: YamlValue) -> Privacy:
    fields = value.fields("privacy", ("pseudonyms", "keep_positions_days"), ())
    privacy = Privacy(pseudonyms="pseudonyms" in fields and fields["pseudonyms"].flag("pseudonyms"))
    if given := fields.get("keep_positions_days"):
        if not 0 < (days := given.number("keep_positions_days")) <= _MAX_KEEP_DAYS:
            raise given.error(f"keep_positions_days is {days:g}, and must be above zero and at most {_MAX_KEEP_DAYS}")
        privacy = replace(privacy, keep_positions_days=days)
    return privacy


def _parse_zone_rules(value: YamlValue, site: Site) -> tuple[ZoneRule, ...]:
    known = [name for floor in site.floors for name in floor.plan.zones]
    rules: dict[str, ZoneRule] = {}
    for item in value.items("zones"):
        fields = item.fields("the zone", ("name", "role", "limit"), ("name",))
        name = fields["name"].text("a zone's name")
        if name not in known and len(alike := {zone for zone in known if zone.casefold() == name.casefold()}) == 1:
            name = alike.pop()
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


def _parse_origin(value: YamlValue) -> tuple[float, float]:
    names = ("latitude", "longitude")
    fields = value.fields("origin", names, names)
    latitude, longitude = (fields[name].number(name) for name in names)
    if abs(latitude) >= 90 or abs(longitude) > 180:
        raise value.error("origin is in degrees: a latitude between -90 and 90, and a longitude from -180 to 180")
    return latitude, longitude


def _parse_timezone(value: YamlValue) -> str:
    name = value.text("timezone")
    with suppress(ImportError, OSError, RecursionError, TypeError, ValueError, ZoneInfoNotFoundError):
        return ZoneInfo(name).key
    known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in known:
        return known[name.lower()]
    close = get_close_matches(name.lower(), known, n=1, cutoff=0.8)
    advice = f"did you mean {known[close[0]]!r}?" if close else "use a name such as Europe/Istanbul"
    raise value.error(f"unknown timezone {name!r}; {advice}")


def _parse_devices(value: YamlValue, what: str = "devices") -> tuple[str, ...]:
    return tuple(parse_spreadsheet_id(item.text("a device"), item.source.path, item.line) for item in value.items(what))
