"""Who an agent is, and its pace."""

from dataclasses import dataclass
from functools import cached_property

from aisleway.ids import advert_key, advertised_id
from aisleway.topics import topic


@dataclass(frozen=True)
class AgentSettings:
    site: str
    id: str
    mobile: bool = False
    """It is a device that listens, and no anchor."""
    tx: int = -59
    """The strength at 1 m that its adverts claim."""
    silence_s: float = 60.0
    """A scan that hears nothing for this long is restarted. Where the air is truly empty, that costs nothing."""
    spool_bytes: int = 64 << 20
    batch_s: float = 0.5
    """Within the 0.625 s that the tracker waits for a reading."""
    overdue_s: float = 0.7
    """A batch that the broker has not acknowledged by then goes to disk too, so that a kill loses under 2 s."""
    heartbeat_s: float = 5.0
    """With nothing heard, an empty scan still tells the server of the agent and its clock."""
    status_s: float = 30.0
    sync_s: float = 30.0
    """The most that a power cut takes from the spool. Syncing each batch would wear an SD card."""
    advert_interval_s: float = 0.25
    """Every neighbour makes a reading of each advert, so a faster pace would fill the broker with calibration."""
    frame_s: float = 0.5
    """How long a frame stays on the air: two adverts."""
    retry_s: tuple[float, float] = (0.5, 5.0)
    """The first pause between attempts at the broker or the radio, and the longest."""

    @cached_property
    def key(self) -> int:
        return advert_key(self.site, self.id)

    @cached_property
    def advertises(self) -> str:
        return advertised_id(self.key)

    def own_topic(self, kind: str) -> str:
        return topic(self.site, kind, self.id)
