"""What a store costs a bridge, a worker and Kafka, beside `serve`: python -m benchmarks.cluster_costs

Run `make services` first. The three take the same simulated load at the same time, and are measured by their /metrics.
"""

import math
import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import click
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console
from rich.table import Table

from aisleway.broker import parse_broker_url
from aisleway.site_files import save_site
from gateways.publisher import publishing
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store

_SETTLE_S = 10
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _launch(stack: ExitStack, log: Path, *arguments: object) -> str:
    """The URL of its /metrics, once it is ready."""
    command = [sys.executable, "-m", "aisleway", *map(str, arguments), "--http-port", "0"]
    process = stack.enter_context(subprocess.Popen(command, stderr=stack.enter_context(log.open("wb"))))
    stack.callback(process.terminate)
    deadline = time.monotonic() + 180
    while not (ready := re.search(r"ready: .*?(http://\S+/)", log.read_text())):
        if process.poll() is not None or time.monotonic() > deadline:
            raise click.ClickException(f"{arguments[0]} did not start:\n{log.read_text()}")
        time.sleep(0.1)
    return f"{ready[1]}metrics"


def _figures(urls: dict[str, str]) -> Counter[str]:
    """By `PROCESS/NAME`, by `PROCESS/NAME/LABEL`, and by `NAME/LABEL` for all processes together."""
    figures: Counter[str] = Counter()
    for process, url in urls.items():
        with _DIRECT.open(url, timeout=30) as response:
            for family in text_string_to_metric_families(response.read().decode()):
                for name, labels, value, *_ in family.samples:
                    keys = [f"{name}/{label}" for label in labels.values()]
                    for key in (f"{process}/{name}", *keys, *(f"{process}/{key}" for key in keys)):
                        figures[key] += value  # type: ignore[assignment]
    return figures


def _measure(mqtt: str, kafka: str, influx: str, stores: int, shoppers: int, seconds: int) -> dict[str, float]:
    name = f"bench-{time.time_ns()}"
    store, ids = wholesale_store(), [f"{name}-{number}" for number in range(stores)]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for site in ids:
            save_site(replace(store, id=site), folder / site)
        sites, cluster = [folder / site for site in ids], ("--kafka", kafka, "--cluster", name)
        options = {
            "bridge": ("--mqtt", mqtt, *cluster),
            "worker": (*cluster, "--influx", f"{influx}/{name}", "--data", folder / "worker"),
            "serve": ("--mqtt", mqtt, "--influx", f"{influx}/{name}-serve", "--data", folder / "serve"),
        }
        urls = {kind: _launch(stack, folder / f"{kind}.log", kind, *sites, *more) for kind, more in options.items()}
        start, idle = math.ceil(time.time()) + 1, _figures(urls)
        walks = shopper_walks(store, shoppers, start) if shoppers else ()
        with publishing(parse_broker_url(mqtt), threading.Event()) as publisher:
            for second in Simulation(store, walks).run(start, _SETTLE_S + seconds + 1):
                time.sleep(max(0.0, second.t - time.time()))
                if second.t == start + _SETTLE_S:
                    before, began = _figures(urls), time.monotonic()
                if second.t == start + _SETTLE_S + seconds:
                    after, took = _figures(urls), time.monotonic() - began
                for message in second.messages:
                    for site in ids:
                        topic = message.topic.replace(f"/{store.id}/", f"/{site}/", 1)
                        publisher.publish_at(message.arrival, topic, message.payload)

    def rate(key: str) -> float:
        return (after[key] - before[key]) / took / stores

    memory, ticks = "worker/process_resident_memory_bytes", rate("bridge/aisleway_latency_seconds_count")
    topics = ("batches", "reports", "guidance", "outputs", "checkpoints-changelog", "bridge-state")
    return {
        "MQTT messages in, a second": rate("bridge/aisleway_mqtt_messages_total"),
        "Positions out, a second": rate("bridge/aisleway_outputs_total"),
        **{f"{kind}: % of a core": 100 * rate(f"{kind}/process_cpu_seconds_total") for kind in urls},
        "worker: MB": (after[memory] - idle[memory]) / stores / 1e6,
        **{f"Kafka, {topic}: kB/s": rate(f"aisleway_kafka_bytes_total/{topic}") / 1e3 for topic in topics},
        "Mean latency at the bridge, s": rate("bridge/aisleway_latency_seconds_sum") / ticks if ticks else math.nan,
    }


@click.command()
@click.option("--mqtt", default="mqtt://127.0.0.1:1883")
@click.option("--kafka", default="127.0.0.1:9092")
@click.option("--influx", default="http://127.0.0.1:8086")
@click.option("--load", "loads", type=(int, int), multiple=True, default=((6, 200), (30, 0)), metavar="STORES SHOPPERS")
@click.option("--seconds", default=60, help="A multiple of the 30 s between checkpoints.")
def main(mqtt: str, kafka: str, influx: str, loads: tuple[tuple[int, int], ...], seconds: int) -> None:
    columns = [_measure(mqtt, kafka, influx, stores, shoppers, seconds) for stores, shoppers in loads]
    table = Table("For one store (simulated)", *(f"{stores} stores of {shoppers}" for stores, shoppers in loads))
    for figure in columns[0]:
        table.add_row(figure, *(f"{column[figure]:,.2f}" for column in columns))
    Console().print(table)


if __name__ == "__main__":
    main()
