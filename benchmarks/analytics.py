"""Measures the analytics' errors against the simulator's truth, and their cost: python -m benchmarks.analytics"""

import heapq
import itertools
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np
import shapely

from aisleway.analytics_messages import Occupancy
from aisleway.messages import Event, Message, Output, Position
from aisleway.site.plan import Plan
from aisleway.site.records import Site
from benchmarks import scenes
from benchmarks.true_visits import TrueZone, true_zones
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store
from localizers.radio_model import build_radio_model
from streams.analytics.stage import Analytics
from streams.pipeline import Pipeline
from streams.stages.track.roster import GONE_AFTER_S

START = int(scenes.START)
_WARM_UP_S = 20
"""The time at the start in which counts are not judged.

The store is full from its first second, which no tracker can know yet.
"""


class ZoneErrors(NamedTuple):
    """The analytics' errors in one zone."""

    true_visits: int
    visits: float
    """The relative error of the number of visits."""
    dwell: float
    """The relative error of the mean dwell time."""
    people: float
    """The mean absolute error of the zone's count, in people."""


def shoppers(site: Site, count: int, seconds: int, seed: int) -> list[Walk]:
    """Return the walks that begin within `seconds`, in a store that holds about `count` shoppers at a time."""
    return list(itertools.takewhile(lambda w: w.start < START + seconds, shopper_walks(site, count, START, seed)))


def tracked(site: Site, walks: Iterable[Walk], seconds: int, seed: int, more: Iterable[Message] = ()) -> list[Output]:
    """Return the pipeline's outputs for these walks and any `more` messages. The gateways hear each other too."""
    pipeline = Pipeline(site, build_radio_model(site))
    run = Simulation(site, walks, SimulationSettings(anchor_links=True), seed).run(START, seconds)
    messages = heapq.merge((message for second in run for message in second.messages), more, key=lambda m: m.arrival)
    return [output for message in messages for output in pipeline.accept(message)] + pipeline.finish()


def perfectly_tracked(walks: Iterable[Walk], seconds: int) -> list[Output]:
    """Return the positions and `gone` events that a tracker with no error would give for these walks."""
    outputs: list[Output] = []
    for walk in walks:
        times = np.arange(math.ceil(walk.start), min(walk.end, START + seconds), dtype=np.float64)
        places = zip(times.tolist(), *(column.tolist() for column in walk.at(times)), strict=True)
        outputs += [Position(t, walk.device, walk.floors[0], x, y, 0.1) for t, x, y in places]
        outputs += [Event("", t + GONE_AFTER_S, "gone", walk.device) for t in times[-1:].tolist()]
    return outputs


def analysed(site: Site, outputs: Iterable[Output]) -> tuple[list[Output], float]:
    """Run only the analytics on these positions. Return their outputs, and their CPU time per position in µs."""
    positions: defaultdict[int, list[Position]] = defaultdict(list)
    gone: defaultdict[int, dict[str, int]] = defaultdict(dict)
    for output in outputs:
        if isinstance(output, Position):
            positions[int(output.t)].append(output)
        elif isinstance(output, Event) and output.kind == "gone" and output.device:
            gone[int(output.t)][output.device] = int(output.t) - GONE_AFTER_S
    analytics, began = Analytics(site), time.process_time()
    ticks = range(min(positions), max(positions) + 91)
    made = [output for tick in ticks for output in analytics.step(tick, positions[tick], gone[tick])]
    return made, (time.process_time() - began) * 1e6 / sum(map(len, positions.values()))


def errors(outputs: Sequence[Output], truth: Mapping[str, TrueZone], seconds: int) -> dict[str, ZoneErrors]:
    """Return the errors in each zone that has true visits.

    A door has few, since passing it is too quick for a visit.
    """
    exits = [output for output in outputs if isinstance(output, Event) and output.kind == "exit"]
    counts = [o for o in outputs if isinstance(o, Occupancy) and START + _WARM_UP_S < o.t < START + seconds]
    found = {}
    for name, (visits, inside) in sorted(truth.items()):
        if visits:
            dwells = [event.value or 0.0 for event in exits if event.zone == name]
            found[name] = ZoneErrors(
                len(visits),
                len(dwells) / len(visits) - 1,
                float(np.mean(dwells or [0.0]) / np.mean([end - start for start, end in visits]) - 1),
                float(np.mean([abs(count.zones[name].shoppers - inside[int(count.t) - START]) for count in counts])),
            )
    return found


