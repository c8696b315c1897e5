"""Runs a site's self-calibration, from the readings between anchors and from samples of devices' readings.

It produces corrections for the trackers, the ranging model that is published, and events about the anchors' health.
"""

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
from localizers.calibration.pooled import (
    PRIORS_AFTER_SURVEY,
    PooledFit,
    Priors,
    adjust_for_ranging,
    fit_pooled,
    sensitivity_db,
)
from localizers.calibration.regression import level_and_exponent, ranging_line, regress_emitters, regress_site
from localizers.free_space import FreeSpace
from localizers.interface import Correction
from localizers.radio_model import DEFAULT_EXPONENT, DEFAULT_LEVEL_DB, EXPONENT_RANGE, RadioModel
from streams.stages.model_digest import model_digest
from streams.stages.records import CalibrationSample, Readings
from streams.stages.site.anchor_health import AnchorHealth
from streams.stages.site.device_calibration import (
    DeviceCalibration,
    DeviceCalibrationState,
    notable_obstacle_loss,
    per_anchor,
)
from streams.stages.site.link_window import PERIOD_S, WINDOW_S, LinkWindow

_REFIT_S = 60
"""The time between fits to the links, once the window is that long, and between publications of the devices' line."""


class CalibrationState(Struct):
    """The part of the site stage's checkpoint that belongs to self-calibration."""

    places: list[tuple[str, str, float, float]] = []
    """The id, floor, x and y of each anchor. If the site's anchors differ from these, the state is discarded."""
    window: LinkWindow = field(default_factory=LinkWindow)
    health: AnchorHealth = field(default_factory=AnchorHealth)
    period: int | None = None
    """The number of the link window's open period, or None before the first tick."""
    fitted: int = 0
    """The tick of the last fit to the links between anchors."""
    line: RangingLine = ranging_line(DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
    """The latest ranging line for the whole site."""
    advertised_db: float = 0.0
    """How much stronger than usual the anchors advertise themselves to be. It is subtracted from the window's links."""
    devices: DeviceCalibrationState = field(default_factory=DeviceCalibrationState)
    published: int = 0
    """The tick in which the line was last published from the devices' readings."""
    model_digest: bytes | None = None
    """The digest of the model that the fits are relative to, or None in a checkpoint of release 0.1.0."""
    surveyed: list[bool] = []
    """Whether that model has a map of each anchor. The advertised strength of such an anchor is not subtracted."""
    emitter_advertised_db: dict[int, float] = {}
    """How much stronger than usual each anchor last advertised itself to be in a link, by its index."""
    needs_refit: bool = False
    """Whether the model has changed since the last correction."""


class CalibrationOutput(NamedTuple):
    """One tick's results: a new correction for the trackers, if there is one, and the messages to publish."""

    correction: Correction | None
    outputs: list[Output]


class SelfCalibration:
    """Calibrates one site's radio model as ticks pass, by the method that its `calibration` setting names."""

    def __init__(
        self, site: Site, model: RadioModel, saved: CalibrationState | None = None, space: FreeSpace | None = None
    ) -> None:
        """Start afresh, or from a state that was saved under any model. `space` is built at need if it is not given."""
        self._site = site
        self._model = model
        self._names = [anchor.id for anchor in site.anchors]
        places = [(anchor.id, anchor.floor, anchor.x, anchor.y) for anchor in site.anchors]
        self.state = saved if saved and saved.places == places else CalibrationState(places)
        self._outdated = saved is not None and self.state is not saved
        self._devices = DeviceCalibration(site, model, self.state.devices, space)
        count = len(self._names)
        self._level_db = model.sources.level_db[:count, 0].astype(np.float64)
        self._exponent = model.sources.exponent[:count].astype(np.float64)
        self._priors = PRIORS_AFTER_SURVEY if model.sources.surveyed.any() else Priors()
        self._usual = (
            (np.median(self._level_db), np.median(self._exponent)) if count else (DEFAULT_LEVEL_DB, DEFAULT_EXPONENT)
        )
        self._carry_over(model_digest(model), model.sources.surveyed)

    def _carry_over(self, digest: bytes, surveyed: Bool) -> None:
        """Make the state valid under this model. The measurements and the anchors' health stay, and the fits go."""
        state = self.state
        if state.model_digest not in (None, digest):
            adjustment = surveyed.astype(np.float32) - np.array(state.surveyed, np.float32)
            advertised_db = per_anchor(state.emitter_advertised_db, len(surveyed))
            state.window.shift(adjustment * advertised_db)
            self._devices.carry_over(adjustment)
            if emitters := sorted(state.emitter_advertised_db):
                state.advertised_db = float((advertised_db * ~surveyed)[emitters].mean())
            state.needs_refit = True
        state.model_digest, state.surveyed = digest, surveyed.tolist()

    def refit(self, tick: int) -> CalibrationOutput:
        """Fit the measurements that were kept to the model in force, if it has changed since the last correction.

        The anchors' health is not reviewed, so one that was found out of place stays untrusted.
        """
        state = self.state
        if not state.needs_refit:
            return CalibrationOutput(None, [])
        state.needs_refit, state.line = False, ranging_line(*self._usual)
        correction = None
        lines: dict[str, RangingLine] = {}
        if state.window.periods:
            links = state.window.links()
            correction, lines = self._correct(links, self._geometry.expect(links), self._suspects())
        elif suspects := self._suspects():
            trusted = ~np.isin(np.arange(len(self._names)), suspects)
            correction = _correction(self._names, np.zeros((3, len(trusted))), trusted, 0.0)
        if self._site.calibration == "pooled":
            correction = self._devices.refit(correction)
            state.line = self._devices.line() or state.line
        correction = correction or _no_correction()
        return CalibrationOutput(correction, [RangingModel(float(tick + 1), state.line, lines)])

    @cached_property
    def _geometry(self) -> AnchorGeometry:
        return AnchorGeometry(self._site, self._model, self._devices.space)

    def step(
        self, tick: int, links: Readings, active: list[str], samples: Sequence[CalibrationSample] = ()
    ) -> CalibrationOutput:
        """Process one tick's readings between anchors and its samples of devices' readings.

        `active` lists the anchors that have heard a device, or been heard by one, since they were last reported.
        """
        state = self.state
        refitted = self.refit(tick)
        correction, outputs = self._step_links(tick, links, active)
        if self._site.calibration == "pooled":
            correction = self._devices.step(tick, list(samples), correction)
            if correction and (line := self._devices.line()):
                state.line = line
                if tick - state.published >= _REFIT_S:
                    state.published = tick
                    outputs.append(RangingModel(float(tick + 1), line, {}))
        return CalibrationOutput(correction or refitted.correction, [*refitted.outputs, *outputs])

    def _step_links(self, tick: int, links: Readings, active: list[str]) -> CalibrationOutput:
        """Add a tick's links to the window, and refit if a period has ended and a fit is due."""
        state = self.state
        state.health.record_active(active, tick)
        if len(links) and self._site.calibration != "off":
            self._add(links, tick)
        if state.period == tick // PERIOD_S:
            return CalibrationOutput(None, [])
        starting, state.period = state.period is None, tick // PERIOD_S
        has_links = bool(state.window.open_links)
        state.window.close_period(tick)
        if starting:
            state.line = ranging_line(*self._usual)
            # The trackers may still hold a correction that was learned with the anchors in other places.
            reset = _no_correction() if self._outdated else None
            return CalibrationOutput(reset, [RangingModel(float(tick), state.line, {})])
        # With no links at all, what was learned is still the best guess, and no anchor is to blame.
        if not has_links or (tick - state.fitted < _REFIT_S and len(state.window.periods) * PERIOD_S > _REFIT_S):
            return CalibrationOutput(None, [])
        state.fitted = tick
        return self._fit(tick)

    def _add(self, links: Readings, tick: int) -> None:
        """Add readings between anchors to the window, as if each unsurveyed emitter advertised the usual strength."""
        index = np.array([self._site.anchor_index.get(name, -1) for name in links.names], np.int32)
        links = links.take((index[links.subject] >= 0) & (index[links.other] >= 0))
        self.state.health.record_active(links.names, tick)
        emitter = index[links.other]
        advertised_db = np.nan_to_num(links.tx - DEFAULT_LEVEL_DB)
        self.state.emitter_advertised_db.update(zip(emitter.tolist(), advertised_db.tolist(), strict=True))
        advertised_db = advertised_db * ~self._model.sources.surveyed[emitter]
        if len(links):
            self.state.window.add(index[links.subject], emitter, links.rssi - advertised_db)
            self.state.advertised_db = float(advertised_db.mean())

    def _fit(self, tick: int) -> CalibrationOutput:
        """Fit the window's links, leaving out misplaced anchors, and return the correction, events and ranging
        model."""
        state, count = self.state, len(self._names)
        links = state.window.links()
        expected = self._geometry.expect(links)
        suspects = self._suspects()
        fit = fit_pooled(*_without(suspects, links, expected), count, self._priors)
        misplaced = find_misplaced(links, expected, fit, self._geometry, suspects)
        wrong = [one.anchor for one in misplaced]
        linked = [self._names[i] for i in np.union1d(links.receiver, links.emitter)]
        events = state.health.review(self._names, linked, misplaced, WINDOW_S, tick)
        correction, lines = self._correct(links, expected, wrong, fit if wrong == suspects else None)
        return CalibrationOutput(correction, [*events, RangingModel(float(tick + 1), state.line, lines)])

    def _suspects(self) -> list[int]:
        """Return the indices of the anchors that have been found out of place."""
        return [self._site.anchor_index[name] for name in self.state.health.out_of_place()]

    def _correct(
        self, links: AnchorLinks, expected: ExpectedLinks, wrong: list[int], fit: PooledFit | None = None
    ) -> tuple[Correction, dict[str, RangingLine]]:
        """Set the site's line, and return the correction and each emitter's line, leaving out the `wrong` anchors.

        `fit` is the pooled fit without those anchors, if it has been made already.
        """
        state, count, priors = self.state, len(self._names), self._priors
        surveyed = self._model.sources.surveyed.any()
        trusted_links = _without(wrong, links, expected)
        if fit is None:
            fit = fit_pooled(*trusted_links, count, priors)
        trusted = ~np.isin(np.arange(count), wrong)
        weakest_db = None
        if self._site.calibration == "regression":
            state.line, lines, changes, obstacle_db_per_m = *self._regressed(*trusted_links), 0.0
        else:
            # A surveyed site is not corrected for truncation, because its maps have the same bias.
            if not surveyed and (weakest_db := sensitivity_db(trusted_links[0])) is not None:
                fit = fit_pooled(*trusted_links, count, priors, weakest_db)
            elif not surveyed:
                fit = adjust_for_ranging(fit, DEFAULT_EXPONENT, trusted_links[1].decades)
            state.line, lines, changes = self._pooled(fit, trusted_links[0])
            obstacle_db_per_m = notable_obstacle_loss(fit.obstacle_db_per_m)
        correction = _correction(self._names, changes, trusted, obstacle_db_per_m)
        if weakest_db is not None:
            correction.listens = np.isin(np.arange(count), links.receiver)
            correction.sensitivity_db = weakest_db + state.advertised_db
        return correction, {self._names[i]: line for i, line in lines.items()}

    def _pooled(self, fit: PooledFit, links: AnchorLinks) -> tuple[RangingLine, dict[int, RangingLine], F64]:
        """Return the site's line, each emitter's line, and the changes to the model, from a pooled fit.

        The changes have a column per anchor and three rows: receiver gain, emitter gain and exponent.
        """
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
        """Return the same as `_pooled`, but from the paper's regression.

        A surveyed anchor is not changed, because its map holds residuals from the survey's own line.
        """
        overall = regress_site(links, expected.decades) or ranging_line(*self._usual)
        lines = regress_emitters(links, expected.decades)
        level_db, exponent = np.array([level_and_exponent(lines.get(i, overall)) for i in range(len(self._names))]).T
        changes = np.stack((level_db - self._level_db, level_db - self._level_db, exponent - self._exponent))
        return overall, lines, changes * ~self._model.sources.surveyed[: len(self._names)]


def _correction(anchors: list[str], changes: F64, trusted: Bool, obstacle_db_per_m: float) -> Correction:
    """Build a correction from three rows of changes: receiver gain, emitter gain and exponent."""
    receiver_db, emitter_db, exponent_change = changes.astype(np.float32)
    return Correction(anchors, receiver_db, emitter_db, exponent_change, trusted, float(obstacle_db_per_m))


def _no_correction() -> Correction:
    """Return a correction that changes nothing, and so undoes the one before."""
    return _correction([], np.zeros((3, 0)), np.zeros(0, np.bool_), 0.0)


def _without(anchors: list[int], links: AnchorLinks, expected: ExpectedLinks) -> tuple[AnchorLinks, ExpectedLinks]:
    """Return the links that involve none of these anchors, and the predictions for them."""
    rows = ~np.isin(links.receiver, anchors) & ~np.isin(links.emitter, anchors)
    return links.take(rows), ExpectedLinks._make(column[rows] for column in expected)
