"""The `aisleway bridge` command, which connects an MQTT broker to the Kafka cluster."""

from pathlib import Path
from typing import Any

import click

from streams.commands.cluster_options import cluster_options, needing_kafka_extra, process_options
from streams.commands.options import sites_argument
from streams.commands.relay_options import relay_names, relay_options


@click.command()
@sites_argument
@click.option("--mqtt", "url", metavar="URL", required=True, help="The broker, as mqtt://host:1883.")
@cluster_options(http_port=9470)
@click.option(
    "--shards", metavar="N", type=click.IntRange(1), help="How many shards split a new site's devices.  [default: 2]"
)
@click.option("--record", metavar="FILE", type=click.Path(path_type=Path), help="Also write a recording of the input.")
@relay_options
def bridge(
    sites: tuple[Path, ...],
    url: str,
    shards: int | None,
    record: Path | None,
    omlox: bool,
    home_assistant: bool,
    **cluster: Any,
) -> None:
    """Move readings from MQTT into Kafka, and the workers' positions back.

    Several bridges can share the load: give each site to exactly one.
    """
    from gateways.signals import stop_on_signals

    with stop_on_signals() as stop:
        from aisleway.net.broker import parse_broker_url
        from streams.startup.sites import load_sites

        with needing_kafka_extra():
            from streams.cluster.bridge import Bridge, BridgeOptions
            from streams.cluster.process import ClusterProcess

        options = BridgeOptions(parse_broker_url(url), shards, record, relay_names(omlox, home_assistant))
        main = Bridge(load_sites(sites), options).run
        ClusterProcess(process_options(**cluster), stop).run(main)
