"""The `aisleway learner` command, which learns a chain's radio maps from the walks in Kafka."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from streams.commands.cluster_options import cluster_options, needing_kafka_extra, process_options
from streams.commands.options import model_option, sites_argument


@click.command()
@sites_argument
@cluster_options(http_port=9472)
@model_option
@click.option("--once", is_flag=True, help="Learn once from the last day's walks, and exit.")
@click.option("--back", is_flag=True, help="Take one site's learned model out of force, and exit.")
def learner(sites: tuple[Path, ...], model_path: Path | None, once: bool, back: bool, **cluster: Any) -> None:
    """Learn radio maps from the walks in Kafka, and hand each better one to the workers.

    Several learners can share the load: give each site to exactly one.
    """
    if back and (once or len(sites) > 1):
        raise click.UsageError("--back takes a single site, and no --once")
    from gateways.signals import stop_on_signals

    with stop_on_signals() as stop:
        from streams.learning.learner import learn_model
        from streams.startup.sites import load_sites

        with needing_kafka_extra():
            from streams.cluster.learner import ChainLearner, LearnerOptions, go_back
            from streams.cluster.process import ClusterProcess

        loaded, options = load_sites(sites, model_path), LearnerOptions(learn_model, model_path, once)
        main = partial(go_back, loaded[0]) if back else ChainLearner(loaded, options).run
        ClusterProcess(process_options(**cluster), stop).run(main)
