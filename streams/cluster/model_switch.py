"""Makes a site's stages switch to another model at one and the same tick, in whichever workers they run.

1. The learner's report names a model. It comes through `reports`, so a replay finds it at the same place.
2. The site stage fixes the tick of the switch, `LEAD_TICKS` ahead, and names the model as wanted in its feedback. Each
   stage then has the model loaded and prepared in the background.
3. After the last tick before the switch, the site stage adopts the model, and its feedback names it as in force.
4. A shard adopts the model when it has that feedback, which it needs for its next tick in any case.

A stage that lacks a model that it needs holds its records back until it has it, so no result depends on a race.
"""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from aisleway.messages import Output
from aisleway.site.records import Site
from localizers.radio_model import RadioModel
from streams.cluster.serialization import Envelope, LearnerReport, ModelNotice, ModelReference
from streams.stages.records import IngestBatch, SiteFeedback, TrackReport
from streams.stages.site.stage import SiteStage
from streams.stages.track.stage import TrackStage

log = logging.getLogger(__name__)

LEAD_TICKS = 20
"""The ticks from a model's announcement to the switch, in which every worker can fetch and prepare it."""

Stage = TypeVar("Stage", TrackStage, SiteStage)
T = TypeVar("T")


class LoadModel(Protocol):
    """Loads a published model, or the site's own for None, and calls `build` with it, all in the background."""

    def __call__(self, site: str, model: ModelReference | None, build: Callable[[RadioModel], T]) -> Future[T]: ...


class ModelSource(NamedTuple):
    """Where one site's stages get their models."""

    site: Site
    own: Callable[[], RadioModel]
    """A function that returns the site's own model, which holds until one is learned."""
    load: LoadModel


class SwitchState(Struct):
    """The part of a partition's checkpoint that says which model one stage has, and what waits for another."""

    in_force: ModelReference | None = None
    wanted: ModelReference | None = None
    from_tick: int | None = None
    """The tick from which `wanted` is to hold. Only the site stage knows it."""
    held: list[Envelope] = []
    """The records that the stage has not been given yet, in order of arrival."""


class SiteResult(NamedTuple):
    """What the site stage made of one record. Each piece of feedback comes with the notice to send it under."""

    tick: int
    outputs: list[Output]
    feedback: list[tuple[SiteFeedback, ModelNotice | None]]


class _SwitchingStage(Generic[Stage]):
    """A stage with the model that it runs under, and the next one once that is prepared."""

    def __init__(
        self,
        source: ModelSource,
        make: Callable[[RadioModel], Stage],
        saved: bytes | None = None,
        state: SwitchState | None = None,
    ) -> None:
        self.state = state or SwitchState()
        self.stage: Stage | None = None
        """The stage, or None while the model of its checkpoint is being loaded."""
        self._source, self._saved = source, saved
        self._next: tuple[ModelReference | None, Future[Any]] | None = None
        build: Callable[[RadioModel], Stage] = partial(_restored, make, saved)
        if self.state.in_force is None:
            self.stage, self._saved = build(source.own()), None
        else:
            self._building: Future[Stage] = source.load(source.site.id, self.state.in_force, build)

    def save(self) -> bytes:
        """Return the stage's checkpoint. `state` must be saved with it."""
        return self.stage.save() if self.stage else self._saved or b""

    def _ready_stage(self) -> Stage | None:
        if self.stage is None and self._building.done():
            self.stage, self._saved = self._building.result(), None
        return self.stage

    def _prepared(self, stage: Stage, model: ModelReference | None) -> Any:
        """Return what the stage needs to adopt a model, or None while that is being prepared, which this starts."""
        if self._next is None or self._next[0] != model:
            self._next = model, self._source.load(self._source.site.id, model, stage.prepare)
        return self._next[1].result() if self._next[1].done() else None


