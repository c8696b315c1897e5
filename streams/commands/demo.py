"""The `aisleway demo` command, which serves a simulated store with simulated shoppers."""

import heapq
import shutil
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from streams.commands.options import LOOPBACK, http_port_option, mqtt_port_option

_FIRST_LEARNING_S, _LEARN_EVERY_S = 120, 300
"""The waits for the learner's runs. They are far shorter than in `serve`, so that one sees the store improve."""
_RECORDED_DEVICES = 150
"""The number of devices whose walks are sampled at once. It exceeds that of `serve`, to fill the sample sooner."""


@click.command()
@click.option("--shoppers", metavar="N", type=click.IntRange(1, 5000), default=100, help="Shoppers present at once.")
@mqtt_port_option
@http_port_option
def demo(shoppers: int, mqtt_port: int, http_port: int) -> None:
    """Track the shoppers of a simulated store, live, and learn its radio map from their walks.

    Ports that are in use are swapped for free ones. Nothing is kept afterwards.
    """
    from gateways.signals import stop_on_signals

    with stop_on_signals() as stop, TemporaryDirectory(prefix="aisleway-demo-") as data:
        from aisleway.topics import topic
        from gateways.simulator.live import publish_live
        from gateways.simulator.settings import SimulationSettings
        from gateways.simulator.shoppers import shopper_walks
        from gateways.simulator.simulation import Simulation
        from gateways.simulator.staff_and_trolleys import staff_walks, trolley_walks
        from gateways.simulator.store import wholesale_store
        from streams.learning.sampling import SampleLimits
        from streams.learning.schedule import ScheduleSettings
        from streams.live.learning.settings import LearningSettings
        from streams.live.options import ServeOptions
        from streams.live.service import Service
        from streams.startup.demo_history import fill_history

        site = wholesale_store()
        # The tills' queue limit is set low enough to raise an alert now and then.
        limit = max(2, round(shoppers / 33))
        rules = (replace(rule, limit=limit) if rule.role == "till" else rule for rule in site.zone_rules)
        site = replace(site, zone_rules=tuple(rules))

        def open_store() -> None:
            broker = service.connection.address
            now = time.time()
            crowds = (shopper_walks(site, shoppers, now), trolley_walks(site, 14, now), staff_walks(site, 6, now))
            walks = heapq.merge(*crowds, key=lambda walk: walk.start)
            service.add_thread("earlier hours", partial(fill_history, service.history, site, shoppers, now))
            simulation = Simulation(site, walks, SimulationSettings(anchor_links=True))
            service.add_thread("simulator", lambda closing: publish_live(simulation, broker, closing))
            positions = f"{topic(site.id, 'position')}/#"
            click.echo(
                f"A simulated store is open, with {shoppers} shoppers, and trolleys and staff.\n\n"
                f"  Staff page: {service.page_url}\n"
                f"  Positions:  mosquitto_sub -h {broker.host} -p {broker.port} -t '{positions}'\n\n"
                "It has no survey. Within a few minutes, the page shows what it has learned from the shoppers' walks.\n"
                "Press Ctrl-C to stop."
            )

        learning = LearningSettings(
            ScheduleSettings(first_after_s=_FIRST_LEARNING_S, every_s=_LEARN_EVERY_S),
            SampleLimits(max_devices=_RECORDED_DEVICES),
            status_every_s=5,
        )
        options = ServeOptions(LOOPBACK, http_port, mqtt_port, or_any_ports=True, data=Path(data), learning=learning)
        with Service([site], options) as service:
            service.run(stop, open_store)
            if service.health() == "starting":
                # A service that is stopped while it compiles ends the process at once, which would leave the folder.
                shutil.rmtree(data, ignore_errors=True)
