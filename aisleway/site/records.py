"""A site: its floors, their plans, and its anchors. `site_files.load_site` reads one from its folder."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from aisleway.ids import PSEUDONYM_START, advert_key, advertised_id, compile_patterns, normalize_floor
from aisleway.site.plan import Plan

CALIBRATIONS = ("pooled", "regression", "off")
"""The ways to learn from readings between anchors. The first is the default."""
GROUPS = ("shopper", "trolley", "staff")
"""A device that no group lists is in the first."""
ROLES = ("till", "entrance", "exit")
QUEUE_LIMIT = 5
"""Of a till that has no limit of its own."""


@dataclass(frozen=True)
class Anchor:
    """A gateway or a beacon, fixed at a known place."""

    id: str
    x: float
    y: float
    floor: str
    z: float | None = None
    """Height above its floor."""
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class ZoneRule:
    name: str
    role: str | None = None
    """One of `ROLES`."""
    limit: int | None = None
    """More shoppers than this raise an alert."""


@dataclass(frozen=True)
class FloorPicture:
    """What a plan was traced from. Only the page that draws sites uses it."""

    file: Path
    width: float
    """In metres, like the place of its lower left corner."""
    x: float = 0.0
    y: float = 0.0


@dataclass(frozen=True)
class Privacy:
    pseudonyms: bool = False
    """Shoppers' ids are replaced by keyed pseudonyms that change daily."""
    keep_positions_days: float = 30
    """How long raw positions are kept. Above zero. Totals stay."""


@dataclass(frozen=True)
class Floor:
    id: str
    plan: Plan
    bearing: float = 0.0
    """The heading of the plan's +y axis, in degrees clockwise from north."""
    level: float | None = None
    """Its number for other services, where the ground floor is 0."""
    picture: FloorPicture | None = None


@dataclass(frozen=True)
class Site:
    id: str
    floors: tuple[Floor, ...]
    """From the lowest up."""
    anchors: tuple[Anchor, ...] = ()
    name: str = ""
    timezone: str = "UTC"
    model: Path | None = None
    devices: tuple[str, ...] | None = None
    """Ids and shell-style patterns. If given, only these are tracked."""
    calibration: str = CALIBRATIONS[0]
    origin: tuple[float, float] | None = None
    """The latitude and longitude of the plans' x = 0, y = 0."""
    low_battery_volts: float = 2.5
    """A 3 V lithium cell that has sunk to this has little left."""
    groups: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Each group's ids and patterns."""
    count_trolleys: bool = False
    """A trolley stands for a shopper in the figures."""
    zone_rules: tuple[ZoneRule, ...] = ()
    method_settings: tuple[tuple[str, tuple[tuple[str, float], ...]], ...] = ()
    """By method, the settings that differ from its own. `localizers.methods` knows which there are."""
    privacy: Privacy = Privacy()
    encoding: str | None = None
    """The code page of those of its files, and of its truths, that are not Unicode."""

    @cached_property
    def anchor_index(self) -> dict[str, int]:
        """An anchor's place in `anchors`, by its id or any alias."""
        return {name: i for i, anchor in enumerate(self.anchors) for name in (anchor.id, *anchor.aliases)}

    @cached_property
    def advertised_anchors(self) -> dict[str, int]:
        """An anchor's place in `anchors`, by the iBeacon id that an agent of its name advertises."""
        return {advertised_id(advert_key(self.id, name)): i for name, i in self.anchor_index.items()}

    def floor_index(self, spelling: str) -> int | None:
        """A floor's place in `floors`, whatever the letter case. An empty name means the only floor."""
        name = normalize_floor(spelling).lower()
        if not name:
            return 0 if len(self.floors) == 1 else None
        return next((i for i, floor in enumerate(self.floors) if floor.id.lower() == name), None)

    def lists(self, device: str) -> bool:
        """Whether `devices` names this device, by its id or by a pattern."""
        return device in self.named_devices or self._device_patterns.match(device) is not None

    def admits(self, device: str) -> bool:
        return self.devices is None or self.lists(device)

    def group_of(self, device: str) -> str:
        """An id wins over a pattern. Among equals, staff win over trolleys."""
        if self.privacy.pseudonyms and device.startswith(PSEUDONYM_START):
            return GROUPS[0]  # Only shoppers get one, whichever pattern it happens to match.
        ids, patterns = self._group_lists
        return ids.get(device) or next((group for group, pattern in patterns if pattern.match(device)), GROUPS[0])

    @cached_property
    def tills(self) -> frozenset[str]:
        return frozenset(rule.name for rule in self.zone_rules if rule.role == "till")

    @cached_property
    def exits(self) -> frozenset[str]:
        return frozenset(rule.name for rule in self.zone_rules if rule.role == "exit")

    @cached_property
    def doors(self) -> frozenset[str]:
        """People pass them in less time than a visit takes, so their visits say nothing."""
        return frozenset(rule.name for rule in self.zone_rules if rule.role in ("entrance", "exit"))

    @cached_property
    def limits(self) -> dict[str, int]:
        rules = (rule for rule in self.zone_rules if rule.limit is not None or rule.role == "till")
        return {rule.name: QUEUE_LIMIT if rule.limit is None else rule.limit for rule in rules}

    @cached_property
    def _group_lists(self) -> tuple[dict[str, str], list[tuple[str, re.Pattern[str]]]]:
        ranked = sorted(self.groups, key=lambda listed: GROUPS.index(listed[0]))
        ids = {entry: group for group, entries in ranked for entry in entries}
        return ids, [(group, compile_patterns(entries)) for group, entries in reversed(ranked)]

    @cached_property
    def named_devices(self) -> frozenset[str]:
        return frozenset(self.devices or ())

    @cached_property
    def _device_patterns(self) -> re.Pattern[str]:
        return compile_patterns(self.devices or ())
