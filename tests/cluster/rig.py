"""Starts bridges, workers and learners as processes of one cluster, and reads their metrics and Kafka topics."""

import asyncio
import itertools
import json
import re
import threading
from collections import Counter
from concurrent.futures import Future

from aiokafka import AIOKafkaConsumer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from streams.cluster.chunks import ChunkAssembler
from streams.cluster.kafka_address import parse_kafka_address
from streams.cluster.layout import OUTPUTS, TopicLayout, open_layout
from streams.cluster.producer import Producer
from streams.cluster.serialization import deserialize
from testbed.cluster_servers import fetch
from testbed.processes import AISLEWAY, Program, health
from testbed.servers import wait_until


def read_metric(url, name, *labels):
    """Return one metric of /metrics: its total, or its sums by the given labels."""
    totals = Counter()
    for family in text_string_to_metric_families(fetch(f"{url}metrics")):
        for sample in family.samples:
            if sample.name == f"aisleway_{name}":
                key = tuple(sample.labels[label] for label in labels)
                totals[key[0] if len(key) == 1 else key] += sample.value
    return totals if labels else totals[()]


def in_background(work):
    future = Future()

    def run():
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def produce(kafka, cluster, partitions, records):
    """Send records to Kafka, as a bridge would."""

    async def send():
        address = parse_kafka_address(kafka.url)
        producer = Producer(address, await open_layout(address, cluster, partitions))
        await producer.start()
        running = asyncio.create_task(producer.run())
        producer.send(records)
        await producer.flush()
        running.cancel()
        await producer.stop()

    asyncio.run(send())


def published(kafka, cluster, partitions):
    """Return the topics and payloads that the workers have left in Kafka for a bridge to publish."""

    async def read():
        wanted = [
            TopicPartition(TopicLayout(cluster, partitions).topic(OUTPUTS), number) for number in range(partitions)
        ]
        async with AIOKafkaConsumer(**parse_kafka_address(kafka.url).client_settings()) as consumer:
            consumer.assign(wanted)
            await consumer.seek_to_beginning()
            ends = await consumer.end_offsets(wanted)
            return [(await consumer.getone()).value for _ in range(sum(ends.values()))]

    records = (deserialize(ChunkAssembler().join(value)).record for value in asyncio.run(read()))
    return [(each[0], json.loads(each[1])) for record in records for each in record.publications]


class Member(Program):
    """A running bridge, worker or learner."""

    @property
    def url(self):
        return self.wait_for(r"ready: .*(http://\S+)\n")[1]

    @property
    def partitions(self):
        assert self.process.poll() is None, self.output
        lists = re.findall(r"^partitions: (.*)$", self.output, re.MULTILINE)
        return set(re.findall(r"\d+", lists[-1])) if lists else set()

    def metric(self, name, *labels):
        return read_metric(self.url, name, *labels)


class Rig:
    """The processes of one cluster name. Leaving the context kills them and prints their logs."""

    def __init__(self, folder, name, sites, kafka_url, partitions=4, environment=None):
        self.folder, self.name, self.partitions = folder, name, partitions
        self._sites = sites
        self._common = ("--kafka", kafka_url, "--cluster", name, "--partitions", partitions, "--http-port", 0)
        self._environment = environment
        self._members, self._numbers = [], itertools.count()

    def bridge(self, mosquitto, *options, sites=None):
        return self._launch(AISLEWAY, "bridge", *(sites or self._sites), "--mqtt", mosquitto.url, *options)

    def worker(self, influx=None, *options, program=AISLEWAY):
        history = ("--influx", f"{influx.url}/{self.name}", "--data", self.folder / "data") if influx else ()
        return self._launch(program, "worker", *self._sites, *history, *options)

    def learner(self, *options, program=AISLEWAY):
        return self._launch(program, "learner", *self._sites, *options)

    def wait_until_shared(self, *workers):
        """Wait until every worker is ready and has some partitions, and each partition has exactly one owner."""

        def is_shared():
            owned = [worker.partitions for worker in workers]
            whole = all(owned) and sum(map(len, owned)) == len(set().union(*owned)) == self.partitions
            return whole and all(health(worker.url) == (200, "ready") for worker in workers)

        wait_until(is_shared, "the partitions to be shared out", 240)

    def _launch(self, program, command, *options):
        log = self.folder / f"{self.name}-{next(self._numbers)}-{command}.log"
        self._members.append(Member([*program, command, *self._common, *options], log, self._environment))
        return self._members[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in self._members:
            member.kill()
            print(member.output[-3000:])
