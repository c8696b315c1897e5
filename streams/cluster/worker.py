"""Starts and stops the components of a worker, which runs the track and site stages of its Kafka partitions."""

import asyncio
import gc
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aisleway.errors import InputError
from aisleway.site.records import Site
from localizers.methods import make_localizer
from localizers.radio_model import RadioModel, load_radio_model
from streams.cluster.agents import FaustAgents
from streams.cluster.model_loader import ModelLoader
from streams.cluster.model_topics import read_own_model
from streams.cluster.partition import WorkerSetup
from streams.cluster.process import ClusterProcess
from streams.learning.basis import basis_digest
from streams.sinks.influx import InfluxSink
from streams.sinks.influx_address import InfluxAddress
from streams.startup.sites import keep_days
from streams.startup.warm_up import warm_up

_STOP_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class WorkerOptions:
    """The settings of `aisleway worker`."""

    model: Path | None
    method: str
    influx: InfluxAddress | None
    data: Path | None
    """The folder that holds the spool of points for InfluxDB."""
    checkpoint_every_s: float


def prepare(sites: Sequence[Site], options: WorkerOptions) -> None:
    """Check that the method can serve every site, and compile the kernels.

    Any site may be assigned to this worker, and one that cannot be served would end each worker in turn.
    """
    is_warm = False
    for site in sites:
        try:
            model = load_radio_model(site, options.model)
            make_localizer(options.method, site, model)
        except InputError as error:
            raise InputError(f"{site.id}: {error}") from None
        if model.source_index and not is_warm:
            warm_up(site, model, options.method)
            is_warm = True


async def run_worker(sites: Sequence[Site], options: WorkerOptions, process: ClusterProcess) -> None:
    """Join the consumer group, and process partitions until the process is asked to stop."""
    by_id = {site.id: site for site in sites}

    @cache
    def model_of(site: str) -> RadioModel:
        """Load a site's model on first use, since a worker is assigned only a few of a chain's sites."""
        return load_radio_model(by_id[site], options.model)

    # Compile before joining the group, since a worker that compiles would hold up its partitions.
    await asyncio.to_thread(prepare, sites, options)
    bases = {site.id: basis_digest(site, read_own_model(options.model or site.model)) for site in sites}
    gc.collect()
    gc.freeze()

    with ExitStack() as stack:
        sink = InfluxSink(options.influx, options.data, keep_days(sites)) if options.influx else None
        if sink:
            process.watch_thread(stack.enter_context(sink.running()))
            sink.register_metrics(process.metrics)
        layout, producer = await process.connect()
        setup = WorkerSetup(by_id, model_of, options.method)
        loader = ModelLoader(process.kafka, layout, setup, bases)
        agents = FaustAgents(process.kafka, layout, setup._replace(load_model=loader.load), producer, sink)
        agents.register_metrics(process.metrics)
        process.start(agents.app.start())
        tasks = [process.start(agents.watch()), process.start(agents.keep_checkpoints(options.checkpoint_every_s))]
        tasks += [process.start(agents.keep_resuming()), process.start(loader.run(agents.on_model_loaded))]
        await process.serve(
            lambda: "no_kafka" if not producer.is_connected else "ready" if agents.is_recovered else "rebalancing"
        )
        for task in tasks:
            task.cancel()
        await asyncio.wait([asyncio.create_task(agents.stop())], timeout=_STOP_TIMEOUT_S)
