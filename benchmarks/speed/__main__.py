"""The command that runs the speed measurements, prints their table, and saves the results as JSON."""

import json
import logging
import os
import time
from pathlib import Path
from typing import Any

# A peer's matrix products would otherwise leave threads spinning, whose time would be charged to whoever runs next.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import click
import msgspec
from rich.console import Console
from rich.table import Table

from aisleway.garbage_collection import raise_gc_thresholds
from benchmarks.speed.table import HEADINGS, MEASUREMENTS, machine, rows, updated_page

log = logging.getLogger("benchmarks.speed")

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MEASUREMENTS)))
@click.option(
    "--out", type=_FILE, default="build/bench.json", help="The results file. With NAMES, its others are kept."
)
@click.option(
    "--page", type=_FILE, help="Also update the measured rows of this page, such as docs/understand/speed.md."
)
def main(names: tuple[str, ...], out: Path, page: Path | None) -> None:
    """Measure speed and memory on simulated loads. With no NAMES, all but the long ones."""
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    log.setLevel(logging.INFO)
    raise_gc_thresholds()  # As `locate` does, whose loop runs in this process.
    report: dict[str, Any] = json.loads(out.read_text()) if names and out.exists() else {"details": {}}
    report |= {"version": 1, "machine": machine()}
    out.parent.mkdir(parents=True, exist_ok=True)
    measured, failed = {"machine": report["machine"], "details": report["details"]}, []
    for name in names or [name for name, measurement in MEASUREMENTS.items() if measurement.is_usual]:
        began = time.monotonic()
        try:
            figure, details = MEASUREMENTS[name].run()
        except Exception:
            log.exception("%s could not be measured", name)
            failed.append(name)
            continue
        report[name], report["details"][name], measured[name] = figure, details, figure
        out.write_bytes(msgspec.json.format(msgspec.json.encode(report)) + b"\n")
        brief = ", ".join(f"{key} {value:.4g}" for key, value in details.items() if isinstance(value, int | float))
        log.info("%s: %.4g, in %.0f s (%s)", name, figure, time.monotonic() - began, brief)
    table = Table(*HEADINGS, caption=f"Simulated loads, on {report['machine']}")
    table.columns[0].no_wrap = True
    for row in rows(measured):
        table.add_row(*row)
    console = Console()
    console.width = console.width if console.is_terminal else 160
    console.print(table)
    if page:
        page.write_text(updated_page(page.read_text(), measured))
    if failed:
        raise click.ClickException(f"not measured: {', '.join(failed)}")


if __name__ == "__main__":
    main()
