"""Builds scenes of phones that move in pairs. The link within a pair is replayed from real iPhones, or is simulated."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aisleway.arrays import F64
from aisleway.messages import Message
from aisleway.topics import topic
from benchmarks.scenes import START, Scene, open_site, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.senders import phone_advert_id
from gateways.simulator.settings import SimulationSettings

CLOSE_M = 3.05
"""The largest distance within a close pair. It is ten feet, the data set's nearest distance to 3 m."""
FAR_M = (12.1, 15.0)
"""The range of distances within far pairs. Pairs that are farther apart are easier to tell from close ones."""
SECONDS = 118
"""The duration of a scene, which is that of nearly every real run."""

_HALL_M, _SPACING_M = (40.0, 30.0), 10.0
"""The width and depth of an open hall, and the spacing that gives it twelve anchors."""
_LEAST_READINGS = 100
"""The fewest readings with which a run is replayed. Some runs have only one or two, and the others have over 100."""


class RealLink(NamedTuple):
    """One run of the data set: what one iPhone heard of another at a measured distance."""

    carried: str
    distance_m: float
    times: F64
    rssi: F64


class PairSetting(NamedTuple):
    """How the phones of a scene are tracked, and how they move."""

    gateways: bool = True
    """Whether gateways hear the phones. Otherwise the phones hear beacons."""
    walking: bool = False
    exponent: float = 1.8
    seed: int = 1


def load_real_links(path: Path, at_most_m: float = CLOSE_M) -> list[RealLink]:
    """Read the runs of `phone-pairs.csv` up to some distance, each cut to `SECONDS`."""
    runs = defaultdict(list)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            runs[row["carried"], float(row["distance"])].append((float(row["t"]), float(row["rssi"])))
    return [
        RealLink(carried, distance_m, *np.array([row for row in rows if row[0] < SECONDS]).T)
        for (carried, distance_m), rows in sorted(runs.items())
        if distance_m <= at_most_m and len(rows) >= _LEAST_READINGS
    ]


def phones_of(pair: int) -> tuple[str, str]:
    """Name the two phones of a pair, in the order in which events name them."""
    return f"pair-{pair}-a", f"pair-{pair}-b"


def real_pairs(links: Sequence[RealLink], setting: PairSetting) -> Scene:
    """Track a simulated pair for each real link, at its distance. The first phone hears the second as was recorded."""
    scene = _tracked(_walks([link.distance_m for link in links], setting), setting)
    scans = []
    for pair, link in enumerate(links):
        receiver, emitter = phones_of(pair)
        for t, rssi in zip((START + link.times).tolist(), link.rssi.tolist(), strict=True):
            payload = json.dumps({"t": t, "readings": [{"id": emitter, "rssi": rssi}]}).encode()
            scans.append(Message(topic(scene.site.id, "scan", receiver), payload, t))
    return _with(scene, scans)


def simulated_pairs(distances_m: Sequence[float], setting: PairSetting) -> Scene:
    """Track a pair at each distance, whose phones hear each other, and no other phone, by the simulated radio."""
    walks = _walks(distances_m, setting)
    scene = _tracked(walks, setting)
    radio = replace(_radio(setting), phone_share=1, phone_links=True, phone_link_range_m=max(distances_m) + 1)
    partners = {one: other for p in range(len(distances_m)) for one, other in (phones_of(p), phones_of(p)[::-1])}
    scans = []
    for message in simulate(replace(scene.site, anchors=()), walks, SECONDS, radio, setting.seed).messages:
        scan, partner = json.loads(message.payload), partners[message.topic.rsplit("/", 1)[1]]
        if readings := [r | {"id": partner} for r in scan["readings"] if r["id"] == phone_advert_id(partner)]:
            scans.append(message._replace(payload=json.dumps({"t": scan["t"], "readings": readings}).encode()))
    return _with(scene, scans)


def second_phones_untracked(scene: Scene) -> Scene:
    """List every phone in the site, and drop the scans of each pair's second phone.

    Where phones are tracked by hearing beacons, that phone then has no position.
    """
    messages = [message for message in scene.messages if not message.topic.endswith("-b")]
    return scene._replace(site=replace(scene.site, devices=("pair-*",)), messages=messages)


def _radio(setting: PairSetting) -> SimulationSettings:
    return SimulationSettings(phone_share=float(not setting.gateways), exponent=setting.exponent, sensitivity_dbm=-100)


def _tracked(walks: list[Walk], setting: PairSetting) -> Scene:
    return simulate(open_site(*_HALL_M, _SPACING_M), walks, SECONDS, _radio(setting), setting.seed)


def _with(scene: Scene, scans: Iterable[Message]) -> Scene:
    return scene._replace(messages=sorted((*scene.messages, *scans), key=lambda message: message.arrival))


def _walks(distances_m: Sequence[float], setting: PairSetting) -> list[Walk]:
    """Place each pair anywhere in the hall. A walking pair goes between random places, and keeps its distance."""
    random, walks = np.random.default_rng(setting.seed), []
    for pair, distance_m in enumerate(distances_m):
        angle = random.uniform(0, 2 * np.pi)
        half = distance_m / 2 * np.array([np.cos(angle), np.sin(angle)])
        margin = np.abs(half) + 0.5
        middles = random.uniform(margin, _HALL_M - margin, (40 if setting.walking else 1, 2))
        pause_s = 0 if setting.walking else SECONDS
        for phone, places in zip(phones_of(pair), (middles - half, middles + half), strict=True):
            walks.append(Walk.from_waypoints(phone, places.tolist(), START, pause_s=pause_s))
    return walks
