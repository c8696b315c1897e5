"""Measures how many close and far pairs of phones are reported as encounters.

python -m benchmarks.encounters PHONE_PAIRS_CSV
"""

import itertools
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import click
import numpy as np

from aisleway.arrays import F64
from aisleway.messages import Event
from benchmarks.phone_pairs import (
    FAR_M,
    SECONDS,
    PairSetting,
    RealLink,
    load_real_links,
    phones_of,
    real_pairs,
    second_phones_untracked,
    simulated_pairs,
)
from benchmarks.recorded import louder
from benchmarks.scenes import START, Scene, outputs_of
from localizers.radio_model import DEFAULT_EXPONENT
from streams.stages.site.peer_ranging import estimate_ranges

_SHIFTS_DB = (0, -20, 10)
_EXPONENTS = (1.5, 2.0, 3.0, 4.0)
_FAR_PAIRS = 50
"""The number of far pairs in each scene. One pair that is in an encounter throughout then counts for 2%."""
_BETWEEN_M = (2.0, 4.0, 6.0, 8.0, 10.0)
_AVERAGED_READINGS = 6
"""The number of readings behind each range, which is as many as the encounter detector averages."""


def shares_in_encounter(scene: Scene, shift_db: float = 0.0) -> F64:
    """Measure the share of the scene's time that each pair spends in an encounter, with every RSSI shifted."""
    pairs = {phones_of(pair): pair for pair in range(len({row.device for row in scene.truth}) // 2)}
    seconds = np.zeros(len(pairs))
    for event in outputs_of(scene.site, louder(scene.messages, lambda *_: shift_db) if shift_db else scene.messages):
        if isinstance(event, Event) and event.kind == "encounter" and event.start and event.end:
            seconds[pairs[event.device or "", event.other or ""]] += min(event.end + 1, START + SECONDS) - event.start
    return seconds / SECONDS


def far_pairs(setting: PairSetting, count: int = _FAR_PAIRS) -> Scene:
    """Simulate pairs that stay just over 12 m apart."""
    return simulated_pairs(np.linspace(*FAR_M, count).tolist(), setting)


def ranging_errors(links: Sequence[RealLink]) -> tuple[F64, F64, F64]:
    """Estimate a range from every few readings of the real links.

    Return the true distances, the estimates' medians, and their upper bounds.
    """
    true_m, rssi = np.array(
        [
            (link.distance_m, part.mean())
            for link in links
            for part in np.array_split(link.rssi, len(link.rssi) // _AVERAGED_READINGS)
        ]
    ).T
    unknown = np.full(len(rssi), np.nan)
    ranges = estimate_ranges(rssi, DEFAULT_EXPONENT, unknown, unknown)
    return true_m, ranges.by_rssi_m, ranges.by_rssi_at_most_m


def _settings(seeds: int, gateways: bool, exponent: float = 1.8) -> list[PairSetting]:
    """List a standing and a walking scene for each seed. No two of any table share their random numbers."""
    return [
        PairSetting(gateways, walking, exponent, 4 * seed + 2 * gateways + walking)
        for seed, walking in itertools.product(range(seeds), (False, True))
    ]


def _row(*cells: object) -> None:
    click.echo("| " + " | ".join(f"{cell:.1%}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")


def _header(*names: str) -> None:
    click.echo()
    _row(*names)
    click.echo("|---" * len(names) + "|")


def _close_tables(links: list[RealLink], seeds: int) -> None:
    _header("Tracked by", "Every RSSI", "Real close pairs found", "Simulated far pairs found")
    unshifted = []
    for gateways in (True, False):
        scenes = [(real_pairs(links, setting), far_pairs(setting)) for setting in _settings(seeds, gateways)]
        for shift_db in _SHIFTS_DB:
            close, far = ([shares_in_encounter(both[i], shift_db) for both in scenes] for i in (0, 1))
            unshifted += [] if shift_db else close
            _row("Gateways" if gateways else "Beacons", f"{shift_db:+} dB", np.mean(close), np.mean(far))
    _header("Carried", "Mean RSSI, dBm", "Found")
    shares = np.mean(unshifted, axis=0)
    for carried in sorted({link.carried for link in links}):
        rows = [i for i, link in enumerate(links) if link.carried == carried]
        _row(carried, round(np.mean([links[i].rssi.mean() for i in rows])), shares[rows].mean())


def _exponent_table(links: list[RealLink], seeds: int) -> None:
    _header("Exponent", "Close, standing", "Close, walking", "Far, standing", "Far, walking")
    for exponent in _EXPONENTS:
        settings = _settings(seeds, True, exponent) + _settings(seeds, False, exponent)
        close = [shares_in_encounter(real_pairs(links, setting)).mean() for setting in settings]
        far = [shares_in_encounter(far_pairs(setting)).mean() for setting in settings]
        _row(f"{exponent:g}", *(np.mean(shares[walking::2]) for shares in (close, far) for walking in (0, 1)))


def _limits_table(links: list[RealLink], seeds: int) -> None:
    _header("Case", "Found")
    settings = _settings(seeds, True) + _settings(seeds, False)
    scenes = (simulated_pairs(_BETWEEN_M * 10, setting) for setting in settings)
    shares = np.reshape([shares_in_encounter(scene) for scene in scenes], (-1, len(_BETWEEN_M)))
    for distance_m, share in zip(_BETWEEN_M, shares.mean(axis=0), strict=True):
        _row(f"Simulated pairs {distance_m:g} m apart", share)
    quiet = [link._replace(rssi=link.rssi - 20) for link in links]
    found = [shares_in_encounter(real_pairs(quiet, setting)) for setting in _settings(seeds, False)]
    _row("Real close pairs that hear beacons, and advertise 20 dB weaker without saying so", np.mean(found))
    for name, make in (("Real close", partial(real_pairs, links)), ("Simulated far", far_pairs)):
        found = [shares_in_encounter(second_phones_untracked(make(setting))) for setting in _settings(seeds, False)]
        _row(f"{name} pairs of which one is listed, but has no position", np.mean(found))


@click.command()
@click.argument("phone_pairs", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--seeds", type=click.IntRange(min=1), default=3)
def main(phone_pairs: Path, seeds: int) -> None:
    logging.disable(logging.WARNING)
    true_m, median_m, at_most_m = ranging_errors(load_real_links(phone_pairs, np.inf))
    low, middle, high = np.quantile(true_m / median_m, (0.1, 0.5, 0.9))
    held = np.mean(abs(true_m - median_m) <= at_most_m - median_m)
    click.echo(
        f"By RSSI alone, the true distance is {middle:.2f} times the estimate, and {low:.2f} to {high:.2f} times in "
        f"eight cases of ten.\nIt is within the stated error {held:.0%} "
        f"of the time. The median of that error is {np.median(at_most_m - median_m):.1f} m."
    )
    links = load_real_links(phone_pairs)
    for table in (_close_tables, _exponent_table, _limits_table):
        table(links, seeds)


if __name__ == "__main__":
    main()
