"""Measures what a store costs a bridge, a worker and Kafka, compared with `serve`, and what a second worker adds."""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from aisleway.site.folder import save_site
from aisleway.site.records import Site
from benchmarks.speed.loads import START, make_load
from benchmarks.speed.measuring import Result
from benchmarks.speed.programs import CPU_S, READINGS, LoadPlayer, running
from benchmarks.speed.stages import scratch
from streams.cluster.kafka_address import parse_kafka_address
from streams.cluster.layout import open_layout
from streams.cluster.producer import Producer
from streams.cluster.serialization import ProducerRecord, serialize
from streams.stages.ingest.stage import IngestStage
from testbed.cluster_servers import InfluxDB, Kafka
from testbed.servers import Mosquitto, wait_until

_SETTLING_S = 8
_TOPICS = ("batches", "reports", "guidance", "outputs", "checkpoints-changelog", "bridge-state")
_SHARDS = 2


def _save_stores(store: Site, stores: int, folder: Path) -> list[Path]:
    paths = [folder / f"store-{number}" for number in range(stores)]
    for path in paths:
        save_site(replace(store, id=path.name), path)
    return paths


def store_costs(stores: int, shoppers: int, seconds: int) -> dict[str, float]:
    """Return the CPU, memory and Kafka traffic per store of a bridge, a worker and `serve`.

    The three processes take the same load at the same time, and both the worker and `serve` write to InfluxDB.
    """
    load = make_load(shoppers, _SETTLING_S + seconds + 1)
    with scratch() as folder, ExitStack() as stack:
        mqtt, kafka, influx = (
            stack.enter_context(server(folder / server.__name__)).url for server in (Mosquitto, Kafka, InfluxDB)
        )
        sites = _save_stores(load.site, stores, folder)
        options = {
            "bridge": ("--mqtt", mqtt, "--kafka", kafka),
            "worker": ("--kafka", kafka, "--influx", f"{influx}/worker", "--data", folder / "worker"),
            "serve": ("--mqtt", mqtt, "--influx", f"{influx}/serve", "--data", folder / "serve"),
        }
        programs = {
            kind: stack.enter_context(running(folder / f"{kind}.log", kind, *sites, *more))
            for kind, more in options.items()
        }
        idle = programs["worker"].metrics()
        with LoadPlayer(load, mqtt, [site.name for site in sites]) as playing:
            playing.wait_until(_SETTLING_S + 0.5)
            before = {kind: program.metrics() for kind, program in programs.items()}
            playing.wait_until(_SETTLING_S + 0.5 + seconds)
            after = {kind: program.metrics() for kind, program in programs.items()}

    def rate(kind: str, key: str) -> float:
        return (after[kind][key] - before[kind][key]) / seconds / stores

    def kafka_kb_s(topic: str) -> float:
        return sum(rate(kind, f"aisleway_kafka_bytes_total/{topic}") for kind in programs) / 1e3

    memory, ticks = "process_resident_memory_bytes", rate("bridge", "aisleway_latency_seconds_count")
    return {
        "stores": stores,
        "shoppers": shoppers,
        **{f"{kind}_core_percent": 100 * rate(kind, CPU_S) for kind in programs},
        **{f"{kind}_readings_per_s": rate(kind, READINGS) for kind in ("worker", "serve")},
        "worker_mb": (after["worker"][memory] - idle[memory]) / stores / 1e6,
        **{f"kafka_{topic}_kb_s": kafka_kb_s(topic) for topic in _TOPICS},
        "bridge_latency_s": rate("bridge", "aisleway_latency_seconds_sum") / ticks if ticks else math.nan,
    }


def worker_vs_embedded(stores: int = 4, shoppers: int = 200, seconds: int = 60) -> Result:
    """Measure a worker's readings per CPU-second, relative to those of `serve`.

    The default duration is a multiple of both their checkpoint intervals.
    """
    costs = store_costs(stores, shoppers, seconds)
    same_work = costs["worker_readings_per_s"] / costs["serve_readings_per_s"]
    serve, worker, bridge = (costs[f"{kind}_core_percent"] for kind in ("serve", "worker", "bridge"))
    return Result(same_work * serve / worker, {"with_the_bridge": same_work * serve / (worker + bridge)} | costs)


def closed_store_percent(stores: int = 30, seconds: int = 60) -> Result:
    """Measure the percentage of a core that a store with no shoppers costs a bridge and a worker together."""
    costs = store_costs(stores, 0, seconds)
    return Result(costs["worker_core_percent"] + costs["bridge_core_percent"], costs)


def two_workers_vs_one(stores: int = 4, shoppers: int = 500, seconds: int = 60) -> Result:
    """Measure how much faster two workers are than one, in wall time, at draining a backlog put into Kafka at once."""
    load = make_load(shoppers, seconds)
    ingest = IngestStage(load.site, _SHARDS)
    batches = [batch for message in load.messages for batch in ingest.accept(message)]
    batches += ingest.advance(START + seconds + 1)
    with scratch() as folder, Kafka(folder / "kafka") as kafka:
        sites = _save_stores(load.site, stores, folder)
        records = [serialize(site.name, _SHARDS, batch) for batch in batches for site in sites]
        # Two go first, so that a Kafka that has warmed up does not flatter them.
        two, one = (_drain_s(kafka.url, sites, workers, records, stores * load.readings) for workers in (2, 1))
    work = stores * shoppers * seconds
    return Result(one / two, {"one_device_s_per_s": work / one, "two_device_s_per_s": work / two})


def _drain_s(kafka: str, sites: Sequence[Path], workers: int, records: list[ProducerRecord], readings: int) -> float:
    cluster = f"of-{workers}"
    options = ("--kafka", kafka, "--cluster", cluster, "--partitions", _SHARDS)
    with ExitStack() as stack:
        logs = [sites[0].with_name(f"{cluster}-{number}.log") for number in range(workers)]
        programs = [stack.enter_context(running(log, "worker", *sites, *options)) for log in logs]
        share = _SHARDS // workers
        wait_until(lambda: all(p.metrics()["aisleway_partitions"] == share for p in programs), "the partitions")
        began = time.monotonic()
        asyncio.run(_produce(kafka, cluster, records))

        def is_done() -> bool:
            time.sleep(0.1)
            return sum(program.metrics()[READINGS] for program in programs) >= readings

        wait_until(is_done, "the backlog to drain")
        return time.monotonic() - began


async def _produce(kafka: str, cluster: str, records: list[ProducerRecord]) -> None:
    address = parse_kafka_address(kafka)
    producer = Producer(address, await open_layout(address, cluster, None))
    await producer.start()
    sending = asyncio.create_task(producer.run())
    producer.send(records)
    await producer.flush()
    sending.cancel()
    await producer.stop()
