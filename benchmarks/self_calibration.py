"""What self-calibration and encounters gain, in simulation: python -m benchmarks.self_calibration"""

import json
from dataclasses import replace

import click
import numpy as np
import shapely

from aisleway.plan import Feature, Plan
from aisleway.site import CALIBRATIONS, Anchor, Floor, Site
from benchmarks.scenes import START, Scene, outputs_of, positions_in, simulate
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.store import wholesale_store
from localizers.scoring import Errors, measure_errors

SETTLING_S = 60
WORSE_PHONE = "idle"


def drifting_store(seed: int, seconds: int = 300) -> Scene:
    """The store with gateways that hear each other, differ by 4 dB and drift through a whole cycle in an hour."""
    settings = SimulationSettings(anchor_links=True, gateway_gain_db=4, drift=1, drift_period_s=3600)
    site = wholesale_store()
    return simulate(site, shopper_walks(site, 20, START, seed), seconds, settings, seed)


def corridor(seed: int, phones_hear_each_other: bool) -> Scene:
    """Two phones walk side by side for five minutes, along 100 m with six beacons.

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
    errors = errors_of(scene._replace(site=replace(scene.site, calibration=calibration)))
    return float(errors.metres[errors.t > START + SETTLING_S].mean())


def errors_of(scene: Scene, device: str | None = None) -> Errors:
    truth = [row for row in scene.truth if device in (None, row.device)]
    return measure_errors(positions_in(outputs_of(scene.site, scene.messages)), truth)


@click.command()
@click.option("--seeds", default=10)
def main(seeds: int) -> None:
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
