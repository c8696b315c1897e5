"""Measures `serve` as a store runs it: with --data, Mosquitto, a load and a subscriber, all on one machine."""

import logging
import math
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from aisleway.messages import Event, Position
from aisleway.payloads import decode_scan
from aisleway.site.folder import save_site
from aisleway.site.records import Site
from benchmarks.speed.loads import PHONES, START, Load, make_load
from benchmarks.speed.measuring import Result
from benchmarks.speed.programs import CPU_S, READINGS, LoadPlayer, RunningProgram, running
from benchmarks.speed.stages import memory_kb, scratch
from gateways.simulator.store import wholesale_store
from streams.stages.ingest.stage import HOLD_BACK_S
from testbed.cluster_servers import Kafka
from testbed.processes import AISLEWAY
from testbed.servers import Mosquitto, find_program, wait_until

log = logging.getLogger(__name__)

LATENCY_S = 2.0
SETTLING_S = 5
"""The time at the start of a load that is not judged, because all its devices appear in the same second."""

_PROBE_S = 8
_STEP = 250
_HOPELESS_LAG_S = 4.0


class ServeRig(NamedTuple):
    """A running tracker and its broker, with the file in which a subscriber logs what it receives."""

    tracker: RunningProgram
    """The process that tracks devices, which is `serve` or the worker."""
    broker_url: str
    heard: Path
    tracker_log: Path

    def positions(self) -> Iterator[tuple[float, Position]]:
        """Return each position that the subscriber got, after the time at which it got it."""
        decoder = msgspec.json.Decoder(Position)
        return ((at, decoder.decode(payload)) for at, payload in self._payloads(b"/position/"))

    def overload_events(self) -> list[Event]:
        return [msgspec.json.decode(payload, type=Event) for _, payload in self._payloads(b"/event/overload")]

    def _payloads(self, part_of_topic: bytes) -> Iterator[tuple[float, bytes]]:
        with self.heard.open("rb") as lines:
            for line in lines:
                if part_of_topic in line and line.endswith(b"\n"):
                    at, _, payload = line.split(b" ", 2)
                    yield float(at), payload


