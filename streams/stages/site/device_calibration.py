"""Calibrates a site's radio from samples of its devices' own readings, with the fit to the anchors' links as prior."""

from functools import cached_property

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from aisleway.arrays import F32, F64, I64, Bool
from aisleway.messages import RangingLine
from aisleway.site.records import Site
from localizers.calibration.blind import BlindFit, BlindPrior, fit_blind, ranging_exponent
from localizers.calibration.regression import ranging_line
from localizers.calibration.snapshots import EXPONENT, LEAST_HEARD, SLAB, Candidates, Snapshot, SnapshotGeometry
from localizers.free_space import FreeSpace, build_free_space
from localizers.interface import Correction, LearnedRadio
from localizers.radio_model import EXPONENT_RANGE, FLOOR_LOSS_DB, PIVOT_DB, RadioModel
from streams.stages.records import CalibrationSample
from streams.stages.track.sampling import SAMPLED_DEVICES, rank

LEAST_OBSTACLE_DB_PER_M = 0.5
"""The smallest loss in obstacles that is passed on to the trackers. Less is not worth their time."""

_SNAPSHOT_S = 4
"""The time over which a device's samples are averaged into one snapshot."""
_KEPT_SNAPSHOTS = 200
_OLDEST_SNAPSHOT = 2000
"""The number of later snapshots after which a snapshot is dropped, so that the fit follows a site that changes."""
_REFIT_GROWTH, _MAX_UNFITTED = 0.2, 90
"""The growth in the count of snapshots that triggers a new fit: this fraction, or this many, which is a busy
minute's."""
_VISITOR_S = 300
"""The time without a snapshot after which a device is forgotten, and would count as a new visitor."""
_WEAKEST_DBM, _SENSITIVITY_QUANTILE, _COUNTED_READINGS = -130, 0.003, 100_000
"""The parameters of the sensitivity estimate: the lowest bin of the RSSI histogram, the quantile that is taken as the
sensitivity, and roughly how many of the latest readings the histogram remembers."""
_READINGS_FOR_A_SENSITIVITY = 100
_HEARD, _EXPECTED = range(2)
"""The two layers of `last_noted`: an anchor had a reading, or was near enough to the strongest anchor to expect one."""

_USUAL_EXPONENT_CHANGE = 0.5
"""The prior mean of the change to the exponent. Real buildings have 1.5 to 4, mostly above the 2 of free space."""
_SPREADS = {
    "bare": ((0.7, 1.5, 5.0), 2.1),
    "links": ((0.3, 1.0, 5.0), 1.8),
    "learned": ((0.3, 1.0, 5.0), 1.8),
    "survey": ((0.05, 1.5, 5.0), 1.0),
}
"""The prior standard deviations of the site-wide terms and of an anchor's gain, by what else is known of the site."""


def notable_obstacle_loss(db_per_m: float) -> float:
    """Return a fitted loss in obstacles, or 0 if it is too small to pass on to the trackers."""
    return db_per_m if db_per_m >= LEAST_OBSTACLE_DB_PER_M else 0.0


def per_anchor(values: dict[int, float], anchors: int) -> F32:
    """Return an array with the value of each anchor's index, and 0 where there is none."""
    return np.array([values.get(anchor, 0.0) for anchor in range(anchors)], np.float32)


class DeviceCalibrationState(Struct):
    """The snapshots and the fit, as checkpointed. Only `window` and `visitors` hold hashes of ids, for minutes."""

    period: int = 0
    window: list[CalibrationSample] = []
    """The samples that have not yet been averaged into snapshots."""
    visitors: dict[int, tuple[int, int]] = {}
    """The visitor number and the tick of the last snapshot of each device that was sampled lately, by its key."""
    snapshots: list[Snapshot] = []
    taken: int = 0
    """The number of snapshots that have ever been taken."""
    fitted: int = 0
    """The value of `taken` at the last fit."""
    histogram: F64 = field(default_factory=lambda: np.zeros(1 - _WEAKEST_DBM))
    """A decaying count of readings in bins of 1 dB, from which the sensitivity is estimated."""
    last_noted: I64 | None = None
    """The value of `taken` when each anchor last had a reading, and when it was last expected to have one. Each of the
    two layers has a row for anchors as receivers, and one for anchors as emitters."""
    links: Correction | None = None
    """The last correction from the links between anchors, which is the fit's prior."""
    fit: BlindFit | None = None
    advertised_db: dict[int, float] = {}
    """How much stronger than usual each beacon last advertised itself to be, by its index among the anchors."""


