"""Learned levels on their way from the track stage to the site stage."""

import numpy as np
import pytest

from benchmarks.scenes import START
from localizers.interface import Estimates
from localizers.radio_model import build_radio_model
from streams.stages.ingest.stage import IngestStage
from streams.stages.records import SiteFeedback
from streams.stages.track.device_levels import DeviceLevels
from streams.stages.track.stage import TrackStage
from tests.scans import GATEWAY, SITE, heard


class Plain:
    """A user's own localizer, which learns no level."""

    def __init__(self, *_):
        pass

    def start(self, slot, key):
        pass

    def step(self, observations):
        return Estimates(np.zeros(len(observations.slots), np.int32), *np.ones((3, len(observations.slots))))


class Learning(Plain):
    def levels(self, slots):
        return np.full(len(slots), -7, np.float32)


def last_report(messages, localizer=Learning):
    ingest, track, reports = IngestStage(SITE), TrackStage(SITE, build_radio_model(SITE), method=localizer), []
    messages = sorted(messages, key=lambda message: message.arrival)
    for batch in [batch for message in messages for batch in ingest.accept(message)] + ingest.advance(START + 21):
        reports += track.accept(batch) + track.accept(SiteFeedback(0, batch.tick))
    return reports[-1]


def test_a_report_says_which_end_of_each_device_its_level_describes():
    messages = heard({"id": "tag"}, range(20)) + heard({"id": GATEWAY}, range(20), "phone")
    messages += heard({"id": GATEWAY}, range(20), "laptop", radio="wifi") + heard({"id": "asleep"}, range(5))
    messages += heard({"id": SITE.anchors[1].id}, range(20), "laptop")
    report = last_report(messages)
    levels, names = report.levels, [position.device for position in report.positions] + report.dormant
    assert report.dormant == ["asleep"]
    rows = np.column_stack([levels.level_db, levels.emitter_share, levels.receiver_share])
    expected = {"tag": [-7, 1, 0], "asleep": [-7, 1, 0], "phone": [-7, 0, 1], "laptop": [0, 0, 0]}
    assert dict(zip(names, rows.tolist(), strict=True)) == {name: pytest.approx(row) for name, row in expected.items()}


def test_a_localizer_with_no_levels_reports_none():
    report = last_report(heard({"id": "tag"}, range(20)), Plain)
    assert (len(report.positions), report.levels) == (1, None)


def test_a_device_that_met_no_anchor_has_no_level_even_in_a_slot_that_had_one():
    levels, slot = DeviceLevels(), np.array([3], np.int32)
    levels.count(slot, np.zeros(1, np.uint8))
    levels.start(3)
    levels.learn(slot, np.array([-7], np.float32))
    assert levels.of(slot).emitter_share.tolist() == [0]
