"""Batches of readings on their way from the radio to the broker.

A batch holds the ages of its readings. They become wall-clock times only when it is sent, so a clock step in between
does no harm.
"""

import msgspec
from msgspec import Struct

from aisleway.messages import Battery, Reading, Scan
from gateways.agent.clocks import Clocks
from gateways.agent.settings import AgentSettings


class ScanBatch(Struct, array_like=True):
    """The readings of one batching interval. In the spool it is one line, whose format version is the file's."""

    boot: str
    """The id of the boot during which the batch was made."""
    steady: float
    """When the batch was made, by the steady clock."""
    wall: float
    """When the batch was made, by the wall clock."""
    readings: list[Reading]
    """The readings, each with `t` in seconds relative to when the batch was made, so never positive."""
    batteries: list[Battery]

    @classmethod
    def from_readings(cls, clocks: Clocks, readings: list[Reading], batteries: list[Battery]) -> "ScanBatch":
        """Make a batch from readings that are timed by the steady clock. Their times are made relative in place."""
        now = clocks.steady()
        for reading in readings:
            reading.t = round((reading.t or now) - now, 3)
        return cls(clocks.boot, now, clocks.wall(), readings, batteries)

    def payload(self, settings: AgentSettings, clocks: Clocks, advertises: bool) -> bytes:
        """Encode the batch as a scan message that is sent now, with its times by the current wall clock."""
        now, steady = clocks.wall(), clocks.steady()
        # Only the wall clock spans a reboot. Even if it is wrong, such a batch is older than this boot.
        age_s = steady - self.steady if self.boot == clocks.boot else max(now - self.wall, steady)
        made = now - age_s
        scan = Scan(
            round(now, 3),
            [Reading(r.id, r.rssi, round(made + (r.t or 0.0), 3), r.tx, r.mac) for r in self.readings],
            advertises=settings.advertises if advertises else None,
            gateway=not settings.mobile,
            batteries=self.batteries or None,
            waited=round(age_s, 3) if age_s > settings.batch_s else 0.0,
        )
        return msgspec.json.encode(scan)
