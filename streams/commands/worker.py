"""The `aisleway worker` command, which runs the track and site stages on Kafka partitions."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from streams.commands.cluster_options import cluster_options, needing_kafka_extra, process_options
from streams.commands.options import influx_option, method_option, model_option, sites_argument


@click.command()
@sites_argument
@cluster_options(http_port=9471)
@model_option
@method_option
@influx_option
@click.option("--data", metavar="DIR", type=click.Path(path_type=Path), help="Where points wait for InfluxDB.")
@click.option(
    "--checkpoint-every",
    metavar="SECONDS",
    type=click.FloatRange(1),
    default=30.0,
    help="How often each partition's state is saved.",
)
def worker(
    sites: tuple[Path, ...],
    model_path: Path | None,
    method: str,
    influx: str | None,
    data: Path | None,
    checkpoint_every: float,
    **cluster: Any,
) -> None:
    """Track devices from Kafka, as one Faust worker. Start as many as needed, each with every site."""
    from gateways.signals import stop_on_signals

    with stop_on_signals() as stop:
        from streams.sinks.influx_address import parse_influx_url
        from streams.startup.sites import load_sites

        with needing_kafka_extra():
            from streams.cluster.process import ClusterProcess
            from streams.cluster.worker import WorkerOptions, run_worker

        address = None if influx is None else parse_influx_url(influx)
        options = WorkerOptions(model_path, method, address, data, checkpoint_every)
        ClusterProcess(process_options(**cluster), stop).run(
            partial(run_worker, load_sites(sites, model_path), options)
        )
