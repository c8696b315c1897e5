"""Simulates a site's radio: every station's gain, the drift over the day, and the readings on each kind of link."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aisleway.arrays import F64
from aisleway.errors import InputError
from aisleway.site.records import Site
from gateways.simulator.environment import FIELD_CELLS_PER_LENGTH, after_move, build_environment
from gateways.simulator.hashing import Draw, Keys, keys_of, normal, uniform
from gateways.simulator.propagation import PropagationParameters, Stations, simulate_readings
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shelf_move import ShelfMove

_GAIN_SWINGS_PER_PERIOD = 3
"""How many times an anchor's gain oscillates in one period of the site's drift."""
STRONGEST_DBM = -1
"""The cap on a simulated RSSI, since a value of 0 or more would be rejected as impossible."""


class SimulatedReadings(NamedTuple):
    """Simulated readings, as columns. Emitters and receivers are indices into the stations that were given."""

    emitters: NDArray[np.intp]
    receivers: NDArray[np.intp]
    times: F64
    rssi: NDArray[np.int64]


class SimulatedRadio:
    """Generates a site's readings. Each method that returns readings covers the second that begins at `t`."""

    def __init__(self, site: Site, settings: SimulationSettings, seed: int, move: ShelfMove | None = None) -> None:
        self._settings = settings
        self._environment = build_environment(site, settings, seed)
        self._moved_at = move.t if move else math.inf
        self._moved_environment = after_move(self._environment, move) if move else self._environment
        self._drift_phases = uniform(keys_of(("level", "exponent"), seed), Draw.DRIFT)
        self._out = np.empty((1024, 4))
        self.anchor_keys = keys = keys_of((anchor.id for anchor in site.anchors), seed)
        self._receive_gains_db = settings.gateway_gain_db * normal(keys, Draw.RECEIVE_GAIN)
        self._emit_gains_db = settings.gateway_gain_db * normal(keys, Draw.EMIT_GAIN)
        self._gain_phases = uniform(keys, Draw.DRIFT)
        places = []
        for anchor in site.anchors:
            if (floor := site.floor_index(anchor.floor)) is None:
                raise InputError(f"{anchor.id} is on floor {anchor.floor!r}, which the site does not have")
            places.append((anchor.x, anchor.y, floor))
        heights = np.array([settings.anchor_height_m if a.z is None else a.z for a in site.anchors], np.float64)
        forever = np.full(len(keys), np.inf)
        fixed = np.array(places, np.float32).reshape(-1, 1, 3)
        self._anchors = Stations(keys, fixed, heights, -forever, forever, np.zeros(len(keys)))
        # Compile now, so that a live run does not start late.
        self.between_phones(0.0, self.devices(keys[:0], fixed[:0], forever[:0], forever[:0]))

    def devices(self, keys: Keys, places: NDArray[np.float32], first: F64, last: F64) -> Stations:
        """Return the stations for a set of devices.

        A device has the same gain as emitter and as receiver, since that mostly comes from its antenna and from where
        it is carried.
        """
        heights = np.full(len(keys), float(self._settings.device_height_m))
        gains_db = self._settings.device_gain_db * normal(keys, Draw.EMIT_GAIN)
        return Stations(keys, np.ascontiguousarray(places), heights, first, last, gains_db)

    def path_loss(self, t: float) -> tuple[float, float]:
        """Return the site's true RSSI at 1 m and its path-loss exponent at time `t`."""
        settings = self._settings
        level, exponent = self._drift(t, self._drift_phases).tolist()
        return (
            settings.level_dbm + settings.drift_level_db * level,
            settings.exponent + settings.drift_exponent * exponent,
        )

    def anchor_gains_db(self, t: float) -> tuple[F64, F64]:
        """Return each anchor's true gain at time `t`, first as a receiver and then as an emitter."""
        drift_db = self._settings.drift_gain_db * self._drift(t * _GAIN_SWINGS_PER_PERIOD, self._gain_phases)
        return self._receive_gains_db + drift_db, self._emit_gains_db + drift_db

    def gateway_readings(self, t: float, tags: Stations) -> SimulatedReadings:
        """Return the readings that the anchors, as gateways, make of these tags."""
        gateways = self._anchors._replace(gains_db=self.anchor_gains_db(t)[0])
        return self._readings(t, tags, gateways, emitter_map=0.0)

    def phone_readings(self, t: float, phones: Stations) -> SimulatedReadings:
        """Return the readings that these phones make of the anchors."""
        beacons = self._anchors._replace(gains_db=self.anchor_gains_db(t)[1])
        return self._readings(t, beacons, phones, emitter_map=1.0)

    def between_anchors(self, t: float) -> SimulatedReadings:
        """Return the readings that the anchors make of each other."""
        gateways, beacons = (self._anchors._replace(gains_db=gains) for gains in self.anchor_gains_db(t))
        return self._readings(t, beacons, gateways, math.sqrt(0.5), interval_s=self._settings.anchor_link_interval_s)

    def between_phones(self, t: float, phones: Stations) -> SimulatedReadings:
        """Return the readings that these phones make of each other, within `phone_link_range_m`."""
        return self._readings(t, phones, phones, math.sqrt(0.5), range_m=self._settings.phone_link_range_m)

    def _drift(self, t: float, phases: F64) -> F64:
        """Return the drift's sine wave at time `t` for each phase, scaled by the `drift` setting."""
        return self._settings.drift * np.sin(2 * np.pi * (t / self._settings.drift_period_s + phases))

    def _readings(
        self,
        t: float,
        emitters: Stations,
        receivers: Stations,
        emitter_map: float,
        interval_s: float | None = None,
        range_m: float = math.inf,
    ) -> SimulatedReadings:
        """Run the propagation kernel for one second, and round the RSSI to whole dBm."""
        settings = self._settings
        channel = PropagationParameters(
            *self.path_loss(t),
            sensitivity_dbm=settings.sensitivity_dbm,
            packet_loss=settings.packet_loss,
            advert_interval_s=interval_s or settings.advert_interval_s,
            dwell_s=settings.channel_dwell_s,
            channels=settings.channels,
            range_m=range_m,
            field_cell_m=settings.shadowing_length_m / FIELD_CELLS_PER_LENGTH,
            fading_length_m=settings.fading_length_m,
            obstacle_db_per_m=settings.obstacle_db_per_m,
            wall_db=settings.wall_db,
            floor_db=settings.floor_db,
            floor_height_m=settings.floor_height_m,
            emitter_map=emitter_map,
            receiver_map=math.sqrt(1 - emitter_map**2),
        )
        channel = PropagationParameters(
            *map(float, channel)
        )  # An int among them would make numba compile the kernel again.
        around = self._environment if t < self._moved_at else self._moved_environment
        while (count := simulate_readings(float(t), emitters, receivers, channel, around, self._out)) > len(self._out):
            self._out = np.empty((2 * count, 4))
        emitter, receiver, times, rssi = self._out[:count].T
        whole_rssi = np.minimum(rssi.round(), STRONGEST_DBM).astype(np.int64)
        return SimulatedReadings(emitter.astype(np.intp), receiver.astype(np.intp), times.copy(), whole_rssi)
