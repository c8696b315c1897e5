"""Readings between the radio and the broker. They hold ages, and get their times only as they are sent."""

import msgspec
from msgspec import Struct

from aisleway.messages import Battery, Reading, Scan
from gateways.agent.clocks import Clocks
from gateways.agent.settings import AgentSettings


class ScanBatch(Struct, array_like=True):
    """One line of the spool, whose files carry the version."""

    boot: str
    steady: float
    wall: float
    readings: list[Reading]
    """Each `t` counts from the batch's own time, so none is positive."""
    batteries: list[Battery]

    @classmethod
    def close(cls, clocks: Clocks, readings: list[Reading], batteries: list[Battery]) -> "ScanBatch":
        """From readings whose times are by the steady clock."""
        now = clocks.steady()
        for reading in readings:
            reading.t = round((reading.t or now) - now, 3)
        return cls(clocks.boot, now, clocks.wall(), readings, batteries)

    def payload(self, settings: AgentSettings, clocks: Clocks, advertises: bool) -> bytes:
        """The scan, as of now."""
        now, steady = clocks.wall(), clocks.steady()
        # Only the wall clock spans a reboot. Whatever that says, such a batch is older than this boot.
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
