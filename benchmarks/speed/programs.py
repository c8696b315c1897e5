"""Starts Aisleway's commands as processes, publishes a load to them, and reads their /metrics."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from prometheus_client.parser import text_string_to_metric_families

from aisleway.net.broker import parse_broker_url
from benchmarks.speed.loads import Load, shift_load
from gateways.publisher import publishing
from testbed.cluster_servers import fetch
from testbed.processes import AISLEWAY, Program

CPU_S = "process_cpu_seconds_total"
READINGS = "aisleway_inputs_total/reading"


class RunningProgram(NamedTuple):
    """A running Aisleway process, with the URL of its HTTP server."""

    pid: int
    url: str

    def metrics(self) -> defaultdict[str, float]:
        """Fetch the process's metrics, summed under the keys `NAME` and `NAME/LABEL_VALUE`."""
        metrics: defaultdict[str, float] = defaultdict(float)
        for family in text_string_to_metric_families(fetch(f"{self.url}metrics")):
            for name, labels, value, *_ in family.samples:
                for key in (name, *(f"{name}/{label}" for label in labels.values())):
                    metrics[key] += value
        return metrics


@contextmanager
def running(
    log: Path, *arguments: object, environment: Mapping[str, str] | None = None, program: Sequence[str] = AISLEWAY
) -> Iterator[RunningProgram]:
    """Start an Aisleway command, yield it once it says that it is ready, and kill it afterwards."""
    started = Program([*program, *arguments, "--http-port", 0], log, environment)
    try:
        yield RunningProgram(started.process.pid, started.wait_for(r"ready: .*?(http://\S+/)")[1])
    finally:
        started.kill()


class LoadPlayer:
    """Publishes a load at its own pace and at QoS 1, to each of `sites`, from the next whole second on."""

    def __init__(self, load: Load, broker_url: str, sites: Sequence[str] = ()) -> None:
        self.start = math.ceil(time.time() + 0.2)
        self.published: list[float] = []
        """The time at which each of the load's messages was published."""
        self._load, self._url, self._sites = load, broker_url, sites or [load.site.id]
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._publish)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def wait_until(self, second: float) -> None:
        """Sleep until this many seconds after the load's start."""
        time.sleep(max(0.0, self.start + second - time.time()))

    def _publish(self) -> None:
        with publishing(parse_broker_url(self._url), self._stop) as publisher:
            for topic, payload, due, _ in shift_load(self._load, self.start):
                for site in self._sites:
                    if not publisher.publish_at(due, topic.replace(f"/{self._load.site.id}/", f"/{site}/", 1), payload):
                        return
                self.published.append(time.time())
