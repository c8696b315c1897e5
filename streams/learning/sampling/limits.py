"""The bounds on a walk sample, and on the work of recording it."""

import math
from dataclasses import dataclass, fields
from typing import Self

DAY_S = 86_400


@dataclass(frozen=True)
class SampleLimits:
    """The bounds on a sample. The defaults suit a live site, and `unlimited` gives those for recordings."""

    max_seconds: float = 60_000
    """The total length of the walks. Learning from this many takes a minute or two."""
    max_bytes: float = 128 << 20
    """The memory that the walks take. It binds first only where phones hear over 80 emitters a second."""
    max_age_s: float = 7 * DAY_S
    """The age at which a walk is dropped. A site's `keep_positions_days` can only shorten it."""
    visitor_share: float = 0.01
    """The fraction of `max_seconds` and `max_bytes` that one visitor may fill, where the others can fill the rest."""
    max_devices: float = 60
    """The number of devices that are recorded at once, which bounds the work in each tick."""
    max_readings_per_tick: float = 600
    """The readings that are kept of one device in one tick. A Wi-Fi scan in a mall has some hundreds."""
    max_walk_bytes: float = 2 << 20
    """The size at which a walk is cut short, which bounds the memory of the open walks."""
    rest_s: float = 1200
    """How long after its walk a device is recorded again only if no other is waiting."""
    remember_devices_s: float = 600
    """How long a silent device's id stays in memory. If it comes back later, it is a new visitor."""
    max_ids: float = 100_000
    """The number of ids that are remembered, of each shard's devices and of the site's unknown emitters."""
    fixed_visitors: int = 3
    """The number of visitors that must have heard an unknown emitter before it counts as fixed."""
    fixed_span_s: float = 3600
    """How long an unknown emitter must have been around to count as fixed. Few shoppers stay this long, and a phone
    changes its Bluetooth address four times in it."""

    @classmethod
    def unlimited(cls) -> Self:
        """Return limits under which every walk of every device is kept, with every emitter that is not a device."""
        lifted = {field.name: math.inf for field in fields(cls) if not field.name.startswith("fixed_")}
        return cls(**lifted, fixed_visitors=0, fixed_span_s=0)
