"""Device-seconds that `aisleway locate` gets through in a second, on one core: python -m benchmarks.locate_speed"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

_AISLEWAY = (sys.executable, "-m", "aisleway")


def _timed_locate(folder: Path) -> tuple[int, float]:
    """The positions printed, one a device-second, and the wall time with start-up included."""
    with (folder / "positions.jsonl").open("w+b") as positions:
        began = time.perf_counter()
        subprocess.run((*_AISLEWAY, "locate", folder, folder / "shoppers.jsonl.gz"), stdout=positions, check=True)
        took = time.perf_counter() - began
        positions.seek(0)
        return sum(1 for _ in positions), took


@click.command()
@click.option("--shoppers", default=200)
@click.option("--minutes", default=60)
def main(shoppers: int, minutes: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        warm_up, measured = Path(scratch, "warm-up"), Path(scratch, "measured")
        for folder, size in ((warm_up, (1, 1)), (measured, (shoppers, minutes))):
            options = ("--out", str(folder), "--shoppers", str(size[0]), "--minutes", str(size[1]))
            subprocess.run((*_AISLEWAY, "simulate", *options), stdout=subprocess.DEVNULL, check=True)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        _timed_locate(warm_up)
        device_seconds, took = _timed_locate(measured)
    click.echo(f"{device_seconds:,} simulated device-seconds in {took:.1f} s: {device_seconds / took:,.0f} a second")


if __name__ == "__main__":
    main()
