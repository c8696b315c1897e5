"""Simulated buildings of very different sizes, on which the defaults must hold as well as on the real recordings."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from aisleway.messages import Message, Output, Position
from aisleway.plan import Feature, Plan
from aisleway.site import Anchor, Floor, Site
from aisleway.truth import TruthRow
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.radio_model import RadioModel, build_radio_model
from streams.pipeline import Pipeline

START = 1_800_000_000.0


class Scene(NamedTuple):
    site: Site
    messages: list[Message]
    truth: list[TruthRow]


def simulate(
    site: Site, walks: Iterable[Walk], seconds: float | None, settings: SimulationSettings | None = None, seed: int = 1
) -> Scene:
    run = list(Simulation(site, walks, settings, seed).run(START, seconds))
    return Scene(site, [m for second in run for m in second.messages], [row for second in run for row in second.truth])


def outputs_of(
    site: Site,
    messages: Iterable[Message],
    model: RadioModel | None = None,
    seed: int = 0,
    method: str | Maker = DEFAULT_METHOD,
) -> list[Output]:
    pipeline = Pipeline(site, model or build_radio_model(site), method, seed)
    return [output for message in messages for output in pipeline.accept(message)] + pipeline.finish()


def positions_in(outputs: Iterable[Output]) -> list[Position]:
    return [output for output in outputs if isinstance(output, Position)]


def open_site(
    width_m: float, depth_m: float, spacing_m: float, features: Sequence[Feature] = (), floors: Sequence[str] = ("1",)
) -> Site:
    """A rectangle with a square grid of anchors on each floor."""
    plan = Plan((Feature("outline", shapely.box(0, 0, width_m, depth_m)), *features))
    anchors = tuple(
        Anchor(f"gw-{floor}-{column}-{row}", float(x), float(y), floor, 2.5)
        for floor in floors
        for column, x in enumerate(np.arange(spacing_m / 2, width_m, spacing_m))
        for row, y in enumerate(np.arange(spacing_m / 2, depth_m, spacing_m))
    )
    return Site("test", tuple(Floor(floor, plan) for floor in floors), anchors)


def wandering(width_m: float, depth_m: float, devices: int, start: float = START) -> list[Walk]:
    """Walks between random places of an open rectangle, with pauses."""
    random = np.random.default_rng(0)
    return [
        Walk.from_waypoints(
            f"tag-{number}",
            random.uniform((1, 0.5), (width_m - 1, depth_m - 0.5), (12, 2)).tolist(),
            start,
            speed_m_s=random.uniform(0.5, 1.3),
            pause_s=random.uniform(0, 15),
        )
        for number in range(devices)
    ]


def flat() -> Scene:
    """Four rooms off a passage, 63 m², six gateways and weak tags."""
    walls = [[(a, y), (b, y)] for y in (3, 4.4) for a, b in ((0, 1.5), (2.5, 6), (7, 9))]
    walls += [[(4.5, 0), (4.5, 3)], [(4.5, 4.4), (4.5, 7)]]
    features = (Feature("outline", shapely.box(0, 0, 9, 7)), *(Feature("wall", shapely.LineString(w)) for w in walls))
    places = ((0.2, 0.2), (8.8, 0.3), (0.2, 6.8), (8.8, 6.7), (4.4, 3.1), (5, 6.8))
    anchors = tuple(Anchor(f"gw-{number}", x, y, "1", 1.5) for number, (x, y) in enumerate(places))
    random = np.random.default_rng(0)
    walks = []
    for number in range(12):
        waypoints = []
        for x, y in zip(random.choice((2, 6.5), 6), random.choice((1.5, 5.6), 6), strict=True):
            spot = (x + random.uniform(-1.4, 1.8), y + random.uniform(-0.8, 0.8))
            waypoints += [(x, 3.7), (x, y), spot, (x, y), (x, 3.7)]
        walks.append(Walk.from_waypoints(f"tag-{number}", waypoints, START, random.uniform(0.3, 0.9), pause_s=1))
    settings = SimulationSettings(level_dbm=-68, exponent=2.2, sensitivity_dbm=-100)
    return simulate(Site("flat", (Floor("1", Plan(features)),), anchors), walks, 120, settings)


def room() -> Scene:
    """1,200 m² of open floor under twelve gateways."""
    settings = SimulationSettings(exponent=2.1, sensitivity_dbm=-98)
    return simulate(open_site(40, 30, 10), wandering(40, 30, 16), 150, settings)


def hall() -> Scene:
    """Phones under 400 weak beacons, in 10,000 m²."""
    settings = SimulationSettings(phone_share=1, level_dbm=-70, exponent=2.2, sensitivity_dbm=-98)
    return simulate(open_site(100, 100, 5), wandering(100, 100, 12), 100, settings)


def store() -> Scene:
    site = wholesale_store()
    return simulate(site, shopper_walks(site, 16, START, 1), 200)
