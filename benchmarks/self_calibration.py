"""Measures how much self-calibration and encounters cut the error: python -m benchmarks.self_calibration"""

import json
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
import shapely

from aisleway.messages import Message
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import CALIBRATIONS, Anchor, Floor, Site
from benchmarks.recorded import louder, recorded_walks, score, surveyed_model, with_offsets, with_references
from benchmarks.scenes import START, Scene, outputs_of, positions_in, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.store import wholesale_store
from localizers.scoring import PositionErrors, measure_errors

_OFFICE_SEEDS = 3
SETTLING_S = 60
WORSE_PHONE = "idle"


def drifting_store(seed: int, seconds: int = 300) -> Scene:
    """Simulate the store with gateways that hear each other, differ by 4 dB and drift through a cycle in an hour."""
    settings = SimulationSettings(anchor_links=True, gateway_gain_db=4, drift=1, drift_period_s=3600)
    site = wholesale_store()
    return simulate(site, shopper_walks(site, 20, START, seed), seconds, settings, seed)


def corridor(seed: int, phones_hear_each_other: bool) -> Scene:
    """Simulate two phones that walk side by side for five minutes, along 100 m with six beacons.

    One scans all the time. The other looks for beacons for one second in twenty, as a phone does in the background.
    """
    plan = Plan((Feature("outline", shapely.box(0, 0, 100, 3)),))
    site = Site(
        "corridor", (Floor("1", plan),), tuple(Anchor(f"b{x}", x, 3 * (x % 40 > 0), "1") for x in range(0, 101, 20))
    )
    walks = [
        Walk.from_waypoints(device, [(x, y) for x in (2, 98, 2, 98, 2)], START)
        for device, y in (("scanning", 1.0), (WORSE_PHONE, 2.0))
    ]
    scene = simulate(site, walks, 300, SimulationSettings(phone_share=1, phone_links=phones_hear_each_other), seed)
    messages = []
    for message in scene.messages:
        scan = json.loads(message.payload)
        if message.topic.endswith(WORSE_PHONE) and (scan["t"] - START) % 20 >= 1 and scan["t"] > START + 3:
            scan["readings"] = [reading for reading in scan["readings"] if reading["id"] not in site.anchor_index]
        messages.append(message._replace(payload=json.dumps(scan).encode()))
    return scene._replace(messages=messages)


def settled_error_m(scene: Scene, calibration: str) -> float:
    """Return the scene's mean error with this kind of calibration, leaving out the first `SETTLING_S`."""
    errors = errors_of(scene._replace(site=replace(scene.site, calibration=calibration)))
    return float(errors.metres[errors.t > START + SETTLING_S].mean())


def errors_of(scene: Scene, device: str | None = None) -> PositionErrors:
    """Track the scene, and return the errors of one device or of all."""
    truth = [row for row in scene.truth if device in (None, row.device)]
    return measure_errors(positions_in(outputs_of(scene.site, scene.messages)), truth)


def _office_table(folder: Path, seeds: int) -> None:
    scene = with_references(recorded_walks(folder), folder)
    model, first_walk = surveyed_model(scene.site, folder, "2019-09"), min(row.t for row in scene.truth)
    changes: dict[str, Callable[[int], list[Message]]] = {
        "None": lambda _: scene.messages,
        "Each gateway hears up to 8 dB more or less": partial(with_offsets, scene),
        "The same, from ten minutes before the first walk": partial(with_offsets, scene, since=first_walk - 600),
        "The tag is 10 dB weaker": lambda _: louder(scene.messages, lambda _, tag, __: -10 * tag.startswith("tag")),
        "The tag is 10 dB stronger": lambda _: louder(scene.messages, lambda _, tag, __: 10 * tag.startswith("tag")),
    }
    click.echo("| Change | `pooled`, m | `regression`, m | `off`, m | `pooled` on a five-month-old survey, m |")
    click.echo("|---" * 5 + "|")
    runs = [(scene._replace(site=replace(scene.site, calibration=way)), None) for way in CALIBRATIONS]
    for label, change in changes.items():
        errors = [
            [score(one, messages, its_model, seed).mean for one, its_model in (*runs, (scene, model))]
            for seed, messages in enumerate(map(change, range(seeds)))
        ]
        click.echo(f"| {label} | {' | '.join(f'{error:.2f}' for error in np.mean(errors, axis=0))} |")


@click.command()
@click.option("--seeds", default=10)
@click.option("--office", type=click.Path(exists=True, path_type=Path), help="The real office's folder.")
def main(seeds: int, office: Path | None) -> None:
    logging.disable(logging.WARNING)
    if office:
        _office_table(office, _OFFICE_SEEDS)
    errors = np.array(
        [[settled_error_m(scene, way) for way in CALIBRATIONS] for scene in map(drifting_store, range(seeds))]
    )
    for way, column in zip(CALIBRATIONS, errors.T, strict=True):
        cuts = 1 - column / errors[:, -1]
        click.echo(f"store, {way}: {column.mean():.2f} m, a cut of {cuts.mean():.0%} (least {cuts.min():.0%})")
    for meeting in (False, True):
        runs = [errors_of(corridor(seed, meeting), WORSE_PHONE) for seed in range(seeds)]
        metres, accuracy = (np.concatenate([getattr(run, name) for run in runs]) for name in ("metres", "accuracy"))
        covered = len(metres) / sum(run.samples for run in runs)
        click.echo(
            f"corridor, {'with' if meeting else 'without'} encounters: {metres.mean():.2f} m, "
            f"within accuracy {(metres <= accuracy).mean():.2f}, covered {covered:.2f}"
        )


if __name__ == "__main__":
    main()
