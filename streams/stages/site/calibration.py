"""The calibration stage: links between anchors and devices' samples in; a correction, the model and health out."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import F64, Bool
from aisleway.messages import Output, RangingLine, RangingModel
from aisleway.site.records import Site
from localizers.calibration.links import AnchorGeometry, AnchorLinks, ExpectedLinks
from localizers.calibration.misplacement import find_misplaced
from localizers.calibration.pooled import SINCE_A_SURVEY, PooledFit, Priors, fit_pooled, for_ranging, sensitivity_db
from localizers.calibration.regression import level_and_exponent, ranging_line, regress_emitters, regress_site
from localizers.interface import Correction
from localizers.radio_model import DEFAULT_EXPONENT, DEFAULT_LEVEL_DB, EXPONENT_RANGE, RadioModel
from streams.stages.records import CalibrationSample, Readings
from streams.stages.site.anchor_health import AnchorHealth
from streams.stages.site.device_calibration import DeviceCalibration, DeviceCalibrationState, notable_obstacle_loss
from streams.stages.site.link_window import PERIOD_S, WINDOW_S, LinkWindow

_REFIT_S = 60


class CalibrationState(Struct):
    places: list[tuple[str, str, float, float]] = []
    """The anchors that the rest is about."""
    window: LinkWindow = field(default_factory=LinkWindow)
    health: AnchorHealth = field(default_factory=AnchorHealth)
    period: int | None = None
    fitted: int = 0
    line: RangingLine = ranging_line(DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
    """The site's, as last published."""
    advertised_db: float = 0.0
    """How much stronger than usual the anchors say that they are. The window's links have it taken off."""
    devices: DeviceCalibrationState = field(default_factory=DeviceCalibrationState)
    published: int = 0
    """The tick in which the line was last published from the devices' readings."""


class CalibrationOutput(NamedTuple):
    correction: Correction | None
    outputs: list[Output]