def off_the_walkway(site: Site) -> Site:
    """Return the store with the cross aisles between its rows of departments cut out of every zone."""
    plan = site.floors[0].plan
    lines = [line for line in plan.geometries("aisle") if line.bounds[1] == line.bounds[3]]
    inner = sorted(line.bounds[1] for line in lines)[2:-1]
    walkways = shapely.union_all([shapely.box(-1, y - 2, 1e4, y + 2) for y in inner])
    features = [f._replace(geometry=f.geometry - walkways) if f.kind == "zone" else f for f in plan.features]
    return replace(site, floors=(replace(site.floors[0], plan=Plan(tuple(features))),))


def on_borders(site: Site, count: int, seed: int, seconds: int = 600) -> list[Walk]:
    """Return the walks of devices that stand still at random walkable places where two zones meet."""
    plan, random = site.floors[0].plan, np.random.default_rng(seed)
    pairs = itertools.combinations(plan.zones.values(), 2)
    borders = shapely.union_all([one.intersection(other) for one, other in pairs]) & plan.free_space.buffer(-0.4)
    lines = shapely.multilinestrings([part for part in shapely.get_parts(borders) if part.length])
    places = shapely.get_coordinates(shapely.line_interpolate_point(lines, random.uniform(0, lines.length, count)))
    times = (START + 60, START + 60 + seconds)
    return [Walk.from_rows(f"standing-{i}", [(t, x, y, "1") for t in times]) for i, (x, y) in enumerate(places)]


def _shelf_errors_m(site: Site, walks: Iterable[Walk], outputs: Iterable[Output]) -> list[float]:
    """Return the distance from the shopper's true place at each `shelf` event to the shelf that it names."""
    by_device, shelves = {walk.device: walk for walk in walks}, site.floors[0].plan.named("obstacle")
    return [
        shelves[event.shelf.partition(",")[0]].distance(shapely.Point(by_device[event.device].at(np.array([event.t]))))
        for event in outputs
        if isinstance(event, Event) and event.shelf and event.device
    ]


@click.command()
@click.option("--shoppers", "count", default=200)
@click.option("--minutes", default=60)
@click.option("--seed", default=1)
def main(count: int, minutes: int, seed: int) -> None:
    logging.disable()
    site, seconds = wholesale_store(), minutes * 60
    walks, redrawn = shoppers(site, count, seconds, seed), off_the_walkway(site)
    outputs, truth = tracked(site, walks, seconds, seed), true_zones(site, walks, START, START + seconds)
    runs = {
        "tracked": errors(outputs, truth, seconds),
        "true positions": errors(analysed(site, perfectly_tracked(walks, seconds))[0], truth, seconds),
        "tracked, zones off the walkway": errors(
            analysed(redrawn, outputs)[0], true_zones(redrawn, walks, START, START + seconds), seconds
        ),
    }
    for title, found in runs.items():
        click.echo(f"\n{title} (simulated): true visits, then the errors of visits, mean dwell and count")
        for name, zone in found.items():
            click.echo(f"  {name:14}{zone.true_visits:6}{zone.visits:+8.0%}{zone.dwell:+8.0%}{zone.people:7.2f}")
    placed = Counter(output.zone for output in outputs if isinstance(output, Position))
    click.echo("\nthe tracker alone: its positions in each zone, against the true seconds there")
    click.echo(", ".join(f"{name} {placed[name] / zone.inside.sum() - 1:+.0%}" for name, zone in sorted(truth.items())))
    seen = {output.device for output in outputs if isinstance(output, Position)}
    click.echo(f"\nvisitors: {len(seen)} of {len(walks)}")
    beside = np.array(_shelf_errors_m(site, walks, outputs))
    click.echo(f"shelf events: {len(beside)}; truly in an aisle beside that shelf: {np.mean(beside < 3.2):.0%}")
    click.echo(f"analytics alone: {analysed(site, outputs)[1]:.1f} µs a position")
    standing = on_borders(site, 100, seed)
    made = Counter(e.device for e in tracked(site, standing, 670, seed) if isinstance(e, Event) and e.kind == "enter")
    spread = sorted(Counter(made[walk.device] for walk in standing).items())
    click.echo("ten minutes on a border: " + ", ".join(f"{n} devices made {visits}" for visits, n in spread))


if __name__ == "__main__":
    main()
