"""A site, some walks and a radio, run second by second into messages and their truth. No I/O and no clock."""

import itertools
import math
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aisleway.files.truth import TruthRow
from aisleway.messages import Message
from aisleway.site.records import Site
from gateways.simulator.crowd import CrowdInterval, crowd_intervals
from gateways.simulator.hashing import Draw, Keys, keys_of, uniform
from gateways.simulator.motion_sensors import MotionSensors
from gateways.simulator.paths import Walk
from gateways.simulator.propagation import Stations
from gateways.simulator.radio import SimulatedRadio
from gateways.simulator.senders import ScanQueue, advertised_id, gateway_senders, phone_senders
from gateways.simulator.settings import SimulationSettings

__all__ = ["SimulatedSecond", "Simulation", "SimulationSettings"]


class SimulatedSecond(NamedTuple):
    t: float
    """When it begins."""
    messages: list[Message]
    """Those that arrive during it, in that order."""
    truth: list[TruthRow]


class Simulation:
    """The same seed gives the same messages, and a device's readings do not depend on which other devices exist."""

    def __init__(
        self, site: Site, walks: Iterable[Walk], settings: SimulationSettings | None = None, seed: int = 0
    ) -> None:
        self.site = site
        self.settings = settings or SimulationSettings()
        self.radio = SimulatedRadio(site, self.settings, seed)
        self._walks = walks
        self._seed = seed
        ids = [anchor.id for anchor in site.anchors]
        self._anchor_ids = np.array(ids, object)
        self._gateways = gateway_senders(site.id, ids, self.radio.anchor_keys, self.settings)

    def run(self, start: float, seconds: float | None = None) -> Iterator[SimulatedSecond]:
        """So many seconds from `start`, or with None until the last walk has ended and its readings have arrived.

        An iterator of walks is used up by a run; a list can be run again.
        """
        every = self._seconds(float(start), until_empty=seconds is None)
        return every if seconds is None else itertools.islice(every, max(0, math.ceil(seconds)))

    def _seconds(self, start: float, until_empty: bool) -> Iterator[SimulatedSecond]:
        outbox = ScanQueue(self.settings)
        for stretch in crowd_intervals(self.site, self._walks, start):
            ids = np.array([walk.device for walk in stretch.walks], object)
            keys = keys_of(ids, self._seed)
            is_phone = uniform(keys, Draw.IS_PHONE) < self.settings.phone_share
            tags, phones = np.flatnonzero(~is_phone), np.flatnonzero(is_phone)
            phone_ids = ids[phones].tolist()
            senders = phone_senders(self.site.id, phone_ids, keys[phones], self.settings)
            adverts = np.array([advertised_id(name) for name in phone_ids], object)
            sensing = phones.tolist() if self.settings.imu_hz else []
            sensors = [MotionSensors(self.site, stretch.walks[i], self.settings, self._seed) for i in sensing]
            end = stretch.last.max(initial=-math.inf) if until_empty and stretch.final else math.inf
            for second in range(stretch.seconds):
                t = stretch.start + second
                if t > end and not outbox:
                    return
                if len(tags):
                    stations = self._stations(stretch, second, keys, tags)
                    outbox.add(self.radio.gateways_hear(t, stations), ids[tags], self._gateways)
                if len(phones):
                    stations = self._stations(stretch, second, keys, phones)
                    outbox.add(self.radio.phones_hear(t, stations), self._anchor_ids, senders)
                    if self.settings.phone_links:
                        outbox.add(self.radio.between_phones(t, stations), adverts, senders)
                if self.settings.anchor_links and t <= end:
                    outbox.add(self.radio.between_anchors(t), self._anchor_ids, self._gateways)
                messages = outbox.take(t + 1)
                if sensors:
                    messages += [message for one in sensors for message in one.messages(t)]
                    messages.sort(key=attrgetter("arrival"))
                yield SimulatedSecond(t, messages, stretch.truth(second, self.site))

    def _stations(self, stretch: CrowdInterval, second: int, keys: Keys, which: NDArray[np.intp]) -> Stations:
        places = stretch.places_in(second)[which]
        return self.radio.devices(keys[which], places, stretch.first[which], stretch.last[which])
