"""Simulated buildings of very different sizes, on which the defaults must hold as well as on the real recordings."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from aisleway.messages import Message, Output, Position
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site
from aisleway.site.truth import TruthRow
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings, wifi_settings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.radio_model import RadioModel, build_radio_model
from streams.pipeline import Pipeline

START = 1_800_000_000.0
"""The Unix time at which every simulated scene begins."""
STOP_AFTER_S = 30.0
"""The time after `START` at which all the tags of `walk_then_stand` stop."""

_ROOM_M = (24.0, 18.0)
"""The width and depth of the small scenes, which is about the size of the real office."""
_ROOM_SPACING_M = 6.0
"""The spacing of gateways that puts twelve in a small scene's room, as the real office has."""
_SENSITIVE_DBM = -100.0
"""The weakest RSSI that the real office's gateways report."""


class Scene(NamedTuple):
    """A site, the messages that its senders published, and the true positions of its devices."""

    site: Site
    messages: list[Message]
    truth: list[TruthRow]


def simulate(
    site: Site, walks: Iterable[Walk], seconds: float | None, settings: SimulationSettings | None = None, seed: int = 1
) -> Scene:
    """Run the simulator on these walks from `START`, and return its messages and truth as a scene."""
    run = list(Simulation(site, walks, settings, seed).run(START, seconds))
    return Scene(site, [m for second in run for m in second.messages], [row for second in run for row in second.truth])


def outputs_of(
    site: Site,
    messages: Iterable[Message],
    model: RadioModel | None = None,
    seed: int = 0,
    method: str | Maker = DEFAULT_METHOD,
) -> list[Output]:
    """Run messages through a new pipeline, and return all its outputs."""
    pipeline = Pipeline(site, model or build_radio_model(site), method, seed)
    return [output for message in messages for output in pipeline.accept(message)] + pipeline.finish()


def positions_in(outputs: Iterable[Output]) -> list[Position]:
    return [output for output in outputs if isinstance(output, Position)]


def open_site(
    width_m: float, depth_m: float, spacing_m: float, features: Sequence[Feature] = (), floors: Sequence[str] = ("1",)
) -> Site:
    """Return a rectangular site with a square grid of anchors on each floor."""
    plan = Plan((Feature("outline", shapely.box(0, 0, width_m, depth_m)), *features))
    anchors = tuple(
        Anchor(f"gw-{floor}-{column}-{row}", float(x), float(y), floor, 2.5)
        for floor in floors
        for column, x in enumerate(np.arange(spacing_m / 2, width_m, spacing_m))
        for row, y in enumerate(np.arange(spacing_m / 2, depth_m, spacing_m))
    )
    return Site("test", tuple(Floor(floor, plan) for floor in floors), anchors)


def wandering(width_m: float, depth_m: float, devices: int, start: float = START) -> list[Walk]:
    """Return walks between random places of an open rectangle, with pauses."""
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
    """Simulate weak tags in a flat of 63 m², with four rooms off a passage and six gateways."""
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
    """Simulate tags on 1,200 m² of open floor, under twelve gateways."""
    settings = SimulationSettings(exponent=2.1, sensitivity_dbm=-98)
    return simulate(open_site(40, 30, 10), wandering(40, 30, 16), 150, settings)


def hall() -> Scene:
    """Simulate phones in a hall of 10,000 m², under 400 weak beacons."""
    settings = SimulationSettings(phone_share=1, level_dbm=-70, exponent=2.2, sensitivity_dbm=-98)
    return simulate(open_site(100, 100, 5), wandering(100, 100, 12), 100, settings)


def store() -> Scene:
    """Simulate shoppers in the wholesale store."""
    site = wholesale_store()
    return simulate(site, shopper_walks(site, 16, START, 1), 200)


def standing_tags(seed: int = 1, devices: int = 24, seconds: int = 60, exponent: float = 1.8) -> Scene:
    """Simulate tags that stand at random places in a room of 24 × 18 m with twelve gateways."""
    walks = _standing(_places(_ROOM_M, devices, seed), seconds)
    return simulate(open_site(*_ROOM_M, _ROOM_SPACING_M), walks, seconds, _tags(exponent), seed)


def walk_then_stand(seed: int = 1, devices: int = 24, seconds: int = 120, exponent: float = 1.8) -> Scene:
    """Simulate tags that walk about a room of 24 × 18 m for `STOP_AFTER_S`, and then stand where they are."""
    walks = []
    for walk in _roaming(_ROOM_M, devices, STOP_AFTER_S, seed):
        times = np.append(walk.times[walk.times < START + STOP_AFTER_S], START + STOP_AFTER_S)
        x, y = (np.append(column, column[-1]) for column in walk.at(times))
        walks.append(Walk(walk.device, np.append(times, START + max(seconds, STOP_AFTER_S)), x, y, ("1",) * len(x)))
    return simulate(open_site(*_ROOM_M, _ROOM_SPACING_M), walks, seconds, _tags(exponent), seed)


