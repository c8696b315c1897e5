"""Runs walks through a site's simulated radio, and yields the messages and the truth. It uses no I/O and no clock."""

import itertools
import math
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aisleway.messages import Message
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow
from gateways.simulator.crowd import CrowdInterval, crowd_intervals
from gateways.simulator.hashing import Draw, Keys, keys_of, uniform
from gateways.simulator.liars import Liars
from gateways.simulator.motion_sensors import MotionSensors
from gateways.simulator.paths import Walk
from gateways.simulator.propagation import Stations
from gateways.simulator.radio import SimulatedRadio
from gateways.simulator.senders import ScanQueue, gateway_senders, phone_advert_id, phone_senders
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shelf_move import ShelfMove

__all__ = ["SimulatedSecond", "Simulation", "SimulationSettings"]


class SimulatedSecond(NamedTuple):
    """The messages and the true positions of one second of a simulation."""

    t: float
    """The time at which the second begins."""
    messages: list[Message]
    """The messages that arrive during the second, in order of arrival."""
    truth: list[TruthRow]


class Simulation:
    """Generates the messages that a site's senders would publish while devices follow the given walks.

    The same seed gives the same messages, and a device's readings do not depend on which other devices exist. A `move`
    changes the radio at its time, and `liars` add their made-up scans.
    """

    def __init__(
        self,
        site: Site,
        walks: Iterable[Walk],
        settings: SimulationSettings | None = None,
        seed: int = 0,
        move: ShelfMove | None = None,
        liars: Liars | None = None,
    ) -> None:
        self.site = site
        self.settings = settings or SimulationSettings()
        self.radio = SimulatedRadio(site, self.settings, seed, move)
        self._walks = walks
        self._liars = liars
        self._seed = seed
        ids = [anchor.id for anchor in site.anchors]
        self._anchor_ids = np.array(ids, object)
        self._gateways = gateway_senders(site.id, ids, self.radio.anchor_keys, self.settings)

    def run(self, start: float, seconds: float | None = None) -> Iterator[SimulatedSecond]:
        """Yield the simulated seconds from `start` on.

        If `seconds` is None, the run lasts until the last walk has ended and its readings have arrived. An iterator of
        walks is used up by a run, while a list can be run again.
        """
        every = self._seconds(float(start), until_empty=seconds is None)
        return every if seconds is None else itertools.islice(every, max(0, math.ceil(seconds)))

    def _seconds(self, start: float, until_empty: bool) -> Iterator[SimulatedSecond]:
        scan_queue = ScanQueue(self.settings)
        lies = self._liars.readings(self.radio, start) if self._liars else iter(())
        for interval in crowd_intervals(self.site, self._walks, start):
            ids = np.array([walk.device for walk in interval.walks], object)
            keys = keys_of(ids, self._seed)
            is_phone = uniform(keys, Draw.IS_PHONE) < self.settings.phone_share
            tags, phones = np.flatnonzero(~is_phone), np.flatnonzero(is_phone)
            phone_ids = ids[phones].tolist()
            senders = phone_senders(self.site.id, phone_ids, keys[phones], self.settings)
            adverts = np.array([phone_advert_id(name) for name in phone_ids], object)
            sensing = phones.tolist() if self.settings.imu_hz else []
            sensors = [MotionSensors(self.site, interval.walks[i], self.settings, self._seed) for i in sensing]
            end = interval.last.max(initial=-math.inf) if until_empty and interval.final else math.inf
            for second in range(interval.seconds):
                t = interval.start + second
                if t > end and not scan_queue:
                    return
                if len(tags):
                    stations = self._stations(interval, second, keys, tags)
                    scan_queue.add(self.radio.gateway_readings(t, stations), ids[tags], self._gateways)
                if len(phones):
                    stations = self._stations(interval, second, keys, phones)
                    scan_queue.add(self.radio.phone_readings(t, stations), self._anchor_ids, senders)
                    if self.settings.phone_links:
                        scan_queue.add(self.radio.between_phones(t, stations), adverts, senders)
                if self.settings.anchor_links and t <= end:
                    scan_queue.add(self.radio.between_anchors(t), self._anchor_ids, self._gateways)
                if self._liars and t <= end:
                    scan_queue.add(next(lies), self._anchor_ids, self._liars.senders)
                messages = scan_queue.pop_due(t + 1)
                if sensors:
                    messages += [message for one in sensors for message in one.messages(t)]
                    messages.sort(key=attrgetter("arrival"))
                yield SimulatedSecond(t, messages, interval.truth(second, self.site))

    def _stations(self, interval: CrowdInterval, second: int, keys: Keys, which: NDArray[np.intp]) -> Stations:
        """Return the stations of the devices with the indices `which`, during one second of an interval."""
        places = interval.places_in(second)[which]
        return self.radio.devices(keys[which], places, interval.first[which], interval.last[which])