class DeviceCalibration:
    """Keeps a bounded, well-spread set of snapshots, and fits the radio to it: often at first, then each minute."""

    def __init__(
        self, site: Site, model: RadioModel, state: DeviceCalibrationState, space: FreeSpace | None = None
    ) -> None:
        self._site = site
        self._model = model
        self._state = state
        self._space = space
        self._candidates: dict[int, Candidates] = {}
        if state.last_noted is None:
            state.last_noted = np.full((2, 2, len(site.anchors)), -_OLDEST_SNAPSHOT, np.int64)
        self._last_noted = state.last_noted
        floors = len(site.floors)
        state.snapshots = [one for one in state.snapshots if one.floor < floors]
        state.window = [one for one in state.window if one.floor < floors]

    @cached_property
    def space(self) -> FreeSpace:
        """The site's free space, which is built at its first use. The calibration from links shares it."""
        return self._space or build_free_space(self._site, self._model)

    @cached_property
    def _geometry(self) -> SnapshotGeometry:
        return SnapshotGeometry(self._model.sources, self.space)

    def step(self, tick: int, samples: list[CalibrationSample], links: Correction | None) -> Correction | None:
        """Add a tick's samples, and return a new correction if there is one.

        `links` is the correction that the links between anchors gave in this tick, if any.
        """
        state = self._state
        if len(self._site.anchors) < LEAST_HEARD:
            return links
        state.window += sorted(samples, key=lambda sample: rank(sample.key, tick))[:SAMPLED_DEVICES]
        if state.period != (tick + 1) // _SNAPSHOT_S:
            state.period = (tick + 1) // _SNAPSHOT_S
            self._take_snapshots(tick)
        if links and links.anchors:
            state.links = links
        is_due = state.taken - state.fitted > min(_REFIT_GROWTH * state.fitted, _MAX_UNFITTED - 1)
        return self._fit() if state.snapshots and (links or is_due) else links

    def carry_over(self, adjustment: F32) -> None:
        """Keep the snapshots for use under another model, and drop the fits, which were relative to the old one.

        `adjustment` is 1 for an anchor that is surveyed only in the new model, -1 if only in the old, and otherwise 0.
        Its advertised strength is put back into its readings, or taken out.
        """
        state = self._state
        shift_db = adjustment * per_anchor(state.advertised_db, len(adjustment))
        state.window = [
            replace(one, rssi=one.rssi + shift_db[one.source] * one.device_received) for one in state.window
        ]
        state.snapshots = [
            replace(one, rssi=one.rssi + shift_db[one.anchors]) if one.device_received else one
            for one in state.snapshots
        ]
        state.links = state.fit = None

    def refit(self, links: Correction | None) -> Correction | None:
        """Fit the snapshots now, given the correction from the links between anchors, and return the correction."""
        self._state.links = links
        return self._fit() if self._state.snapshots else links

    def line(self) -> RangingLine | None:
        """Return the typical device's ranging line, or None if nothing is fitted or the anchors' links give the
        line."""
        fit, sources = self._state.fit, self._model.sources
        if fit is None or self._state.links:
            return None
        change = float(fit.terms[EXPONENT])
        level_db = np.median(sources.level_db) + fit.level_db + PIVOT_DB * change
        return ranging_line(float(level_db), float(np.median(sources.exponent)) + change)

    def _take_snapshots(self, tick: int) -> None:
        """Average the window's samples into at most one snapshot per device, and empty the window."""
        state = self._state
        state.visitors = {key: seen for key, seen in state.visitors.items() if seen[1] > tick - _VISITOR_S}
        by_device: dict[int, list[CalibrationSample]] = {}
        for sample in state.window:
            by_device.setdefault(sample.key, []).append(sample)
        state.window = []
        for key, own in by_device.items():
            source, rssi = np.concatenate([one.source for one in own]), np.concatenate([one.rssi for one in own])
            received = np.concatenate([one.device_received for one in own])
            if source.max() >= len(self._site.anchors):
                continue
            for one in own:
                if one.advertised_db is not None:
                    heard = one.source[one.device_received].tolist(), one.advertised_db[one.device_received].tolist()
                    state.advertised_db.update(zip(*heard, strict=True))
            if state.links and not (trusted := state.links.trusted[source]).all():
                if not trusted.any():
                    continue
                source, rssi, received = source[trusted], rssi[trusted], received[trusted]
            bins = np.clip(np.rint(rssi), _WEAKEST_DBM, 0).astype(np.intp) - _WEAKEST_DBM
            state.histogram = state.histogram * np.exp(-len(bins) / _COUNTED_READINGS)
            state.histogram += np.bincount(bins, minlength=len(state.histogram))
            visitor = state.visitors.get(key, (state.taken, tick))[0]
            receives = bool(received.mean() > 0.5)
            source, rssi = source[received == receives], rssi[received == receives]
            self._last_noted[_HEARD, int(receives), source] = state.taken
            self._last_noted[_EXPECTED, int(receives), self._geometry.neighbours[source[rssi.argmax()]]] = state.taken
            working = self._lately(_HEARD, receives)
            if snapshot := self._geometry.snapshot(
                state.taken, visitor, own[-1].floor, receives, source, rssi, working
            ):
                state.snapshots.append(snapshot)
                state.visitors[key], state.taken = (visitor, tick), state.taken + 1

    def _lately(self, layer: int, devices_receive: bool) -> Bool:
        """Return which anchors were heard, or were expected to be, within the lifetime of a snapshot."""
        return np.asarray(self._last_noted[layer, int(devices_receive)] > self._state.taken - _OLDEST_SNAPSHOT)

    def _fit(self) -> Correction:
        """Refit the radio to the snapshots, drop the least useful of them, and return the correction."""
        state, prior, sensitivity_db = self._state, self._prior(), self._sensitivity_db()
        known = self._candidates
        self._candidates = {s.number: known.get(s.number) or self._geometry.candidates(s) for s in state.snapshots}
        start = state.fit or BlindFit(prior.terms, prior.gains_db)
        fit, weight = fit_blind(state.snapshots, list(self._candidates.values()), prior, start, sensitivity_db)
        exponents = self._model.sources.exponent
        lowest, highest = EXPONENT_RANGE[0] - exponents.min(), EXPONENT_RANGE[1] - exponents.max()
        fit.terms[EXPONENT] = max(min(fit.terms[EXPONENT], highest), lowest)
        state.fit, state.fitted = fit, state.taken
        correction = self._correction(fit, prior.trusted, sensitivity_db)
        # The snapshots that stay are those from the least visited places, and of those the newer.
        age = state.taken - np.array([snapshot.number for snapshot in state.snapshots])
        usefulness = weight * (1 - age / _OLDEST_SNAPSHOT)
        kept = np.sort(np.argsort(-usefulness, kind="stable")[:_KEPT_SNAPSHOTS])
        state.snapshots = [state.snapshots[row] for row in kept.tolist() if usefulness[row] > 0]
        return correction

    def _prior(self) -> BlindPrior:
        """Return the fit's prior, centred on the correction from the links between anchors if there is one."""
        links, count, is_surveyed = self._state.links, len(self._site.anchors), self._model.sources.surveyed.any()
        term_spreads, gain_spread_db = _SPREADS["survey" if is_surveyed else "links" if links else "bare"]
        if links is None and (learned := self._model.correction):
            change, radio = float(learned.exponent_change.mean()), learned.radio or LearnedRadio()
            terms = np.array((change, learned.obstacle_db_per_m, radio.floor_loss_db - FLOOR_LOSS_DB))
            gains_db = np.stack((learned.receiver_db, learned.emitter_db), dtype=np.float64) - PIVOT_DB * change
            term_spreads, gain_spread_db = _SPREADS["learned"]
            return BlindPrior(terms, term_spreads, gains_db, gain_spread_db, learned.trusted)
        if links is None:
            terms = np.array((0.0 if is_surveyed else _USUAL_EXPONENT_CHANGE, 0.0, 0.0))
            return BlindPrior(terms, term_spreads, np.zeros((2, count)), gain_spread_db, np.ones(count, np.bool_))
        terms = np.array((links.exponent_change.mean(), links.obstacle_db_per_m, 0.0), np.float64)
        gains_db = np.stack((links.receiver_db, links.emitter_db), dtype=np.float64)
        return BlindPrior(terms, term_spreads, gains_db - np.median(gains_db), gain_spread_db, links.trusted)

    def _sensitivity_db(self) -> float:
        """Return the receivers' estimated sensitivity, or the lowest possible one while there are few readings."""
        counted = np.cumsum(self._state.histogram)
        if counted[-1] < _READINGS_FOR_A_SENSITIVITY:
            return _WEAKEST_DBM
        return float(_WEAKEST_DBM + np.searchsorted(counted, _SENSITIVITY_QUANTILE * counted[-1]))

    def _correction(self, fit: BlindFit, trusted: Bool, sensitivity_db: float) -> Correction:
        """Convert a blind fit to the correction that the trackers apply."""
        sources, snapshots = self._model.sources, self._state.snapshots
        change, obstacle_db_per_m = fit.terms[:SLAB].tolist()
        steeper = (
            0.0
            if sources.surveyed.any() or self._model.is_relabelled
            else ranging_exponent(fit, float(np.median(sources.exponent)) + change)
        )
        receives = bool(np.mean([snapshot.device_received for snapshot in snapshots]) > 0.5)
        floor_loss_db = FLOOR_LOSS_DB + float(fit.terms[SLAB])
        receiver_db, emitter_db = (fit.gains_db + PIVOT_DB * change).astype(np.float32)
        return Correction(
            anchors=[anchor.id for anchor in self._site.anchors],
            receiver_db=receiver_db,
            emitter_db=emitter_db,
            exponent_change=np.full(len(trusted), change, np.float32),
            trusted=trusted,
            obstacle_db_per_m=notable_obstacle_loss(obstacle_db_per_m),
            listens=self._lately(_HEARD, receives) | ~self._lately(_EXPECTED, receives),
            sensitivity_db=sensitivity_db,
            radio=LearnedRadio(fit.shadowing_db, fit.level_db, fit.level_spread_db, floor_loss_db, steeper, receives),
        )
