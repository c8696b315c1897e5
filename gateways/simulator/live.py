"""A simulation, published as it happens."""

import logging
import math
import threading
import time
from collections.abc import Callable

from aisleway.broker import BrokerAddress
from gateways.publisher import publishing
from gateways.simulator.simulation import Second, Simulation

log = logging.getLogger(__name__)

_BEHIND_S = 5.0


def publish_live(
    simulation: Simulation,
    address: BrokerAddress,
    stop: threading.Event,
    seconds: float | None = None,
    on_second: Callable[[Second], None] | None = None,
) -> None:
    """Publish in real time at QoS 1, from the next whole second until `stop`, the time is up or the walks end.

    The walks' times are those of the wall clock, so start them at `time.time()`.
    """
    warned = False
    with publishing(address, stop) as publisher:
        for second in simulation.run(math.ceil(time.time()), seconds):
            for message in second.messages:
                if not publisher.publish_at(message.arrival, message.topic, message.payload):
                    return
            if on_second:
                on_second(second)
            # The next second is worked out while this one runs out.
            if stop.wait(max(0.0, second.t + 0.5 - time.time())):
                return
            if not warned and time.time() > second.t + _BEHIND_S:
                warned = True
                log.warning("the simulation has fallen behind the clock: this machine or the broker is too busy for it")
