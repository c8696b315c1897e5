"""The public Python API of Aisleway, and the types and file formats that all its packages share.

The names in `__all__` are the API, which docs/integrate/python.md describes. Each is imported when it is first used,
so `import aisleway` loads no third-party library: the gateway agent imports this package on small machines.

`messages`, `analytics_messages` and `topics` define what travels on MQTT, `payloads` decodes it, and `ids` and
`pseudonyms` decide how a device is named. `site` holds the site and its files, `files` the other file formats, and
`net` the addresses and credentials. `cli` and `console` are the frame of the `aisleway` command.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from aisleway import compatibility  # noqa: F401  # Keeps the names of earlier releases working.

if TYPE_CHECKING:
    from aisleway.analytics_messages import (
        AnchorState,
        DeviceCount,
        FleetState,
        LearningStatus,
        Occupancy,
        Queue,
        Totals,
        ZoneTotals,
    )
    from aisleway.errors import InputError
    from aisleway.messages import (
        Battery,
        Event,
        Imu,
        Output,
        Position,
        RangingLine,
        RangingModel,
        Reading,
        Scan,
        Step,
        Steps,
    )
    from aisleway.site.folder import load_site
    from aisleway.site.records import Anchor, Floor, Site
    from aisleway.subscription import SiteMessage, Subscription, subscribe
    from localizers.interface import (
        Correction,
        Estimates,
        LearnedRadio,
        Localizer,
        Observations,
        TickReadings,
        TickSteps,
    )
    from localizers.radio_model import RadioModel
    from streams.live.api import serve
    from streams.offline.api import locate
    from streams.sinks.interface import Sink

__all__ = [
    "Anchor",
    "AnchorState",
    "Battery",
    "Correction",
    "DeviceCount",
    "Estimates",
    "Event",
    "FleetState",
    "Floor",
    "Imu",
    "InputError",
    "LearnedRadio",
    "LearningStatus",
    "Localizer",
    "Observations",
    "Occupancy",
    "Output",
    "Position",
    "Queue",
    "RadioModel",
    "RangingLine",
    "RangingModel",
    "Reading",
    "Scan",
    "Sink",
    "Site",
    "SiteMessage",
    "Step",
    "Steps",
    "Subscription",
    "TickReadings",
    "TickSteps",
    "Totals",
    "ZoneTotals",
    "load_site",
    "locate",
    "serve",
    "subscribe",
]

_NAMES_BY_MODULE = {
    "aisleway.analytics_messages": (
        "AnchorState",
        "DeviceCount",
        "FleetState",
        "LearningStatus",
        "Occupancy",
        "Queue",
        "Totals",
        "ZoneTotals",
    ),
    "aisleway.errors": ("InputError",),
    "aisleway.messages": (
        "Battery",
        "Event",
        "Imu",
        "Output",
        "Position",
        "RangingLine",
        "RangingModel",
        "Reading",
        "Scan",
        "Step",
        "Steps",
    ),
    "aisleway.site.folder": ("load_site",),
    "aisleway.site.records": ("Anchor", "Floor", "Site"),
    "aisleway.subscription": ("SiteMessage", "Subscription", "subscribe"),
    "localizers.interface": (
        "Correction",
        "Estimates",
        "LearnedRadio",
        "Localizer",
        "Observations",
        "TickReadings",
        "TickSteps",
    ),
    "localizers.radio_model": ("RadioModel",),
    "streams.live.api": ("serve",),
    "streams.offline.api": ("locate",),
    "streams.sinks.interface": ("Sink",),
}
"""Where each name of the API is defined. It mirrors the imports above, which only type checkers and editors read."""


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker that saw this function would accept any misspelt name.

    def __getattr__(name: str) -> object:
        """Import a name of the API on its first use."""
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                value = globals()[name] = getattr(import_module(module), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
