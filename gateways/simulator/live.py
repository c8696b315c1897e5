"""Publishes a simulation to an MQTT broker in real time."""

import logging
import math
import threading
import time
from collections.abc import Iterator

from aisleway.net.broker import BrokerAddress
from gateways.publisher import Publisher, publishing
from gateways.simulator.simulation import SimulatedSecond, Simulation

log = logging.getLogger(__name__)

_BEHIND_S = 5.0
"""How far the simulation may fall behind the wall clock before a warning is logged."""


def publish_live(
    simulation: Simulation, address: BrokerAddress, stop: threading.Event, seconds: float | None = None
) -> None:
    """Publish a simulation in real time at QoS 1, from the next whole second.

    It runs until `stop` is set, and at most for `seconds` or, without that, until the walks end. The walks' times are
    wall-clock times, so start them at `time.time()`.
    """
    with publishing(address, stop) as publisher:
        for _ in published_seconds(simulation, publisher, stop, seconds):
            pass


def published_seconds(
    simulation: Simulation, publisher: Publisher, stop: threading.Event, seconds: float | None = None
) -> Iterator[SimulatedSecond]:
    """Publish each simulated second's messages on time, and yield the second once it has passed."""
    warned = False
    for second in simulation.run(math.ceil(time.time()), seconds):
        for message in second.messages:
            if not publisher.publish_at(message.arrival, message.topic, message.payload):
                return
        # Wait for the end of the second, even if it had no messages.
        if stop.wait(max(0.0, second.t + 1 - time.time())):
            return
        if not warned and time.time() > second.t + 1 + _BEHIND_S:
            warned = True
            log.warning("the simulation has fallen behind the clock: this machine or the broker is too busy for it")
        yield second