class SwitchingShard(_SwitchingStage[TrackStage]):
    """A track stage that uses the model that the site stage's feedback names."""

    @property
    def waiting_ticks(self) -> int:
        """The number of closed ticks that wait for feedback or for a model."""
        if self.stage:
            return self.stage.waiting_ticks
        return sum(isinstance(each.record, IngestBatch) and each.record.closes for each in self.state.held)

    def run(self, degradation: int) -> list[TrackReport]:
        """Give the stage every held record that it can take now, and return its reports."""
        if (stage := self._ready_stage()) is None:
            return []
        if stage.degradation != degradation:
            stage.degrade(degradation)
        state, reports = self.state, []
        for envelope in state.held:
            if isinstance(envelope.record, IngestBatch):
                reports += stage.accept(envelope.record)
        state.held = [envelope for envelope in state.held if isinstance(envelope.record, SiteFeedback)]
        while state.held and isinstance(feedback := state.held[0].record, SiteFeedback):
            if stage.last_feedback is None or feedback.tick > stage.last_feedback:
                notice = state.held[0].models or ModelNotice()
                if notice.in_force != state.in_force:
                    if not self._switch(stage, notice.in_force, feedback):
                        return reports
                    feedback = replace(feedback, correction=None)
                state.wanted = notice.wanted
                reports += stage.accept(feedback)
            del state.held[0]
        if state.wanted != state.in_force:
            self._prepared(stage, state.wanted)
        else:
            self._next = None
        return reports

    def _switch(self, stage: TrackStage, model: ModelReference | None, feedback: SiteFeedback) -> bool:
        """Adopt the model if it is prepared and no earlier tick can still run, and return whether that was so."""
        prepared = self._prepared(stage, model)
        # In a replay, feedback can come ahead of the batches of its own tick.
        has_caught_up = stage.waiting_ticks or (stage.last_tick is not None and stage.last_tick >= feedback.tick)
        if prepared is None or not has_caught_up:
            return False
        stage.adopt(prepared, feedback.correction)
        self.state.in_force, self._next = model, None
        name = f"the learned model {model.name}" if model else "the site's own model"
        log.info("%s: shard %d uses %s from tick %d", self._source.site.id, feedback.shard, name, feedback.tick + 1)
        return True


class SwitchingSite(_SwitchingStage[SiteStage]):
    """A site stage that takes up the model that the learner names, and tells the shards when to."""

    def run(self) -> list[SiteResult]:
        """Give the stage every held record that it can take now, and return its results."""
        if (stage := self._ready_stage()) is None:
            return []
        state, results = self.state, []
        while state.held:
            record = state.held[0].record
            if isinstance(record, LearnerReport):
                self._want(record.model)
                if record.status:
                    results.append(SiteResult(int(record.status.t), [record.status], []))
            elif isinstance(record, TrackReport):
                prepared = self._prepared(stage, state.wanted) if state.wanted != state.in_force else None
                if prepared is None and self._is_due(record.tick):
                    break
                results.append(self._accept(stage, record, prepared))
            del state.held[0]
        return [result for result in results if result.outputs or result.feedback]

    def _want(self, model: ModelReference | None) -> None:
        if model != self.state.wanted:
            self.state.wanted, self.state.from_tick, self._next = model, None, None

    def _is_due(self, tick: int) -> bool:
        """Return whether the switch is to follow this tick."""
        return self.state.from_tick is not None and tick + 1 >= self.state.from_tick

    def _accept(self, stage: SiteStage, report: TrackReport, prepared: Any) -> SiteResult:
        """Pass one report to the stage. If that ends a tick, schedule or make any switch that is wanted."""
        state, before = self.state, self._notice()
        feedback, outputs = stage.accept(report)
        if not feedback:
            return SiteResult(report.tick, outputs, [])
        tick = feedback[-1].tick
        if self._is_due(tick):
            correction = stage.adopt(prepared)
            state.in_force, state.from_tick, self._next = state.wanted, None, None
            for one in feedback:
                if one.tick == tick:
                    one.correction = correction or one.correction
        elif state.wanted != state.in_force and state.from_tick is None:
            state.from_tick = tick + LEAD_TICKS
        return SiteResult(tick, outputs, [(one, self._notice() if one.tick == tick else before) for one in feedback])

    def _notice(self) -> ModelNotice | None:
        state = self.state
        return ModelNotice(state.in_force, state.wanted) if state.in_force or state.wanted else None


def _restored(make: Callable[[RadioModel], Stage], saved: bytes | None, model: RadioModel) -> Stage:
    stage = make(model)
    if saved:
        stage.restore(saved)
    return stage
