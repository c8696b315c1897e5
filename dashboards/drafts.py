"""A site as the page draws it, and the saving of one into its folder.

Nothing in the folder changes until the new files have been read back as a site, and the files that they replace have
been copied to `former/`.
"""

import hashlib
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from aisleway.errors import InputError
from aisleway.files.durable import atomic_write
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan import Plan
from aisleway.site.plan_file import parse_feature
from aisleway.site.records import Anchor, Floor, FloorPicture, Site, ZoneRule

FORMER = "former"

_MAX_FORMER = 100
_PICTURE_KINDS = {b"\x89PNG\r\n\x1a\n": "png", b"\xff\xd8\xff": "jpeg", b"RIFF": "webp"}


class DraftPicture(Struct):
    name: str
    """Its file's. Empty for a new one."""
    width: float
    x: float = 0.0
    y: float = 0.0
    data: bytes | None = None
    """Only of a new one."""


class DraftFloor(Struct):
    id: str
    features: list[dict[str, Any]]
    bearing: float = 0.0
    level: float | None = None
    picture: DraftPicture | None = None


class Draft(Struct):
    """What it lacks of a site stays as it is in the folder."""

    revision: str
    """Of the site that it was made from."""
    name: str
    timezone: str
    floors: list[DraftFloor]
    anchors: list[Anchor]
    zone_rules: list[ZoneRule]
    groups: dict[str, list[str]]
    count_trolleys: bool = False


class StaleDraftError(InputError):
    pass


def draft_of(site: Site) -> Draft:
    floors = [DraftFloor(f.id, f.plan.to_geojson()["features"], f.bearing, f.level) for f in site.floors]
    for drafted, floor in zip(floors, site.floors, strict=True):
        if picture := floor.picture:
            drafted.picture = DraftPicture(picture.file.name, picture.width, picture.x, picture.y)
    groups = {group: list(entries) for group, entries in site.groups}
    rules = list(site.zone_rules)
    draft = Draft("", site.name, site.timezone, floors, list(site.anchors), rules, groups, site.count_trolleys)
    draft.revision = hashlib.sha256(msgspec.json.encode(draft)).hexdigest()
    return draft


def picture_kind(data: bytes) -> str | None:
    return next((kind for start, kind in _PICTURE_KINDS.items() if data.startswith(start)), None)


def save_draft(draft: Draft, folder: Path, check: Callable[[Site], object]) -> tuple[Site, Path]:
    """The site as saved, and where the former files are. `check` may refuse it. Raises InputError and OSError."""
    before = load_site(folder)
    if draft.revision != draft_of(before).revision:
        raise StaleDraftError("the site has changed since this page loaded it, so reload the page")
    pictures: dict[Path, bytes] = {}
    site = replace(
        before,
        name=draft.name,
        timezone=draft.timezone,
        floors=tuple(_floor(floor, before, folder, pictures) for floor in draft.floors),
        anchors=tuple(draft.anchors),
        zone_rules=tuple(draft.zone_rules),
        groups=tuple((group, tuple(entries)) for group, entries in draft.groups.items() if entries),
        count_trolleys=draft.count_trolleys,
    )
    with tempfile.TemporaryDirectory(dir=folder, prefix=".saving-") as scratch:
        save_site(site, Path(scratch), home=folder)
        try:
            check(replace(load_site(Path(scratch)), model=site.model))
        except InputError as error:
            is_new = error.path is not None and error.path.is_relative_to(scratch)
            raise InputError(error.cause, Path(error.path.name) if error.path and is_new else error.path) from None
        files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == "site.yaml")
        former = _keep_former(folder, [file.name for file in files])
        for path, data in (pictures | {folder / file.name: file.read_bytes() for file in files}).items():
            with atomic_write(path) as unfinished:
                unfinished.write_bytes(data)
    return load_site(folder), former


def _floor(floor: DraftFloor, before: Site, folder: Path, pictures: dict[Path, bytes]) -> Floor:
    features = []
    for number, entry in enumerate(floor.features, start=1):
        try:
            features.append(parse_feature(entry))
        except ValueError as error:
            raise InputError(f"shape {number} of floor {floor.id} {error}") from None
    picture = None
    if given := floor.picture:
        file = next((f.picture.file for f in before.floors if f.picture and f.picture.file.name == given.name), None)
        if given.data and (kind := picture_kind(given.data)):
            # Named by its content, so that no picture of a former version is ever overwritten.
            file = folder / f"picture-{hashlib.sha256(given.data).hexdigest()[:16]}.{kind}"
            pictures[file] = given.data
        if file is None:
            raise InputError(f"the picture of floor {floor.id} is not a PNG, JPEG or WebP file")
        picture = FloorPicture(file, given.width, given.x, given.y)
    return Floor(floor.id, Plan(tuple(features)), floor.bearing, floor.level, picture)


def _keep_former(folder: Path, names: list[str]) -> Path:
    """The very first version is never dropped, since it may have been written by hand."""
    former = folder / FORMER / f"{datetime.now(UTC):%Y-%m-%dT%H-%M-%S.%fZ}"
    former.mkdir(parents=True)
    for name in names:
        if (folder / name).exists():
            shutil.copy2(folder / name, former / name)
    for old in sorted(former.parent.glob("????-??-??T*Z"))[1 : 1 - _MAX_FORMER]:
        shutil.rmtree(old, ignore_errors=True)
    return former
