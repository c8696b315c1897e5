"""All the parts of a worker, started and stopped in order."""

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
from streams.cluster.partition import WorkerSetup
from streams.cluster.process import ClusterProcess
from streams.sinks.influx import InfluxSink
from streams.sinks.influx_address import InfluxAddress
from streams.startup.sites import keep_days
from streams.startup.warm_up import warm_up

_FAREWELL_S = 10.0


@dataclass(frozen=True)
class WorkerOptions:
    model: Path | None
    method: str
    influx: InfluxAddress | None
    data: Path | None
    checkpoint_every_s: float


def prepare(sites: Sequence[Site], options: WorkerOptions) -> None:
    """Any site may come to this worker, and one that the method cannot serve would then end each worker in turn."""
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
    by_id = {site.id: site for site in sites}

    @cache
    def model_of(site: str) -> RadioModel:
        """Kept only for sites that come to this worker, which in a chain is a small part of them."""
        return load_radio_model(by_id[site], options.model)

    # Before joining the group, since a worker that compiles would hold up its partitions.
    await asyncio.to_thread(prepare, sites, options)
    gc.collect()
    gc.freeze()

    with ExitStack() as stack:
        sink = InfluxSink(options.influx, options.data, keep_days(sites)) if options.influx else None
        if sink:
            process.watch_thread(stack.enter_context(sink.running()))
            sink.register_metrics(process.metrics)
        layout, sender = await process.connect()
        agents = FaustAgents(process.kafka, layout, WorkerSetup(by_id, model_of, options.method), sender, sink)
        agents.register_metrics(process.metrics)
        process.start(agents.app.start())
        tasks = [process.start(agents.watch()), process.start(agents.keep_checkpoints(options.checkpoint_every_s))]
        await process.serve(
            lambda: "no_kafka" if not sender.is_connected else "ready" if agents.is_recovered else "rebalancing"
        )
        for task in tasks:
            task.cancel()
        await asyncio.wait([asyncio.create_task(agents.stop())], timeout=_FAREWELL_S)
