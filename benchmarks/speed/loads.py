"""Builds the standard load before timing starts: the simulated store, at about 12 readings per device per second."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from aisleway.files.recordings import open_recording, recording_line
from aisleway.messages import Message
from aisleway.site.records import Site
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store

START = 1_000_000_000
"""The Unix time at which every load begins.

It is long ago, so that shifting a load never mistakes a time that it has written for one that it has still to shift.
"""
PHONES = SimulationSettings(phone_share=1, imu_hz=50)

_OLDEST_S = 3
"""The most by which a time in a simulated message precedes the message's arrival."""


class Load(NamedTuple):
    """The simulated messages of a number of devices over some seconds, held in memory."""

    site: Site
    devices: int
    seconds: int
    messages: list[Message]

    @property
    def readings(self) -> int:
        return sum(message.payload.count(b'"rssi"') for message in self.messages)

    @property
    def readings_per_device_s(self) -> float:
        return self.readings / self.devices / self.seconds

    def record(self, path: Path) -> Path:
        """Write the messages to a recording, and return its path."""
        with open_recording(path) as recording:
            recording.writelines(map(recording_line, self.messages))
        return path


def make_load(devices: int, seconds: int, site: Site | None = None, settings: SimulationSettings | None = None) -> Load:
    site = site or wholesale_store()
    run = Simulation(site, shopper_walks(site, devices, START), settings).run(START, seconds)
    return Load(site, devices, seconds, [message for second in run for message in second.messages])


def shift_load(load: Load, start: int) -> Iterator[Message]:
    """Yield the messages as if the load began at `start`.

    Only digits are replaced, since decoding would take much of a core.
    """
    shift_s = start - START
    for topic, payload, arrival, _ in load.messages:
        for second in range(math.floor(arrival - _OLDEST_S), math.floor(arrival) + 1):
            payload = payload.replace(b"%d." % second, b"%d." % (second + shift_s))
        yield Message(topic, payload, arrival + shift_s)