@contextmanager
def rigged(
    site: Site, with_kafka: bool = False, program: Sequence[str] = AISLEWAY, data: Path | None = None
) -> Iterator[ServeRig]:
    """Start Mosquitto, `serve` and a subscriber for a site. With Kafka, a bridge and a worker stand in for `serve`.

    The subscriber is `mosquitto_sub`, and takes every position and event at QoS 1. `program` stands in for
    `aisleway`, and `data` for an empty data folder.
    """
    with scratch() as folder, ExitStack() as stack:
        save_site(site, folder / "site")
        broker, heard = stack.enter_context(Mosquitto(folder / "broker")), folder / "heard"
        commands: dict[str, tuple[object, ...]] = {"serve": ("--mqtt", broker.url, "--data", data or folder / "data")}
        if with_kafka:
            kafka = ("--kafka", stack.enter_context(Kafka(folder / "kafka")).url)
            commands = {"bridge": ("--mqtt", broker.url, *kafka), "worker": kafka}
        for name, options in commands.items():
            output_log = folder / f"{name}.log"
            tracker = stack.enter_context(running(output_log, name, folder / "site", *options, program=program))
        command = [find_program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-q", "1"]
        for kind in ("position/#", "event/#", "listing"):
            command += ["-t", f"aisleway/{site.id}/{kind}"]
        output = stack.enter_context(heard.open("wb"))
        stack.callback(stack.enter_context(subprocess.Popen([*command, "-F", "%U %t %p"], stdout=output)).kill)
        wait_until(lambda: heard.stat().st_size, "the subscriber to get the retained listing")
        yield ServeRig(tracker, broker.url, heard, output_log)


class Trial(NamedTuple):
    """The results of running `serve` with a number of devices for some seconds."""

    devices: int
    seconds: int
    p99_s: float = math.inf
    """The 99th percentile of the time from a reading's publication until the subscriber has its device's first position
    with a later `t`.
    """
    p99_first_use_s: float = math.inf
    """The 99th percentile of the time from a reading's publication until the subscriber has the first position that can
    have used it.

    That is mostly a second less than `p99_s`.
    """
    dropped: int = 0
    """The count of late or unaccounted readings, positions that never came, and drops that `serve` itself reports."""
    overloads: int = 0
    core_share: float = math.nan
    peak_mb: float = math.nan
    readings_per_device_s: float = math.nan

    def holds(self, by_first_use: bool) -> bool:
        """Return whether `serve` kept within `LATENCY_S`, with nothing dropped and no overload."""
        return (
            (self.p99_first_use_s if by_first_use else self.p99_s) < LATENCY_S
            and not self.dropped
            and not self.overloads
        )


def hold(devices: int, seconds: int) -> Trial:
    """Run one trial of `serve` with this many devices. It ends early if `serve` falls hopelessly behind."""
    load = make_load(devices, SETTLING_S + seconds + 2)
    with rigged(load.site) as rig:
        with LoadPlayer(load, rig.broker_url) as playing:
            playing.wait_until(SETTLING_S)
            before = after = rig.tracker.metrics()
            for second in np.linspace(0, seconds, math.ceil(seconds / 4) + 1)[1:]:
                playing.wait_until(SETTLING_S + second)
                after = rig.tracker.metrics()
                is_hopeless = after["aisleway_lag_seconds"] > _HOPELESS_LAG_S or after["aisleway_overload_level"]
                if is_hopeless and second < seconds:
                    return Trial(devices, seconds, overloads=len(rig.overload_events()))
            playing.wait_until(load.seconds + LATENCY_S + 1)
        totals = rig.tracker.metrics()
        (waits, first_use), missing = _waits(load, playing, rig, seconds)
        lost = abs(load.readings - totals[READINGS]) + totals["aisleway_inputs_total/late"]
        return Trial(
            devices,
            seconds,
            p99_s=float(np.quantile(waits, 0.99, method="higher")),
            p99_first_use_s=float(np.quantile(first_use, 0.99, method="higher")),
            dropped=int(missing + lost + totals["aisleway_dropped_total"]),
            overloads=len(rig.overload_events()),
            core_share=(after[CPU_S] - before[CPU_S]) / seconds,
            peak_mb=memory_kb(rig.tracker.pid, "VmHWM") / 1000,
            readings_per_device_s=load.readings_per_device_s,
        )


def _waits(load: Load, playing: LoadPlayer, rig: ServeRig, seconds: int) -> tuple[list[NDArray[np.float64]], int]:
    """Return each judged reading's latency as `p99_s` and as `p99_first_use_s` define it, and the number of positions
    that are missing from tracks that had begun.
    """
    rows: dict[str, int] = {}
    heard: list[int] = []
    counts, times = [], []
    for message, published in zip(load.messages, playing.published, strict=False):
        if SETTLING_S <= message.arrival - START < SETTLING_S + seconds:
            readings = decode_scan(message.payload)[0].readings
            heard += [rows.setdefault(reading.id, len(rows)) for reading in readings]
            counts.append(len(readings))
            times.append(published - playing.start)
    device, sent = np.array(heard), np.repeat(times, counts)
    got = np.full((len(rows), load.seconds + 60), np.inf)
    for at, position in rig.positions():
        if position.device in rows:
            place = rows[position.device], int(position.t) - playing.start
            got[place] = min(got[place], at - playing.start)
    is_gap = np.isinf(got) & np.logical_or.accumulate(np.isfinite(got), axis=1)
    is_due = np.zeros_like(is_gap)
    is_due[device, np.ceil(sent).astype(int)] = True
    # A newcomer's readings wait for its first position.
    first_from = np.minimum.accumulate(got[:, ::-1], axis=1)[:, ::-1]
    waits = [first_from[device, np.ceil(sent - early_s).astype(int)] - sent for early_s in (0, HOLD_BACK_S)]
    return waits, int((is_gap & is_due).sum())


def live_devices(first: int = 3000, seconds: int = 60, by_first_use: bool = False) -> Result:
    """Find the most devices that `serve` keeps up with.

    Short probes find the limit to within an eighth. From there the count falls until a trial of the full length passes.
    """
    trials: list[Trial] = []

    def holds(devices: int, length_s: int) -> bool:
        trials.append(hold(devices, length_s))
        log.info("%s", trials[-1])
        return trials[-1].holds(by_first_use)

    low, high, devices = 0, math.inf, first
    while low < devices < high and high > 1.125 * low:
        low, high = (devices, high) if holds(devices, _PROBE_S) else (low, devices)
        devices = _rounded(min(2 * low, (low + high) / 2) if low else high / 2)
    while low and not holds(low, seconds):
        low = _rounded(0.9 * low)
    held = trials[-1]._asdict() if low else {}
    return Result(low, held | {"trials": [trial._asdict() for trial in trials]})


def live_devices_by_first_use() -> Result:
    return live_devices(by_first_use=True)


def _rounded(devices: float) -> int:
    return int(devices // _STEP * _STEP)


def imu_phones_per_core(phones: int = 400, seconds: int = 20) -> Result:
    """Measure how many phones that send scans and motion one core serves.

    The default duration is one checkpoint interval.
    """
    load = make_load(phones, SETTLING_S + seconds + 1, settings=PHONES)
    with rigged(load.site) as rig, LoadPlayer(load, rig.broker_url) as playing:
        playing.wait_until(SETTLING_S)
        before = rig.tracker.metrics()
        playing.wait_until(SETTLING_S + seconds)
        after = rig.tracker.metrics()
    if after["aisleway_overload_level"] or after["aisleway_devices"] < 0.95 * phones:
        raise RuntimeError(f"`serve` did not track {phones} phones at full effort")
    share = (after[CPU_S] - before[CPU_S]) / seconds
    return Result(phones / share, {"phones": phones, "core_share": share})


def _start_s(folder: Path, environment: dict[str, str]) -> float:
    save_site(wholesale_store(), folder / "site")
    options = ("--mqtt-port", 0, "--data", folder / "data")
    began = time.monotonic()
    with running(folder / "serve.log", "serve", folder / "site", *options, environment=environment):
        return time.monotonic() - began


def warm_start_s(starts: int = 5) -> Result:
    """Measure the median time for `serve` to be ready, with the embedded broker.

    One more start comes first, to fill numba's cache and Python's.
    """
    with scratch() as folder:
        as_installed = {"PYTHONDONTWRITEBYTECODE": ""}
        took = [_start_s(folder / str(number), as_installed) for number in range(starts + 1)][1:]
    return Result(statistics.median(took), {"fastest_s": min(took), "slowest_s": max(took)})


def first_start_s() -> Result:
    """Measure the time for `serve` to be ready when it must compile its kernels."""
    with scratch() as folder:
        return Result(_start_s(folder, {"NUMBA_CACHE_DIR": str(folder / "empty-cache")}), {})
