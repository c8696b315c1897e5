"""The site stage, which takes every shard's reports, and returns feedback for the shards and outputs to publish.

`accept` queues reports until every shard has reached a tick, and `_run_tick` works it. The methods below that one are
its steps, in order, followed by changes of model and checkpoints.
"""

from collections import Counter
from typing import NamedTuple

from msgspec import Struct, field

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Output, Position, RangingModel
from aisleway.site.records import Site
from localizers.free_space import FreeSpace, build_free_space
from localizers.interface import Correction
from localizers.radio_model import RadioModel
from streams.analytics.stage import Analytics, AnalyticsState
from streams.stages import tally
from streams.stages.records import Readings, SiteFeedback, TrackReport, shard_of
from streams.stages.site import fleet_status
from streams.stages.site.calibration import CalibrationState, SelfCalibration
from streams.stages.site.encounters import DeviceLevel, EncounterDetector, EncounterOutput
from streams.stages.site.fleet_status import FleetStatus
from streams.stages.track.roster import GONE_AFTER_S

_STATE_FORM, _STATE_VERSION = "site checkpoint", 2


class SiteOutput(NamedTuple):
    """What the site stage returns for one report: the feedback for the shards, and the outputs to publish."""

    feedback: list[SiteFeedback]
    outputs: list[Output]


class PreparedCalibration(NamedTuple):
    """A radio model with the free space that belongs to it, which is slow to build."""

    model: RadioModel
    space: FreeSpace


class _State(Struct):
    """Everything that the stage carries from tick to tick, which is also its checkpoint."""

    calibration: CalibrationState
    encounters: EncounterDetector = field(default_factory=EncounterDetector)
    reported: dict[int, int] = {}
    """The last tick that each shard has reported."""
    reports: list[TrackReport] = []
    """The reports of ticks that some shard has not reached yet."""
    tally: dict[str, int] = {}
    devices: int = 0
    analytics: AnalyticsState = field(default_factory=AnalyticsState)
    fleet: FleetStatus = field(default_factory=FleetStatus)
    unpublished: list[RangingModel] = []
    """The ranging model from a change of model between ticks, which goes out with the next tick."""


