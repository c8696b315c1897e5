"""The settings of a gateway agent."""

from dataclasses import dataclass
from functools import cached_property

from aisleway.ids import advert_key, advertised_id
from aisleway.topics import topic


@dataclass(frozen=True)
class AgentSettings:
    """An agent's identity, and the intervals and limits that it works with."""

    site: str
    id: str
    mobile: bool = False
    """Whether the agent is a tracked device that scans, as on a trolley, rather than an anchor."""
    tx: int = -59
    """The RSSI at 1 m that the agent's adverts claim, in dBm."""
    silence_s: float = 60.0
    """How long the radio may hear nothing before it is restarted. If nothing is in range, a restart is harmless."""
    spool_bytes: int = 64 << 20
    """The most disk space that unsent readings may take. Beyond it, the oldest are dropped."""
    batch_s: float = 0.5
    """The interval between batches of readings. It is within the 0.625 s that the tracker waits for a reading."""
    overdue_s: float = 0.7
    """How long a batch may be unacknowledged before it is also spooled, so that a kill loses under 2 s."""
    heartbeat_s: float = 5.0
    """The interval between empty scans while nothing is heard. They show the server the agent and its clock."""
    status_s: float = 30.0
    """The interval between status messages. A change of connection or radio state sends one at once."""
    sync_s: float = 30.0
    """How long spooled data may stay unsynced, and so the most that a power cut loses.

    Syncing each batch would wear an SD card.
    """
    advert_interval_s: float = 0.25
    """The interval between the agent's own adverts.

    Every neighbour makes a reading of each, so a shorter one would fill the broker with calibration readings.
    """
    frame_s: float = 0.5
    """How long each frame is advertised before the next, which is enough for two adverts."""
    retry_s: tuple[float, float] = (0.5, 5.0)
    """The first and the longest pause between attempts to reach the broker or to start the radio."""

    @cached_property
    def key(self) -> int:
        """The 32-bit number that stands for the agent's id in its adverts."""
        return advert_key(self.site, self.id)

    @cached_property
    def advertises(self) -> str:
        """The iBeacon id under which other receivers hear this agent."""
        return advertised_id(self.key)

    def own_topic(self, kind: str) -> str:
        """Return this agent's topic of the given kind, such as "scan" or "status"."""
        return topic(self.site, kind, self.id)
