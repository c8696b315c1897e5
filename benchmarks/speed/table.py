"""Lists every measurement with its target, and formats the results as a table for the terminal and the manual."""

import os
import platform
import re
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.speed import cluster, day, learning, overload, publishing, serving, stages, update
from benchmarks.speed.measuring import Result


class Measurement(NamedTuple):
    """One row of the speed table: the function that measures it, its description, and its target."""

    run: Callable[[], Result]
    meaning: str
    beside: str = ""
    """The format string that turns the result's details into the table's last column."""
    at_least: float | None = None
    under: float | None = None
    is_usual: bool = True
    """Whether the measurement runs when the command names none."""

    @property
    def target(self) -> str:
        return f"at least {self.at_least:,g}" if self.at_least else f"under {self.under:g}" if self.under else ""

    def is_met(self, figure: float) -> bool:
        return (self.at_least is None or figure >= self.at_least) and (self.under is None or figure < self.under)


_OVERLOAD_DETAILS = (
    "up to level {highest_level}; then {settled_lag_s:.1f} s behind; at full effort {recovery_s} s after it ends"
)
_ALL = (
    Measurement(
        update.update_vs_stonesoup,
        "Times faster than Stone Soup: an update of 1,000 particles with 12 anchors",
        "{aisleway_us:.1f} µs; Stone Soup {stonesoup_us:,.0f} µs; numpy {numpy_us:,.0f} µs",
        at_least=40,
    ),
    Measurement(
        stages.pipeline_vs_stonesoup,
        "Times faster than that one update: all of `locate` for a device-second",
        "{locate_us:.1f} µs, with {devices} shoppers; Stone Soup {stonesoup_us:,.0f} µs in this run",
        at_least=12,
    ),
    Measurement(
        serving.live_devices,
        "Devices that `serve` holds for 60 s",
        "99% within {p99_s:.2f} s; {core_share:.0%} of a core; {peak_mb:,.0f} MB at most",
        at_least=3000,
    ),
    Measurement(
        cluster.worker_vs_embedded,
        "Devices for a CPU-second: a worker against `serve`",
        "{with_the_bridge:.2f} with the bridge's time added",
        at_least=0.7,
    ),
    Measurement(
        stages.kb_per_device,
        "Memory for a tracked device, in kB",
        "{peak_while_saving_kb:.0f} kB while a checkpoint is made",
        under=48,
    ),
    Measurement(
        stages.cost_growth_10x,
        "Growth of a device's cost with ten times the devices, anchors or floor: the worst",
        "devices {devices_growth:.2f}; anchors {anchors_growth:.2f}; floor {area_growth:.2f}",
        under=1.3,
    ),
    Measurement(serving.warm_start_s, "Seconds from `serve` to ready, with the kernels cached", under=3),
    Measurement(serving.first_start_s, "The same for a first start, which compiles them"),
    Measurement(
        serving.imu_phones_per_core,
        "Phones with motion sensors at 50 Hz, for a core of `serve`",
        "from {phones} phones on {core_share:.0%} of a core",
    ),
    Measurement(
        publishing.framing_vs_paho,
        "Times cheaper than paho alone: publishing a position at QoS 1 with Aisleway's own MQTT framing",
        "{framing_us:.1f} µs; paho {paho_us:.0f} µs",
    ),
    Measurement(
        cluster.two_workers_vs_one,
        "Speed of two workers against one, with Kafka on the same cores",
        "{two_device_s_per_s:,.0f} against {one_device_s_per_s:,.0f} device-seconds a second",
    ),
    Measurement(
        overload.overload_lag_s,
        "Age of the oldest position, in seconds, when `serve` gets half the time that it needs",
        _OVERLOAD_DETAILS,
    ),
    Measurement(overload.worker_overload_lag_s, "The same for a worker", _OVERLOAD_DETAILS, is_usual=False),
    Measurement(
        serving.live_devices_by_first_use,
        "Devices that `serve` holds if a reading's position is the first that can use it",
        "99% within {p99_first_use_s:.2f} s; {core_share:.0%} of a core; {peak_mb:,.0f} MB at most",
        is_usual=False,
    ),
    Measurement(
        day.day_growth_mb,
        "Growth of memory in MB, from the second hour of a day to its last",
        "from {first_mb:.0f} MB; {shoppers_tracked:,} shoppers in {hours:.1f} h",
        is_usual=False,
    ),
    Measurement(
        cluster.closed_store_percent,
        "Percent of a core that a closed store costs a bridge and a worker",
        "`serve`: {serve_core_percent:.2f}",
        is_usual=False,
    ),
    Measurement(
        learning.learning_delay_ratio,
        "The 99th percentile of a position's delay while `serve` learns, against `learning: off`",
        "{learning_s:.3f} s against {without_s:.3f} s, with {devices:,} devices; {runs} runs, {models} models taken up",
        under=1.1,
        is_usual=False,
    ),
)
MEASUREMENTS = {measurement.run.__name__: measurement for measurement in _ALL}
HEADINGS = ("Key", "What", "Figure", "Target", "Beside it")


def rows(report: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return a row of the table for each measurement that the report holds."""
    found: list[tuple[str, ...]] = []
    for key, measurement in MEASUREMENTS.items():
        if key in report:
            figure, details = report[key], report["details"][key]
            target = measurement.target + ("" if measurement.is_met(figure) else ": missed")
            shown = f"{figure:,.0f}" if abs(figure) >= 100 else f"{figure:.3g}"
            found.append(
                (key, measurement.meaning, shown, target, measurement.beside.format(**details) if figure else "")
            )
    return found


def machine() -> str:
    """Describe the processor and the versions of Python and the libraries that the figures depend on."""
    described = Path("/proc/cpuinfo").read_text()
    named = re.search(r"model name\s*: (.*)", described)
    family = re.search(r"cpu family\s*: (.*)", described)
    processor = ", ".join(filter(None, (named and named[1], family and f"family {family[1]}", platform.machine())))
    libraries = f"numba {version('numba')} and Stone Soup {version('stonesoup')}"
    return f"{os.cpu_count()} cores ({processor}), with Python {platform.python_version()}, {libraries}"


def updated_page(page: str, report: Mapping[str, Any]) -> str:
    """Return the manual's page with the report's machine and rows. A row replaces the first with its key."""
    for key, *cells in rows(report):
        line = " | ".join((f"| `{key}`", *cells)) + " |"
        if old := re.search(rf"(?m)^\| `{key}` \|.*$", page):
            page = page[: old.start()] + line + page[old.end() :]
    return re.sub(r"(?m)^Measured on .*$", f"Measured on {report['machine']}.", page)
