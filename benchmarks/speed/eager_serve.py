"""Runs `serve` for one site with a learner that never rests: each run starts as soon as the last has ended."""

import logging
import pkgutil
from functools import partial
from pathlib import Path

import click

from aisleway.console import log_to_console
from aisleway.garbage_collection import raise_gc_thresholds
from aisleway.net.broker import parse_broker_url
from aisleway.site.folder import load_site
from gateways.signals import stop_on_signals
from streams.commands.options import LOOPBACK, http_port_option, site_argument
from streams.learning.schedule import ScheduleSettings
from streams.live.learning.settings import LearningSettings
from streams.live.options import ServeOptions
from streams.live.service import Service

EAGER = ScheduleSettings(first_after_s=0, every_s=0, min_new_s=1, min_new_share=0)


@click.group()
@click.option("--learner", metavar="MODULE:NAME", default="streams.learning.learner:learn_model")
def main(learner: str) -> None:
    """Stand in for `aisleway`, with `serve` as the only command."""
    click.get_current_context().obj = LearningSettings(EAGER, learner=pkgutil.resolve_name(learner))


@main.command()
@site_argument
@click.option("--mqtt", "url", metavar="URL")
@click.option("--data", type=click.Path(path_type=Path), required=True)
@http_port_option
@click.pass_obj
def serve(learning: LearningSettings, site_path: Path, url: str | None, data: Path, http_port: int) -> None:
    """Serve a site as `aisleway serve` does."""
    log_to_console(logging.INFO)
    raise_gc_thresholds()
    broker = parse_broker_url(url) if url else None
    options = ServeOptions(LOOPBACK, http_port, 0, broker=broker, data=data, learning=learning)
    with stop_on_signals() as stop, Service([load_site(site_path)], options) as service:
        ready = f"ready: the page is at {service.page_url} and the broker at {service.broker_address}"
        service.run(stop, partial(click.echo, ready, err=True))


if __name__ == "__main__":
    main()