def with_exponent(
    exponent: float, seed: int = 1, devices: int = 12, seconds: int = 90, standing: bool = False
) -> Scene:
    """Simulate tags in a room of 24 × 18 m with this path-loss exponent. At 4 they are heard out to about 10 m."""
    walks = _moving_or_not(_ROOM_M, devices, seconds, seed, standing)
    return simulate(open_site(*_ROOM_M, _ROOM_SPACING_M), walks, seconds, _tags(exponent), seed)


def wifi_hall(
    seed: int = 1, devices: int = 12, seconds: int = 90, exponent: float = 2.5, standing: bool = False
) -> Scene:
    """Simulate phones with no motion sensors that scan six access points on the long walls of a hall of 40 × 20 m."""
    size_m = (40.0, 20.0)
    site = _site_with(size_m, [(x, y) for x in (4.0, 20.0, 36.0) for y in (0.5, 19.5)], "ap")
    walks = _moving_or_not(size_m, devices, seconds, seed, standing, "phone")
    return simulate(site, walks, seconds, wifi_settings(exponent=exponent), seed)


def few_gateways(count: int, seed: int = 1, devices: int = 16, seconds: int = 60, standing: bool = False) -> Scene:
    """Simulate tags in a room of 24 × 18 m with one to four gateways, each at the middle of a wall."""
    places = [(0.5, 9.0), (12.0, 0.5), (23.5, 9.0), (12.0, 17.5)]
    if not 1 <= count <= len(places):
        raise ValueError(f"the room has places for one to four gateways, not for {count}")
    walks = _moving_or_not(_ROOM_M, devices, seconds, seed, standing)
    return simulate(_site_with(_ROOM_M, places[:count]), walks, seconds, _tags(), seed)


def gateways_in_a_line(seed: int = 1, devices: int = 16, seconds: int = 60, standing: bool = False) -> Scene:
    """Simulate tags in a room with five gateways down its middle, whose readings cannot tell its sides apart."""
    site = _site_with(_ROOM_M, [(x, 9.0) for x in (2.0, 7.0, 12.0, 17.0, 22.0)])
    return simulate(site, _moving_or_not(_ROOM_M, devices, seconds, seed, standing), seconds, _tags(), seed)


def hall_edge(seed: int = 1, devices: int = 16, seconds: int = 60, standing: bool = False) -> Scene:
    """Simulate tags 1 m from the walls of a hall of 90 × 60 m, outside its grid of 24 gateways that are 15 m apart."""
    path = shapely.box(1, 1, 89, 59).exterior
    firsts_m = np.random.default_rng(seed).uniform(0, path.length, devices)
    elapsed_s = np.arange(seconds + 1.0)
    walks = []
    for number, first_m in enumerate(firsts_m):
        along_m = (first_m + elapsed_s * (0.0 if standing else 1.0)) % path.length
        x, y = shapely.get_coordinates(shapely.line_interpolate_point(path, along_m)).T
        walks.append(Walk(f"tag-{number}", START + elapsed_s, x, y, ("1",) * len(x)))
    return simulate(open_site(90, 60, 15), walks, seconds, SimulationSettings(exponent=2.0), seed)


def _tags(exponent: float = 1.8) -> SimulationSettings:
    """Make the settings of tags that advertise twice a second to sensitive gateways, as in the real office."""
    return SimulationSettings(exponent=exponent, sensitivity_dbm=_SENSITIVE_DBM, advert_interval_s=0.5)


def _site_with(size_m: tuple[float, float], places: Sequence[tuple[float, float]], kind: str = "gw") -> Site:
    anchors = tuple(Anchor(f"{kind}-{number}", x, y, "1", 2.5) for number, (x, y) in enumerate(places))
    return Site("test", (Floor("1", Plan((Feature("outline", shapely.box(0, 0, *size_m)),))),), anchors)


def _places(size_m: tuple[float, float], count: int, seed: int) -> list[tuple[float, float]]:
    """Draw places that are at least half a metre from the walls."""
    return [(x, y) for x, y in np.random.default_rng(seed).uniform(0.5, np.subtract(size_m, 0.5), (count, 2)).tolist()]


def _standing(places: Sequence[tuple[float, float]], seconds: float, kind: str = "tag") -> list[Walk]:
    return [Walk.from_waypoints(f"{kind}-{i}", [place], START, pause_s=seconds) for i, place in enumerate(places)]


def _roaming(size_m: tuple[float, float], devices: int, seconds: float, seed: int, kind: str = "tag") -> list[Walk]:
    """Make walks between random places at 0.6 to 1.3 m/s, which never pause and outlast `seconds`."""
    waypoints = int(seconds) + 2  # A leg takes several seconds on average.
    places, speeds = _places(size_m, devices * waypoints, seed), np.linspace(0.6, 1.3, devices)
    return [Walk.from_waypoints(f"{kind}-{i}", places[i::devices], START, speed) for i, speed in enumerate(speeds)]


def _moving_or_not(
    size_m: tuple[float, float], devices: int, seconds: float, seed: int, standing: bool, kind: str = "tag"
) -> list[Walk]:
    if standing:
        return _standing(_places(size_m, devices, seed), seconds, kind)
    return _roaming(size_m, devices, seconds, seed, kind)
