"""What the drivers do at each level. The governor is made to find overload everywhere, so that nothing is timed."""

import json
from collections import Counter

from aisleway.messages import Message
from localizers.radio_model import build_radio_model
from streams.live.runner import Runner
from streams.monitoring.metrics import Metrics
from streams.mqtt.inbox import Inbox, Watermark
from streams.mqtt.outbox import Outbox
from streams.overload.detection import TOP_LEVEL, OverloadDetector, OverloadSettings
from streams.overload.shedding import LoadShedder
from streams.pipeline import Pipeline
from streams.stages import tally
from tests.streams.live.room import room, scan

T = 1_000_000_000
PHONES = 40


def seconds(span):
    for second in span:
        payload = json.dumps(scan(T + second)).encode()
        yield from (Message(f"aisleway/room/scan/phone-{n}", payload, T + second) for n in range(PHONES))
        yield Watermark(T + second + 0.9)


def test_serve_eases_sheds_says_so_accounts_for_it_and_recovers():
    governor = OverloadDetector(OverloadSettings(window_s=0, slow_pace=0, busy_share=0))
    pipeline, outbox, metrics = Pipeline(room(), build_radio_model(room())), Outbox(), Metrics()
    runner = Runner({"room": pipeline}, Inbox(), [outbox], None, overload_detector=governor)
    runner.register_metrics(metrics, outbox)

    def figures():
        return {(s.name, *s.labels.values()): s.value for family in metrics.collect() for s in family.samples}

    runner.process(list(seconds(range(40))))
    assert figures()["aisleway_overload_level",] == TOP_LEVEL
    governor._settings = OverloadSettings(window_s=0, behind_s=1e10, calm_load=1e10, calm_s=0, retry_s=0)
    runner.process(list(seconds(range(40, 60))))
    outbox.close()

    shed = figures()["aisleway_dropped_total", "overload"]
    assert figures()["aisleway_overload_level",] == 0
    assert shed > 25 * PHONES
    assert shed + pipeline.tally[tally.MESSAGE_ACCEPTED] == 60 * PHONES
    said = [topic.rpartition("/")[2] for topic, _, _ in outbox.waiting if "/event/overload" in topic]
    assert (said[0], said[-1], said.count("overload_over")) == ("overload", "overload_over", 1)
    positions = Counter(json.loads(payload)["t"] - T for topic, payload, _ in outbox.waiting if "/position/" in topic)
    assert 0 < sum(positions[second] for second in range(20, 40)) <= 20 * PHONES / 4
    assert positions[59] == PHONES


def test_a_gateways_status_is_never_shed():
    shedder = LoadShedder()
    assert not shedder.sheds(Message("aisleway/room/status/sw", b'{"online": false}', T), kept_share=0)
    assert shedder.sheds(Message("aisleway/room/scan/sw", b"{}", T), kept_share=0)
    assert shedder.messages == 1
