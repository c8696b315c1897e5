"""Measures what `streams.mqtt.framing` saves: the CPU time to publish positions through it, and through paho alone."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from aisleway.messages import Position
from aisleway.net.broker import BrokerAddress, connect, make_client, parse_broker_url
from benchmarks.speed.measuring import Result, Work, costs_us
from benchmarks.speed.stages import scratch
from streams.mqtt.connection import MqttConnection
from streams.mqtt.inbox import Inbox
from streams.mqtt.outbox import Outbox, Publication, publications
from testbed.servers import Mosquitto, wait_until

_IN_FLIGHT = 1000
"""The number of unacknowledged publications that paho may have, which is as many as `MqttConnection` allows."""

Publish = Callable[[Sequence[Publication]], None]
"""A function that publishes at QoS 1, and returns once the broker has acknowledged everything."""


def framing_vs_paho(devices: int = 3000, ticks: int = 20) -> Result:
    """Publish a position for each device, tick after tick, to Mosquitto. The broker's own time is not counted."""
    positions = [Position(1.8e9, f"cart-{n}", "1", 12.34, 56.78, 2.5) for n in range(devices)]
    tick = publications("store", positions)

    def work(publish: Publish) -> Work:
        for _ in range(ticks):
            publish(tick)
            yield len(tick)

    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(stack.enter_context(scratch()) / "mosquitto"))
        address = parse_broker_url(broker.url)
        cost = costs_us({"framing": work(_with_framing(address, stack)), "paho": work(_with_paho(address, stack))})
    return Result(cost["paho"] / cost["framing"], {f"{name}_us": us for name, us in cost.items()})


def _with_framing(address: BrokerAddress, stack: ExitStack) -> Publish:
    outbox = Outbox()
    connection = MqttConnection(address, ["aisleway/store/scan/+"], None, Inbox(), outbox)
    thread = threading.Thread(target=connection.run)
    thread.start()
    for end in (outbox.close, thread.join, connection.close):
        stack.callback(end)
    wait_until(lambda: connection.subscribed, "the subscription")

    def publish(tick: Sequence[Publication]) -> None:
        outbox.put(tick)
        wait_until(lambda: connection.has_sent_all, "the acknowledgements")

    return publish


def _with_paho(address: BrokerAddress, stack: ExitStack) -> Publish:
    client = make_client(address)
    client.max_inflight_messages_set(_IN_FLIGHT)
    connect(client, address)
    for end in (client.loop_stop, client.disconnect):
        stack.callback(end)

    def publish(tick: Sequence[Publication]) -> None:
        sent = [client.publish(topic, payload, qos=1, retain=retain) for topic, payload, retain in tick]
        wait_until(sent[-1].is_published, "the acknowledgements")

    return publish