class SiteStage:
    """Runs calibration, encounter detection and analytics for one site, on the reports of all its shards."""

    def __init__(self, site: Site, model: RadioModel, shards: int = 1) -> None:
        self._site = site
        self._model = model
        self._shards = shards
        self._calibration = SelfCalibration(site, model)
        self._state = _State(self._calibration.state)
        self._analytics = Analytics(site, self._state.analytics)

    @property
    def tally(self) -> Counter[str]:
        """The number of messages and readings so far with each outcome."""
        return Counter(self._state.tally)

    @property
    def devices(self) -> int:
        """The number of devices that all the shards tracked in the last tick."""
        return self._state.devices

    def accept(self, report: TrackReport) -> SiteOutput:
        """Queue one report, and run each tick that every shard has then reached. A repeated report is ignored."""
        state = self._state
        result = SiteOutput([], [])
        if report.shard in state.reported and report.tick <= state.reported[report.shard]:
            return result
        state.reported[report.shard] = report.tick
        state.reports.append(report)
        if len(state.reported) == self._shards:
            reached = min(state.reported.values())
            for tick in sorted({report.tick for report in state.reports if report.tick <= reached}):
                reports = sorted((report for report in state.reports if report.tick == tick), key=lambda r: r.shard)
                self._run_tick(tick, reports, result)
            state.reports = [report for report in state.reports if report.tick > reached]
        return result

    def _run_tick(self, tick: int, reports: list[TrackReport], result: SiteOutput) -> None:
        """Work one tick: calibrate, detect encounters, run the analytics, give feedback, and update the tally."""
        state = self._state
        links = Readings.join([report.links for report in reports])
        active = [anchor for report in reports for anchor in report.active_anchors]
        samples = [sample for report in reports for sample in report.samples]
        correction, calibrated = self._calibration.step(tick, links, active, samples)

        sightings = Readings.join([report.sightings for report in reports])
        encounters = self._detect_encounters(tick, reports, sightings)

        calibrated, state.unpublished = [*state.unpublished, *calibrated], []
        result.outputs.extend((*calibrated, *encounters.events, *self._analyse(tick, reports, calibrated)))

        feedback = [SiteFeedback(shard, tick, correction) for shard in range(self._shards)]
        for partner in encounters.partners:
            feedback[shard_of(partner.device, self._shards)].partners.append(partner)
        result.feedback.extend(feedback)

        self._update_tally(reports, len(links), len(sightings), encounters.applied)
        state.devices = sum(report.devices for report in reports)

    def _detect_encounters(self, tick: int, reports: list[TrackReport], sightings: Readings) -> EncounterOutput:
        """Pass the sightings to the encounter detector, with each tracked device's position and signal level."""
        state = self._state
        positions: dict[str, Position | None] = {}
        levels: dict[str, DeviceLevel] = {}
        for report in reports if len(sightings) else ():
            positions |= dict.fromkeys(report.dormant) | {p.device: p for p in report.positions}
            levels |= _levels_in(report)
        return state.encounters.step(self._site, tick, sightings, positions, state.calibration.line, levels)

    def _analyse(self, tick: int, reports: list[TrackReport], calibrated: list[Output]) -> list[Output]:
        """Return this tick's analytics, and the fleet's status if it is due or an anchor had an event."""
        state = self._state
        events = [event for report in reports for event in report.events]
        gone = {event.device: int(event.t) - GONE_AFTER_S for event in events if event.kind == "gone" and event.device}
        outputs = self._analytics.step(tick, [position for report in reports for position in report.positions], gone)
        has_anchor_events = state.fleet.record_events(
            [*events, *(output for output in calibrated if isinstance(output, Event))]
        )
        if has_anchor_events or tick % fleet_status.EVERY_S == 0:
            outputs.append(state.fleet.state(self._site, state.calibration.health.last_active, tick))
        return outputs

    def _update_tally(self, reports: list[TrackReport], links: int, sightings: int, applied_sightings: int) -> None:
        """Add to the tally the counts of the shards, and the outcomes of the readings that they passed on."""
        counted = Counter(self._state.tally)
        for report in reports:
            counted.update(report.tally)
        counted[tally.NOT_CALIBRATING if self._site.calibration == "off" else tally.APPLIED_TO_CALIBRATION] += links
        counted[tally.APPLIED_TO_ENCOUNTER] += applied_sightings
        counted[tally.UNKNOWN_EMITTER] += sightings - applied_sightings
        self._state.tally = dict(+counted)

    def prepare(self, model: RadioModel) -> PreparedCalibration:
        """Build what `adopt` needs of a model. This is slow, and safe on another thread while the stage runs."""
        return PreparedCalibration(model, build_free_space(self._site, model))

    def adopt(self, prepared: PreparedCalibration) -> Correction | None:
        """Calibrate another model from the next tick on, and return its correction for the shards.

        Return None if the last correction still holds, as when only the radio map differs.
        """
        state, self._model = self._state, prepared.model
        self._calibration = SelfCalibration(self._site, prepared.model, state.calibration, prepared.space)
        if not state.reported:
            state.calibration.needs_refit = False
            return None
        correction, outputs = self._calibration.refit(min(state.reported.values()))
        state.unpublished = [one for one in outputs if isinstance(one, RangingModel)] or state.unpublished
        return correction

    def save(self) -> bytes:
        """Return a checkpoint of the stage."""
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._state)

    def restore(self, saved: bytes) -> None:
        """Resume from a checkpoint, dropping the fleet's faults for anchors that the site does not list."""
        self._state = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _State)
        self._calibration = SelfCalibration(self._site, self._model, self._state.calibration)
        self._state.calibration = self._calibration.state
        self._analytics = Analytics(self._site, self._state.analytics)
        self._state.fleet.keep_only(self._site)


def _levels_in(report: TrackReport) -> dict[str, DeviceLevel]:
    """Return the signal level of each device in a report, by its id."""
    if (levels := report.levels) is None:
        return {}
    devices = [*(position.device for position in report.positions), *report.dormant]
    columns = (levels.level_db.tolist(), levels.emitter_share.tolist(), levels.receiver_share.tolist())
    return dict(zip(devices, map(DeviceLevel, *columns), strict=True))
