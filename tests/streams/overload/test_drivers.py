"""What `serve` does at each overload level. The detector is set to find overload always, so that nothing is timed."""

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


def test_serve_degrades_sheds_announces_it_accounts_for_it_and_recovers():
    detector = OverloadDetector(OverloadSettings(window_s=0, slow_pace=0, busy_share=0))
    pipeline, outbox, metrics = Pipeline(room(), build_radio_model(room())), Outbox(), Metrics()
    runner = Runner({"room": pipeline}, Inbox(), [outbox], None, overload_detector=detector)
    runner.register_metrics(metrics, outbox)

    def metric_values():
        return {(s.name, *s.labels.values()): s.value for family in metrics.collect() for s in family.samples}

    runner.process(list(seconds(range(40))))
    assert metric_values()["aisleway_overload_level",] == TOP_LEVEL
    detector._settings = OverloadSettings(window_s=0, max_lag_s=1e10, calm_load=1e10, calm_s=0, retry_s=0)
    runner.process(list(seconds(range(40, 60))))
    outbox.close()

    shed = metric_values()["aisleway_dropped_total", "overload"]
    assert metric_values()["aisleway_overload_level",] == 0
    assert shed > 25 * PHONES
    assert shed + pipeline.tally[tally.MESSAGE_ACCEPTED] == 60 * PHONES
    announced = [topic.rpartition("/")[2] for topic, _, _ in outbox.waiting if "/event/overload" in topic]
    assert (announced[0], announced[-1], announced.count("overload_over")) == ("overload", "overload_over", 1)
    positions = Counter(json.loads(payload)["t"] - T for topic, payload, _ in outbox.waiting if "/position/" in topic)
    assert 0 < sum(positions[second] for second in range(20, 40)) <= 20 * PHONES / 4
    assert positions[59] == PHONES


def test_a_gateways_status_is_never_shed():
    shedder = LoadShedder()
    assert not shedder.should_shed(Message("aisleway/room/status/sw", b'{"online": false}', T), kept_fraction=0)
    assert shedder.should_shed(Message("aisleway/room/scan/sw", b"{}", T), kept_fraction=0)
    assert shedder.messages == 1