class SelfCalibration:
    def __init__(self, site: Site, model: RadioModel, saved: CalibrationState | None = None) -> None:
        self._site = site
        self._model = model
        self._names = [anchor.id for anchor in site.anchors]
        places = [(anchor.id, anchor.floor, anchor.x, anchor.y) for anchor in site.anchors]
        self.state = saved if saved and saved.places == places else CalibrationState(places)
        self._outdated = saved is not None and self.state is not saved
        self._devices = DeviceCalibration(site, model, self.state.devices)
        count = len(self._names)
        self._level_db = model.sources.level_db[:count, 0].astype(np.float64)
        self._exponent = model.sources.exponent[:count].astype(np.float64)
        self._usual = (
            (np.median(self._level_db), np.median(self._exponent)) if count else (DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
        )

    @cached_property
    def _geometry(self) -> AnchorGeometry:
        return AnchorGeometry(self._site, self._model, self._devices.space)

    def step(
        self, tick: int, links: Readings, active: list[str], samples: Sequence[CalibrationSample] = ()
    ) -> CalibrationOutput:
        """`active` anchors heard a device, or were heard by one, since the last tick."""
        state = self.state
        correction, outputs = self._step_links(tick, links, active)
        if self._site.calibration == "pooled":
            correction = self._devices.step(tick, list(samples), correction)
            if correction and (line := self._devices.line()):
                state.line = line
                if tick - state.published >= _REFIT_S:
                    state.published = tick
                    outputs.append(RangingModel(float(tick + 1), line, {}))
        return CalibrationOutput(correction, outputs)

    def _step_links(self, tick: int, links: Readings, active: list[str]) -> CalibrationOutput:
        state = self.state
        state.health.record_active(active, tick)
        if len(links) and self._site.calibration != "off":
            self._add(links, tick)
        if state.period == tick // PERIOD_S:
            return CalibrationOutput(None, [])
        starting, state.period = state.period is None, tick // PERIOD_S
        flowing = bool(state.window.open_links)
        state.window.close_period(tick)
        if starting:
            state.line = ranging_line(*self._usual)
            # The trackers may still hold a correction that was learned with the anchors in other places.
            none = _correction([], np.zeros((3, 0)), np.zeros(0, np.bool_), 0.0) if self._outdated else None
            return CalibrationOutput(none, [RangingModel(float(tick), state.line, {})])
        # With no links at all, what was learned is still the best guess, and no anchor is to blame.
        if not flowing or (tick - state.fitted < _REFIT_S and len(state.window.periods) * PERIOD_S > _REFIT_S):
            return CalibrationOutput(None, [])
        state.fitted = tick
        return self._fit(tick)

    def _add(self, links: Readings, tick: int) -> None:
        index = np.array([self._site.anchor_index.get(name, -1) for name in links.names], np.int32)
        links = links.take((index[links.subject] >= 0) & (index[links.other] >= 0))
        self.state.health.record_active(links.names, tick)
        emitter = index[links.other]
        advertised_db = np.nan_to_num(links.tx - DEFAULT_LEVEL_DB) * ~self._model.sources.surveyed[emitter]
        if len(links):
            self.state.window.add(index[links.subject], emitter, links.rssi - advertised_db)
            self.state.advertised_db = float(advertised_db.mean())

    def _fit(self, tick: int) -> CalibrationOutput:
        state, count = self.state, len(self._names)
        links = state.window.links()
        expected = self._geometry.expect(links)
        suspects = [self._site.anchor_index[name] for name in state.health.out_of_place()]
        surveyed = self._model.sources.surveyed[:count].any()
        priors = SINCE_A_SURVEY if surveyed else Priors()
        sound = _without(suspects, links, expected)
        fit = fit_pooled(*sound, count, priors)
        misplaced = find_misplaced(links, expected, fit, self._geometry, suspects)
        if (wrong := [one.anchor for one in misplaced]) != suspects:
            sound = _without(wrong, links, expected)
            fit = fit_pooled(*sound, count, priors)
        linked = [self._names[i] for i in np.union1d(links.receiver, links.emitter)]
        events = state.health.review(self._names, linked, misplaced, WINDOW_S, tick)
        trusted = ~np.isin(np.arange(count), wrong)
        weakest_db = None
        if self._site.calibration == "regression":
            state.line, lines, changes, obstacle_db_per_m = *self._regressed(*sound), 0.0
        else:
            # A survey's maps were made from lucky readings too.
            if not surveyed and (weakest_db := sensitivity_db(sound[0])) is not None:
                fit = fit_pooled(*sound, count, priors, weakest_db)
            elif not surveyed:
                fit = for_ranging(fit, DEFAULT_EXPONENT, sound[1].decades)
            state.line, lines, changes = self._pooled(fit, sound[0])
            obstacle_db_per_m = notable_obstacle_loss(fit.obstacle_db_per_m)
        correction = _correction(self._names, changes, trusted, obstacle_db_per_m)
        if weakest_db is not None:
            correction.listens = np.isin(np.arange(count), links.receiver)
            correction.sensitivity_db = weakest_db + state.advertised_db
        model = RangingModel(float(tick + 1), state.line, {self._names[i]: line for i, line in lines.items()})
        return CalibrationOutput(correction, [*events, model])

    def _pooled(self, fit: PooledFit, links: AnchorLinks) -> tuple[RangingLine, dict[int, RangingLine], F64]:
        """The site's line, each emitter's, and rows of changes: as receiver, as emitter, and to the exponent."""
        change = max(fit.exponent_change, EXPONENT_RANGE[0] - self._exponent.min())
        emitter_db = fit.level_db + fit.emitter_db
        lines = {
            i: ranging_line(self._level_db[i] + emitter_db[i], self._exponent[i] + change)
            for i in np.unique(links.emitter).tolist()
        }
        changes = np.stack((fit.level_db + fit.receiver_db, emitter_db, np.full(len(emitter_db), change)))
        return ranging_line(self._usual[0] + fit.level_db, self._usual[1] + change), lines, changes

    def _regressed(
        self, links: AnchorLinks, expected: ExpectedLinks
    ) -> tuple[RangingLine, dict[int, RangingLine], F64]:
        """The same by the paper's regression. A line cannot replace the one that a survey's map was measured from."""
        overall = regress_site(links, expected.decades) or ranging_line(*self._usual)
        lines = regress_emitters(links, expected.decades)
        level_db, exponent = np.array([level_and_exponent(lines.get(i, overall)) for i in range(len(self._names))]).T
        changes = np.stack((level_db - self._level_db, level_db - self._level_db, exponent - self._exponent))
        return overall, lines, changes * ~self._model.sources.surveyed[: len(self._names)]


def _correction(anchors: list[str], changes: F64, trusted: Bool, obstacle_db_per_m: float) -> Correction:
    receiver_db, emitter_db, exponent_change = changes.astype(np.float32)
    return Correction(anchors, receiver_db, emitter_db, exponent_change, trusted, float(obstacle_db_per_m))


def _without(anchors: list[int], links: AnchorLinks, expected: ExpectedLinks) -> tuple[AnchorLinks, ExpectedLinks]:
    rows = ~np.isin(links.receiver, anchors) & ~np.isin(links.emitter, anchors)
    return links.take(rows), ExpectedLinks._make(column[rows] for column in expected)
