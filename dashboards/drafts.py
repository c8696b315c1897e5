"""Drafts, which are sites in the form that the site editor works on, and saving them into the site's folder.

Nothing in the folder changes until the new files have been read back as a valid site, and the files that they replace
have been copied to `former/`.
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

BACKUP_FOLDER = "former"
"""The subfolder of a site's folder that holds a backup from before each save."""

_MAX_BACKUPS = 100
_PICTURE_SIGNATURES = {b"\x89PNG\r\n\x1a\n": "png", b"\xff\xd8\xff": "jpeg", b"RIFF": "webp"}


class DraftPicture(Struct):
    """The picture that a draft floor's plan is traced from. Its width and lower left corner are in metres."""

    name: str
    """The name of the picture's file in the site. It is ignored when `data` holds a new picture."""
    width: float
    x: float = 0.0
    y: float = 0.0
    data: bytes | None = None
    """The bytes of a newly uploaded picture. None for one that the site already has."""


class DraftFloor(Struct):
    """One floor of a draft, with its plan as GeoJSON features."""

    id: str
    features: list[dict[str, Any]]
    bearing: float = 0.0
    level: float | None = None
    picture: DraftPicture | None = None


class Draft(Struct):
    """The editable parts of a site. When it is saved, all other settings stay as they are in the folder."""

    revision: str
    """A hash of the site that the draft was made from, to detect that the site has changed since."""
    name: str
    timezone: str
    floors: list[DraftFloor]
    anchors: list[Anchor]
    zone_rules: list[ZoneRule]
    groups: dict[str, list[str]]
    count_trolleys: bool = False


class StaleDraftError(InputError):
    """The site's files have changed since the draft was made, so saving it would overwrite those changes."""


def draft_of(site: Site) -> Draft:
    """Return a draft of `site`, with its revision filled in."""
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
    """Return "png", "jpeg" or "webp" according to a picture's first bytes, or None for anything else."""
    return next((kind for signature, kind in _PICTURE_SIGNATURES.items() if data.startswith(signature)), None)


def save_draft(draft: Draft, folder: Path, check: Callable[[Site], object]) -> tuple[Site, Path]:
    """Save `draft` into a site's folder, and return the saved site and the folder with the backup of the old files.

    `check` sees the new site before anything is replaced, and may refuse it with InputError. Raises InputError and
    OSError.
    """
    before = load_site(folder)
    if draft.revision != draft_of(before).revision:
        raise StaleDraftError("the site has changed since this page loaded it, so reload the page")
    pictures: dict[Path, bytes] = {}
    site = replace(
        before,
        name=draft.name,
        timezone=draft.timezone,
        floors=tuple(_parse_floor(floor, before, folder, pictures) for floor in draft.floors),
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
        backup = _back_up(folder, [file.name for file in files])
        for path, data in (pictures | {folder / file.name: file.read_bytes() for file in files}).items():
            with atomic_write(path) as unfinished:
                unfinished.write_bytes(data)
    return load_site(folder), backup


def _parse_floor(floor: DraftFloor, before: Site, folder: Path, pictures: dict[Path, bytes]) -> Floor:
    """Convert a draft floor to a `Floor`. A newly uploaded picture is added to `pictures`, to be written later."""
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
            # Named by its content, so that a picture that a backup refers to is never overwritten.
            file = folder / f"picture-{hashlib.sha256(given.data).hexdigest()[:16]}.{kind}"
            pictures[file] = given.data
        if file is None:
            raise InputError(f"the picture of floor {floor.id} is not a PNG, JPEG or WebP file")
        picture = FloorPicture(file, given.width, given.x, given.y)
    return Floor(floor.id, Plan(tuple(features)), floor.bearing, floor.level, picture)


def _back_up(folder: Path, names: list[str]) -> Path:
    """Copy the named files into a new backup folder, delete surplus backups, and return the new folder.

    The very first backup is never deleted, since its files may have been written by hand.
    """
    backup = folder / BACKUP_FOLDER / f"{datetime.now(UTC):%Y-%m-%dT%H-%M-%S.%fZ}"
    backup.mkdir(parents=True)
    for name in names:
        if (folder / name).exists():
            shutil.copy2(folder / name, backup / name)
    for old in sorted(backup.parent.glob("????-??-??T*Z"))[1 : 1 - _MAX_BACKUPS]:
        shutil.rmtree(old, ignore_errors=True)
    return backup
