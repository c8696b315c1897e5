"""Measures the stages with no broker, as `locate` runs them: CPU time per device-second, and memory per device."""

import logging
import multiprocessing
import re
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np

from aisleway.files.recordings import read_recordings
from aisleway.messages import Position
from aisleway.payloads import decode_scan
from aisleway.site.records import Site
from benchmarks.speed.loads import START, Load, make_load
from benchmarks.speed.measuring import Result, Work, costs_us, skip
from benchmarks.speed.update import endless_stone_soup
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.store import wholesale_store
from localizers.methods import DEFAULT_METHOD
from localizers.radio_model import build_radio_model
from streams.offline.locate import run_recordings
from streams.pipeline import Pipeline
from streams.startup.warm_up import warm_up

_SETTLING_S = 6


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a temporary folder, and delete it afterwards."""
    with tempfile.TemporaryDirectory(prefix="aisleway-bench-") as folder:
        yield Path(folder)


def locating(load: Load, recording: Path) -> Work:
    """Return the loop of `locate` as work to time, from a gzipped recording to JSON Lines.

    Its units are device-seconds.
    """

    def ticks(pipeline: Pipeline, devices: int, last: int) -> Work:
        encoder, done = msgspec.json.Encoder(), START
        for outputs in run_recordings(pipeline, [recording]):
            encoder.encode_lines([output for output in outputs if isinstance(output, Position)])
            if (tick := pipeline.tick or START) > last:
                return
            yield devices * (tick - done)
            done = tick

    load.record(recording)
    pipeline = Pipeline(load.site, build_radio_model(load.site))
    return skip(ticks(pipeline, load.devices, START + load.seconds), _SETTLING_S)


def pipeline_vs_stonesoup(devices: int = 200, seconds: int = 300) -> Result:
    """Measure how many times faster all of `locate` handles a device-second than Stone Soup does one update."""
    load = make_load(devices, seconds)
    with scratch() as folder:
        cost = costs_us({"locate": locating(load, folder / "load.jsonl.gz"), "stonesoup": endless_stone_soup()})
    details = {"devices": devices, "readings_per_device_s": load.readings_per_device_s}
    return Result(cost["stonesoup"] / cost["locate"], details | {f"{name}_us": us for name, us in cost.items()})


def cost_growth_10x(devices: int = 1000, seconds: int = 20) -> Result:
    """Measure the worst growth of the cost per device with ten times the devices, the anchors or the floor area.

    The larger floor keeps the density of anchors, and so has ten times as many too. There and in the denser store a
    device would be heard more often, so the anchors are made less sensitive until the load is the standard one.
    """
    store = wholesale_store()
    dense, large = wholesale_store(anchors=10 * len(store.anchors)), wholesale_store(aisles=70, depth_m=189)
    usual = make_load(devices, seconds)
    makers: dict[str, Callable[[], Load]] = {
        "usual": lambda: usual,
        "devices": lambda: make_load(10 * devices, seconds),
        "anchors": lambda: make_load(devices, seconds, dense, _deafened(dense, usual.readings_per_device_s)),
        "area": lambda: make_load(devices, seconds, large, _deafened(large, usual.readings_per_device_s)),
    }
    sides, details = {}, {"devices": float(devices)}
    with scratch() as folder:
        for name, make in makers.items():
            load = make()
            details[f"{name}_readings_per_device_s"] = load.readings_per_device_s
            sides[name] = locating(load, folder / f"{name}.jsonl.gz")
        cost = costs_us(sides)
    growth = {f"{name}_growth": us / cost["usual"] for name, us in cost.items() if name != "usual"}
    return Result(max(growth.values()), growth | {f"{name}_us": us for name, us in cost.items()} | details)


def _deafened(site: Site, readings_per_device_s: float) -> SimulationSettings:
    """Return simulation settings whose sensitivity gives this rate of readings in the site."""
    trial = make_load(200, 8, site)
    rssi = np.array([r.rssi for message in trial.messages for r in decode_scan(message.payload)[0].readings])
    unrounded = rssi + np.random.default_rng(0).uniform(-0.5, 0.5, len(rssi))
    share = min(1.0, readings_per_device_s / trial.readings_per_device_s)
    return SimulationSettings(sensitivity_dbm=float(np.quantile(unrounded, 1 - share)))


def kb_per_device(devices: int = 3000, seconds: int = 40) -> Result:
    """Measure the resident memory per tracked device, in a new process, which has no freed memory to grow into."""
    load = make_load(devices, seconds)
    with scratch() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_memory, load.record(folder / "load.jsonl.gz")).result()


def _memory(recording: Path) -> Result:
    logging.disable(logging.WARNING)
    site = wholesale_store()
    warm_up(site, model := build_radio_model(site), DEFAULT_METHOD)
    pipeline = Pipeline(site, model)
    empty = most = memory_kb()
    for message in read_recordings([recording]):
        if pipeline.accept(message):
            most = max(most, memory_kb())
    devices, peak, saved = pipeline.devices, memory_kb(field="VmHWM"), len(pipeline.save())
    details = {
        "devices": devices,
        "empty_mb": empty / 1000,
        "peak_kb": (peak - empty) / devices,
        "peak_while_saving_kb": (memory_kb(field="VmHWM") - empty) / devices,
        "checkpoint_kb": saved / 1000 / devices,
    }
    return Result((most - empty) / devices, details)


def memory_kb(process: int | str = "self", field: str = "VmRSS") -> float:
    """Return a process's resident memory, or with `VmHWM` its peak, in thousands of bytes. Linux only."""
    [kib] = re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return 1.024 * int(kib)
