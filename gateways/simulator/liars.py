"""Simulates liars: devices that pose as phones, and send made-up readings of the anchors for the whole run.

A liar keeps its id, has no truth, and is heard by nobody, so it changes no other sender's messages.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from aisleway.errors import InputError
from aisleway.site.records import Site
from gateways.simulator.crowd import crowd_intervals
from gateways.simulator.hashing import keys_of, seed_key
from gateways.simulator.propagation import Stations
from gateways.simulator.radio import STRONGEST_DBM, SimulatedRadio, SimulatedReadings
from gateways.simulator.senders import phone_senders
from gateways.simulator.settings import LIES, SimulationSettings
from gateways.simulator.shoppers import ShopperBehaviour, TripGenerator
from gateways.simulator.staff_and_trolleys import endless_rounds

_NOISE_READINGS_PER_S = 200
_NOISE_DBM = (-90, -40)
_OFFSET_DB = 15
_DISPLACEMENT_M = (5.0, 3.0)
"""The x and y of the step from a `displaced` liar's place to the place whose readings it mixes in."""
_FALSIFIED_SHARE = 1 / 3
"""The fraction of anchors about which the `offset` and `displaced` liars lie. All of them pick the same anchors, so
that they confirm each other."""
_COPIES_PER_S = 10


class Liars:
    """Generates the readings of the devices `liar-01`, `liar-02` and so on, which take the given `kinds` in turn.

    `LIES` describes the kinds. Raises InputError for an unknown kind or a negative count.
    """

    def __init__(
        self, site: Site, count: int, settings: SimulationSettings, seed: int = 0, kinds: tuple[str, ...] = ()
    ) -> None:
        if count < 0:
            raise InputError("the number of lying devices cannot be negative")
        if unknown := [kind for kind in kinds if kind not in LIES]:
            raise InputError(f"{unknown[0]!r} is no kind of lie; the kinds are {', '.join(LIES)}")
        self.ids = [f"liar-{number:02}" for number in range(1, count + 1)]
        self.kinds = list(itertools.islice(itertools.cycle(kinds or LIES), count))
        """The kind of lie that each of `ids` tells."""
        self.senders = phone_senders(site.id, self.ids, keys_of(self.ids, seed), settings)
        random = np.random.default_rng([seed_key(seed), 5])
        self.falsified = random.permutation(len(site.anchors)) < _FALSIFIED_SHARE * len(site.anchors)
        """Whether the `offset` and `displaced` liars lie about each anchor."""
        self._site, self._seed = site, seed

    def readings(self, radio: SimulatedRadio, start: float) -> Iterator[SimulatedReadings]:
        """Yield the made-up readings of each second from `start` on, endlessly. The receivers index `ids`."""
        random = np.random.default_rng([seed_key(self._seed), 6])
        kinds = np.array(self.kinds, np.str_)
        copied = None
        for t, phones, liar_of in self._phones(radio, start):
            true = _heard(radio, t, phones, liar_of)
            shifted = phones._replace(places=phones.places + np.array((*_DISPLACEMENT_M, 0), np.float32))
            elsewhere = _heard(radio, t, shifted, liar_of)
            if copied is None:
                copied = _take(true, kinds[true.receivers] == "copy")
            is_falsified = self.falsified[true.emitters]
            louder = np.minimum(true.rssi + _OFFSET_DB * is_falsified, STRONGEST_DBM)
            parts = (
                self._noise(np.flatnonzero(kinds == "noise"), t, random),
                _take(true._replace(rssi=louder), kinds[true.receivers] == "offset"),
                _take(true, (kinds[true.receivers] == "displaced") & ~is_falsified),
                _take(elsewhere, (kinds[elsewhere.receivers] == "displaced") & self.falsified[elsewhere.emitters]),
                *(
                    copied._replace(times=np.full(len(copied.times), t + i / _COPIES_PER_S))
                    for i in range(_COPIES_PER_S)
                ),
            )
            yield SimulatedReadings._make(map(np.concatenate, zip(*parts, strict=True)))

    def _phones(self, radio: SimulatedRadio, start: float) -> Iterator[tuple[float, Stations, NDArray[np.intp]]]:
        """Yield each second's time, the stations of the liars' real walks, and each station's index in `ids`."""
        trips = TripGenerator(self._site, ShopperBehaviour(), np.random.default_rng([seed_key(self._seed), 7]))
        walks = endless_rounds(
            trips, "liar", len(self.ids), start, lambda name, t: trips.full_trip(name, t, pays=False, leaves=False)
        )
        index = {name: i for i, name in enumerate(self.ids)}
        for interval in crowd_intervals(self._site, walks, start):
            liar_of = np.array([index[walk.device] for walk in interval.walks], np.intp)
            for second in range(interval.seconds):
                keys, places = self.senders.keys[liar_of], interval.places_in(second)
                yield interval.start + second, radio.devices(keys, places, interval.first, interval.last), liar_of

    def _noise(self, liars: NDArray[np.intp], t: float, random: np.random.Generator) -> SimulatedReadings:
        """Return one second of random readings of random anchors for each of these liars."""
        receivers = liars.repeat(_NOISE_READINGS_PER_S if self._site.anchors else 0)
        count = len(receivers)
        emitters = random.integers(max(len(self._site.anchors), 1), size=count).astype(np.intp)
        return SimulatedReadings(emitters, receivers, t + random.random(count), random.integers(*_NOISE_DBM, count))


def _heard(radio: SimulatedRadio, t: float, phones: Stations, liar_of: NDArray[np.intp]) -> SimulatedReadings:
    """Return what honest phones would hear at these stations, with the liars' indices as the receivers."""
    heard = radio.phone_readings(t, phones)
    return heard._replace(receivers=liar_of[heard.receivers])


def _take(readings: SimulatedReadings, rows: NDArray[np.bool_]) -> SimulatedReadings:
    return SimulatedReadings._make(column[rows] for column in readings)
