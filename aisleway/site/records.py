"""The types of a site, its floors and its anchors. `folder.load_site` reads a site from its folder."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from aisleway.ids import PSEUDONYM_PREFIX, advert_key, advertised_id, compile_patterns, normalize_floor
from aisleway.site.plan import Plan

CALIBRATIONS = ("pooled", "regression", "off")
"""The methods of self-calibration from readings between anchors. The first is the default."""
GROUPS = ("shopper", "trolley", "staff")
"""The groups that a device can belong to. A device that no group lists is in the first."""
ROLES = ("till", "entrance", "exit")
"""The roles that a zone can have in the analytics."""
QUEUE_LIMIT = 5
"""The queue length above which a till raises an alert, unless it has a limit of its own."""


@dataclass(frozen=True)
class Anchor:
    """A gateway or a beacon, fixed at a known place."""

    id: str
    x: float
    y: float
    floor: str
    z: float | None = None
    """The height above the anchor's own floor, in metres."""
    aliases: tuple[str, ...] = ()
    """The other ids under which the anchor sends or is heard."""


@dataclass(frozen=True)
class ZoneRule:
    """The role and the occupancy limit that site.yaml gives a zone."""

    name: str
    role: str | None = None
    """The zone's role, which is one of `ROLES`."""
    limit: int | None = None
    """The number of shoppers above which the zone raises an alert."""


@dataclass(frozen=True)
class FloorPicture:
    """The image that a floor's plan was traced from. Only the page that draws sites uses it."""

    file: Path
    width: float
    """The image's width in metres. `x` and `y` place its lower left corner, also in metres."""
    x: float = 0.0
    y: float = 0.0


@dataclass(frozen=True)
class Privacy:
    """A site's privacy settings."""

    pseudonyms: bool = False
    """Whether shoppers' ids are replaced by keyed pseudonyms that change daily."""
    keep_positions_days: float = 30
    """The days for which raw positions are kept, which is above zero. Totals are not deleted."""


@dataclass(frozen=True)
class Floor:
    """One floor of a site, with its plan."""

    id: str
    plan: Plan
    bearing: float = 0.0
    """The heading of the plan's +y axis, in degrees clockwise from north."""
    level: float | None = None
    """The floor's number for other services, where the ground floor is 0."""
    picture: FloorPicture | None = None


@dataclass(frozen=True)
class Site:
    """A building in which devices are tracked: its floors, its anchors, and the settings of its site.yaml."""

    id: str
    floors: tuple[Floor, ...]
    """The floors, from the lowest up."""
    anchors: tuple[Anchor, ...] = ()
    name: str = ""
    timezone: str = "UTC"
    model: Path | None = None
    """The path of the site's model file, which need not exist yet."""
    devices: tuple[str, ...] | None = None
    """The ids and shell-style patterns of the devices to track, or None to track every device."""
    calibration: str = CALIBRATIONS[0]
    origin: tuple[float, float] | None = None
    """The latitude and longitude of the plans' x = 0, y = 0."""
    low_battery_volts: float = 2.5
    """The voltage below which a battery is reported as low. A 3 V lithium cell has little left at the default."""
    groups: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Pairs of a group's name and the ids and patterns of its devices."""
    count_trolleys: bool = False
    """Whether the analytics count each trolley as a shopper."""
    zone_rules: tuple[ZoneRule, ...] = ()
    method_settings: tuple[tuple[str, tuple[tuple[str, float], ...]], ...] = ()
    """The settings that the site overrides for each localization method. `localizers.methods` checks their names."""
    privacy: Privacy = Privacy()
    encoding: str | None = None
    """The code page of those of the site's files and truth files that are not Unicode."""
    learning: bool = True
    """Whether site.yaml lets the radio map be learned from the devices' walks. See `learns`."""

    @property
    def learns(self) -> bool:
        """Whether the site learns from walks. `calibration: off` stops it too, since devices then affect no other."""
        return self.learning and self.calibration != "off"

    @cached_property
    def anchor_index(self) -> dict[str, int]:
        """The index in `anchors` of each anchor, by its id and by each alias."""
        return {name: i for i, anchor in enumerate(self.anchors) for name in (anchor.id, *anchor.aliases)}

    @cached_property
    def advertised_anchors(self) -> dict[str, int]:
        """The index in `anchors` of each anchor, by the iBeacon id that a gateway agent with its name advertises."""
        return {advertised_id(advert_key(self.id, name)): i for name, i in self.anchor_index.items()}

    def floor_index(self, spelling: str) -> int | None:
        """Return a floor's index in `floors`, ignoring letter case, or None. An empty id means the only floor."""
        name = normalize_floor(spelling).lower()
        if not name:
            return 0 if len(self.floors) == 1 else None
        return next((i for i, floor in enumerate(self.floors) if floor.id.lower() == name), None)

    def lists(self, device: str) -> bool:
        """Return whether `devices` names this device, by its id or by a pattern."""
        return device in self.named_devices or self._device_patterns.match(device) is not None

    def admits(self, device: str) -> bool:
        """Return whether the device may be tracked: the site lists it, or has no `devices` list."""
        return self.devices is None or self.lists(device)

    def group_of(self, device: str) -> str:
        """Return the group of a device. An exact id wins over a pattern, and among equals staff win over trolleys."""
        if self.privacy.pseudonyms and device.startswith(PSEUDONYM_PREFIX):
            return GROUPS[0]  # Only shoppers get a pseudonym, whichever pattern it happens to match.
        ids, patterns = self._group_lists
        return ids.get(device) or next((group for group, pattern in patterns if pattern.match(device)), GROUPS[0])

    @cached_property
    def tills(self) -> frozenset[str]:
        """The names of the zones that are tills."""
        return frozenset(rule.name for rule in self.zone_rules if rule.role == "till")

    @cached_property
    def exits(self) -> frozenset[str]:
        """The names of the zones that are exits."""
        return frozenset(rule.name for rule in self.zone_rules if rule.role == "exit")

    @cached_property
    def doors(self) -> frozenset[str]:
        """The names of the entrance and exit zones. People pass them too quickly for their visits to mean anything."""
        return frozenset(rule.name for rule in self.zone_rules if rule.role in ("entrance", "exit"))

    @cached_property
    def limits(self) -> dict[str, int]:
        """The occupancy limit of each till, and of each other zone that has one, by its name."""
        rules = (rule for rule in self.zone_rules if rule.limit is not None or rule.role == "till")
        return {rule.name: QUEUE_LIMIT if rule.limit is None else rule.limit for rule in rules}

    @cached_property
    def _group_lists(self) -> tuple[dict[str, str], list[tuple[str, re.Pattern[str]]]]:
        ranked = sorted(self.groups, key=lambda listed: GROUPS.index(listed[0]))
        ids = {entry: group for group, entries in ranked for entry in entries}
        return ids, [(group, compile_patterns(entries)) for group, entries in reversed(ranked)]

    @cached_property
    def named_devices(self) -> frozenset[str]:
        """The entries of `devices`, as a set."""
        return frozenset(self.devices or ())

    @cached_property
    def _device_patterns(self) -> re.Pattern[str]:
        return compile_patterns(self.devices or ())
