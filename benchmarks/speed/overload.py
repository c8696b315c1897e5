"""Measures overload and recovery, by giving `serve` or a worker only part of the CPU time that it needs for a while."""

import itertools
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.speed.loads import make_load
from benchmarks.speed.measuring import Result
from benchmarks.speed.programs import CPU_S, LoadPlayer
from benchmarks.speed.serving import SETTLING_S, rigged

_USUAL_S = 8
_RATION_EVERY_S = 0.05


@contextmanager
def cpu_quota(pid: int, share: float) -> Iterator[None]:
    """Let a process run for only this fraction of the time, as it would in a container with a CPU quota."""
    stop = threading.Event()

    def ration() -> None:
        while not stop.wait(share * _RATION_EVERY_S):
            os.kill(pid, signal.SIGSTOP)
            time.sleep((1 - share) * _RATION_EVERY_S)
            os.kill(pid, signal.SIGCONT)

    thread = threading.Thread(target=ration)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def overload_lag_s() -> Result:
    return _starve(with_kafka=False)


def worker_overload_lag_s() -> Result:
    return _starve(with_kafka=True)


def _starve(
    with_kafka: bool, devices: int = 2000, given: float = 0.5, starved_s: int = 40, after_s: int = 60
) -> Result:
    """Give the tracker the fraction `given` of the CPU time that it needs, and then let it recover.

    The figure is the age of the oldest position that the subscriber got.
    """
    begins = SETTLING_S + _USUAL_S
    load, levels, lags_s = make_load(devices, begins + starved_s + after_s), [], []
    with rigged(load.site, with_kafka) as rig, LoadPlayer(load, rig.broker_url) as playing:

        def watch(first: int, seconds: int) -> Iterator[int]:
            for second in range(first, first + seconds):
                playing.wait_until(second + 1.5)
                metrics = rig.tracker.metrics()
                levels.append(int(metrics["aisleway_overload_level"]))
                lags_s.append(round(metrics["aisleway_lag_seconds"], 1))
                yield levels[-1]

        playing.wait_until(SETTLING_S)
        cpu_s = rig.tracker.metrics()[CPU_S]
        playing.wait_until(begins)
        needed = (rig.tracker.metrics()[CPU_S] - cpu_s) / _USUAL_S
        with cpu_quota(rig.tracker.pid, given * needed):
            highest = max(watch(begins, starved_s))
        recovery_s = sum(1 for _ in itertools.takewhile(bool, watch(begins + starved_s, after_s)))
        time.sleep(2)
        totals, kinds = rig.tracker.metrics(), [e.kind for e in rig.overload_events()]
        ages_s = [at - position.t for at, position in rig.positions()]
    if not highest or levels[-1] or kinds[:1] + kinds[-1:] != ["overload", "overload_over"]:
        raise RuntimeError(f"it did not degrade and recover: its levels were {levels}, and its events {kinds}")
    details = {
        "devices": devices,
        "given": given,
        "starved_s": starved_s,
        "highest_level": highest,
        "settled_lag_s": max(lags_s[starved_s - 5 : starved_s]),
        "recovery_s": recovery_s,
        "shed_messages": totals["aisleway_dropped_total/overload"],
        "shed_readings": totals["aisleway_inputs_total/overload"],
        "late_readings": totals["aisleway_inputs_total/late"],
        "levels": levels,
        "lags_s": lags_s,
    }
    return Result(max(ages_s), details)
