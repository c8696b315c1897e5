"""The site stage: what needs a whole site. Every shard's reports in; guidance for the shards, and outputs, out."""

from collections import Counter
from typing import NamedTuple

from msgspec import Struct, field

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.messages import Event, Output, Position
from aisleway.site.records import Site
from localizers.radio_model import RadioModel
from streams.analytics.stage import Analytics, AnalyticsState
from streams.stages import tally
from streams.stages.records import Readings, SiteFeedback, TrackReport, shard_of
from streams.stages.site import fleet_status as fleet_watch
from streams.stages.site.calibration import CalibrationState, SelfCalibration
from streams.stages.site.encounters import DeviceLevel, EncounterDetector
from streams.stages.site.fleet_status import FleetStatus
from streams.stages.track.roster import GONE_AFTER_S

_STATE_FORM, _STATE_VERSION = "site checkpoint", 2


class SiteOutput(NamedTuple):
    guidance: list[SiteFeedback]
    outputs: list[Output]


class _State(Struct):
    calibration: CalibrationState
    encounters: EncounterDetector = field(default_factory=EncounterDetector)
    reported: dict[int, int] = {}
    """Each shard's last tick."""
    reports: list[TrackReport] = []
    tally: dict[str, int] = {}
    devices: int = 0
    analytics: AnalyticsState = field(default_factory=AnalyticsState)
    fleet: FleetStatus = field(default_factory=FleetStatus)


class SiteStage:
    def __init__(self, site: Site, model: RadioModel, shards: int = 1) -> None:
        self._site = site
        self._model = model
        self._shards = shards
        self._calibration = SelfCalibration(site, model)
        self._state = _State(self._calibration.state)
        self._analytics = Analytics(site, self._state.analytics)

    @property
    def tally(self) -> Counter[str]:
        """What has become of every message and reading so far."""
        return Counter(self._state.tally)

    @property
    def devices(self) -> int:
        return self._state.devices

    def accept(self, report: TrackReport) -> SiteOutput:
        """Take one report, and run each tick that every shard has now reached."""
        state = self._state
        answer = SiteOutput([], [])
        if report.shard in state.reported and report.tick <= state.reported[report.shard]:
            return answer
        state.reported[report.shard] = report.tick
        state.reports.append(report)
        if len(state.reported) == self._shards:
            reached = min(state.reported.values())
            for tick in sorted({report.tick for report in state.reports if report.tick <= reached}):
                reports = sorted((report for report in state.reports if report.tick == tick), key=lambda r: r.shard)
                self._run(tick, reports, answer)
            state.reports = [report for report in state.reports if report.tick > reached]
        return answer

    def save(self) -> bytes:
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._state)

    def restore(self, saved: bytes) -> None:
        self._state = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, _State)
        self._calibration = SelfCalibration(self._site, self._model, self._state.calibration)
        self._state.calibration = self._calibration.state
        self._analytics = Analytics(self._site, self._state.analytics)
        self._state.fleet.keep_only(self._site)

    def _run(self, tick: int, reports: list[TrackReport], answer: SiteOutput) -> None:
        state = self._state
        links = Readings.join([report.links for report in reports])
        active = [anchor for report in reports for anchor in report.active_anchors]
        samples = [sample for report in reports for sample in report.samples]
        correction, outputs = self._calibration.step(tick, links, active, samples)
        sightings = Readings.join([report.sightings for report in reports])
        positions: dict[str, Position | None] = {}
        levels: dict[str, DeviceLevel] = {}
        for report in reports if len(sightings) else ():
            positions |= dict.fromkeys(report.dormant) | {p.device: p for p in report.positions}
            levels |= _levels_in(report)
        met = state.encounters.step(self._site, tick, sightings, positions, state.calibration.line, levels)
        answer.outputs.extend((*outputs, *met.events, *self._analyse(tick, reports, outputs)))
        guidance = [SiteFeedback(shard, tick, correction) for shard in range(self._shards)]
        for partner in met.partners:
            guidance[shard_of(partner.device, self._shards)].partners.append(partner)
        answer.guidance.extend(guidance)

        counted = Counter(state.tally)
        for report in reports:
            counted.update(report.tally)
        counted[tally.NOT_CALIBRATING if self._site.calibration == "off" else tally.APPLIED_TO_CALIBRATION] += len(
            links
        )
        counted[tally.APPLIED_TO_ENCOUNTER] += met.applied
        counted[tally.UNKNOWN_EMITTER] += len(sightings) - met.applied
        state.tally = dict(+counted)
        state.devices = sum(report.devices for report in reports)

    def _analyse(self, tick: int, reports: list[TrackReport], calibrated: list[Output]) -> list[Output]:
        state = self._state
        events = [event for report in reports for event in report.events]
        gone = {event.device: int(event.t) - GONE_AFTER_S for event in events if event.kind == "gone" and event.device}
        outputs = self._analytics.step(tick, [position for report in reports for position in report.positions], gone)
        is_news = state.fleet.note([*events, *(output for output in calibrated if isinstance(output, Event))])
        if is_news or tick % fleet_watch.EVERY_S == 0:
            outputs.append(state.fleet.state(self._site, state.calibration.health.last_active, tick))
        return outputs


def _levels_in(report: TrackReport) -> dict[str, DeviceLevel]:
    if (levels := report.levels) is None:
        return {}
    devices = [*(position.device for position in report.positions), *report.dormant]
    columns = (levels.level_db.tolist(), levels.emitter_share.tolist(), levels.receiver_share.tolist())
    return dict(zip(devices, map(DeviceLevel, *columns), strict=True))
