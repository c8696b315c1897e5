"""Tests that messages which waited in the broker keep their time, in whatever order the broker delivers them."""

import heapq
import json

import pytest

from aisleway.messages import Event
from benchmarks.scenes import START, open_site, outputs_of, positions_in, simulate, wandering
from gateways.simulator.settings import SimulationSettings
from gateways.time_shift import shift_payload
from localizers.radio_model import build_radio_model
from localizers.scoring import measure_errors
from streams.pipeline import Pipeline
from streams.stages import tally

SITE = open_site(20, 20, 10)
GATEWAY = SITE.anchors[0].id
LEFT = START + 20


@pytest.fixture(scope="module")
def scene():
    """A simulation in which two of the phones send their first message during the outage."""
    walks = wandering(20, 20, 8)[:6] + wandering(20, 20, 8, START + 30)[6:]
    return simulate(SITE, walks, 150, SimulationSettings(phone_share=0.6))


def in_order(queue):
    return queue


def gateways_first(queue):
    return sorted(queue, key=lambda message: "/gw-" not in message.topic)


def in_turns(queue):
    """Order a queue by ten messages of each sender at a time, so a slow sender's runs far ahead of a fast one's."""
    places = {}

    def turn(message):
        places[message.topic] = places.get(message.topic, -1) + 1
        return places[message.topic] // 10

    return sorted(queue, key=turn)


def interrupted(messages, away_s, order=in_order, drain_s=1.5, restarts=False):
    """Run a driver that is away for a while. Return the outputs, the tally, and the lag of the last position."""
    pipeline, back = Pipeline(SITE, build_radio_model(SITE), shards=2), LEFT + away_s
    outputs = [output for message in messages if message.arrival < LEFT for output in pipeline.accept(message)]
    if restarts:
        saved, pipeline = pipeline.save(), Pipeline(SITE, build_radio_model(SITE), shards=2)
        pipeline.restore(saved)
    queue = order([message for message in messages if LEFT <= message.arrival < back + drain_s])
    drained = [message._replace(arrival=back + drain_s * i / len(queue)) for i, message in enumerate(queue)]
    live = [message for message in messages if message.arrival >= back + drain_s]
    marks = [back + i / 8 for i in range(int(8 * (START + 150 - back)))]
    for entry in heapq.merge(marks, drained + live, key=lambda entry: getattr(entry, "arrival", entry)):
        if not isinstance(entry, float):
            outputs += pipeline.accept(entry)
            continue
        if entry < back + drain_s and (entry - back).is_integer():
            pipeline.expect_backlog(entry)
        outputs += pipeline.advance(entry)
    lag_s = START + 150 - positions_in(outputs)[-1].t
    return outputs + pipeline.finish(), pipeline.tally, lag_s


@pytest.mark.parametrize(
    ("away_s", "order", "drain_s", "restarts"),
    [
        (1.2, in_order, 0.1, False),
        (8, in_order, 0.1, True),
        (40, in_order, 30, False),
        (110, in_order, 3, True),
        (110, gateways_first, 1.9, True),
        (60, in_turns, 6, False),
    ],
)
@pytest.mark.slow
def test_nothing_is_late_and_the_tracks_are_as_good_as_live(scene, away_s, order, drain_s, restarts):
    outputs, counts, lag_s = interrupted(scene.messages, away_s, order, drain_s, restarts)
    live = outputs_of(SITE, scene.messages)
    assert counts[tally.LATE] == counts[tally.DUPLICATE] == 0
    assert lag_s <= 2
    assert not [output for output in outputs if isinstance(output, Event) and output.kind == "clock"]
    assert len(positions_in(outputs)) == pytest.approx(len(positions_in(live)), abs=8)
    error, live_error = (measure_errors(positions_in(run), scene.truth).score().mean for run in (outputs, live))
    assert error == pytest.approx(live_error, rel=0.05)


@pytest.mark.parametrize(("wrong_s", "since"), [(100 - START, START), (240, START), (-15, LEFT + 20), (240, LEFT + 20)])
def test_a_wrong_clock_neither_ends_a_backlog_nor_holds_it_for_ever(scene, wrong_s, since):
    def is_wrong(message):
        return message.topic.endswith(GATEWAY) and message.arrival >= since

    messages = [m._replace(payload=shift_payload(m.payload, wrong_s)) if is_wrong(m) else m for m in scene.messages]
    outputs, counts, lag_s = interrupted(messages, 40)
    assert lag_s <= 2
    assert counts[tally.LATE] <= (40 if since > START else 0)
    assert [output.anchor for output in outputs if isinstance(output, Event) and output.kind == "clock"] == [GATEWAY]


def after_an_outage(messages, away_s, returns):
    """Run through a broker's outage, and return the outputs and the tally.

    `returns` gives each gateway's delay in reconnecting. It then sends its spool within one second.
    """
    pipeline, back, sent = Pipeline(SITE, build_radio_model(SITE)), LEFT + away_s, []
    for message in messages:
        returned = back + returns(message.topic.rsplit("/", 1)[1])
        if LEFT <= message.arrival < returned:
            now, scan = returned + (message.arrival - LEFT) / (returned - LEFT), json.loads(message.payload)
            scan |= {"t": now, "waited": now - scan["t"]}
            message = message._replace(payload=json.dumps(scan).encode(), arrival=now)
        sent.append(message)
    outputs = [output for message in sent if message.arrival < LEFT for output in pipeline.accept(message)]
    pipeline.expect_backlog(back)
    for message in sorted((m for m in sent if m.arrival >= LEFT), key=lambda m: m.arrival):
        outputs += pipeline.accept(message)
    return outputs + pipeline.finish(), pipeline.tally


@pytest.fixture(scope="module")
def tags():
    return simulate(SITE, wandering(20, 20, 8), 100)


def test_spools_fill_in_an_outage_though_the_gateways_come_back_one_by_one(tags):
    returns = {anchor.id: 0.2 + 1.6 * i for i, anchor in enumerate(SITE.anchors)} | {SITE.anchors[1].id: 3.0}
    outputs, counts = after_an_outage(tags.messages, 35, returns.get)
    positions, live = positions_in(outputs), positions_in(outputs_of(SITE, tags.messages))
    assert counts[tally.LATE] == 0
    assert not [output for output in outputs if isinstance(output, Event) and output.kind == "clock"]
    assert [p.t for p in positions] == sorted(p.t for p in positions)
    assert len(positions) == pytest.approx(len(live), abs=8)
    error, live_error = (measure_errors(run, tags.truth).score().mean for run in (positions, live))
    assert error == pytest.approx(live_error, rel=0.05)


def test_a_gateway_that_stays_away_holds_the_others_up_for_seconds_only(tags):
    outputs, counts = after_an_outage(tags.messages, 35, lambda name: 20 if name == GATEWAY else 1)
    positions = positions_in(outputs)
    assert counts[tally.LATE] > 0
    assert [p.t for p in positions] == sorted(p.t for p in positions)
    assert set(range(int(LEFT), int(LEFT) + 60)) <= {p.t for p in positions}
