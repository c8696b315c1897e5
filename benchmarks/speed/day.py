"""Measures memory growth over a simulated day, run at full speed through the runner and the sinks of `serve --data`."""

import itertools
import logging
import statistics
import sys

from benchmarks.speed.loads import START
from benchmarks.speed.measuring import Result
from benchmarks.speed.stages import memory_kb, scratch
from dashboards.history.sink import HistorySink
from dashboards.live_state import LiveState
from gateways.simulator.shoppers import ShopperBehaviour, shopper_walks
from gateways.simulator.simulation import Simulation
from gateways.simulator.store import wholesale_store
from localizers.radio_model import build_radio_model
from streams.live.checkpoints import CheckpointFiles
from streams.live.runner import Runner
from streams.mqtt.inbox import Inbox, Watermark
from streams.mqtt.outbox import Outbox
from streams.pipeline import Pipeline
from streams.stages.ingest.stage import IDLE_TICKS

log = logging.getLogger(__name__)

_QUICK = ShopperBehaviour(speed_m_s=(1.0, 1.4), stops=(1, 3), median_stop_s=8.0, queue_step_s=(1.0, 5.0))
"""The behaviour of shoppers who stay about three minutes, where the usual ones stay an hour.

A leak grows with the number of devices or of ticks, so short stays show it as well.
"""
_SAMPLES = 24
_SAVES_PER_SAMPLE = 6


def day_growth_mb(shoppers: int = 20_000, seconds: int = 86_400) -> Result:
    """Measure the growth of memory from the day's second hour to its last.

    The simulator runs in this process, so any growth of its own counts.
    """
    site = wholesale_store()
    trips = itertools.islice(shopper_walks(site, 1, START, behaviour=_QUICK), 500)
    inside = round(shoppers * statistics.mean(walk.end - walk.start for walk in trips) / seconds)
    walks = itertools.islice(shopper_walks(site, inside, START, behaviour=_QUICK), shoppers)
    pipeline, outbox, live_state = Pipeline(site, build_radio_model(site)), Outbox(), LiveState([site.id])
    samples_mb, blocks, published = [], [], 0
    with scratch() as folder:
        history, checkpoints = HistorySink([site.id], folder), CheckpointFiles(folder)
        runner = Runner({site.id: pipeline}, Inbox(), [outbox, live_state, history], None)
        for elapsed_s, second in enumerate(Simulation(site, walks).run(START), start=1):
            runner.process([*second.messages, Watermark(second.t + 1)])
            published += len(outbox.waiting)
            outbox.waiting.clear()
            history.flush()
            if elapsed_s % (seconds // _SAMPLES) == 0:
                samples_mb.append(memory_kb() / 1000)
                blocks.append(sys.getallocatedblocks())
                log.info("%.1f h: %.1f MB, %d objects", elapsed_s / 3600, samples_mb[-1], blocks[-1])
            if elapsed_s % (seconds // _SAMPLES // _SAVES_PER_SAMPLE) == 0:
                history.expire(second.t)
                checkpoints.write({site.id: pipeline.save()}, second.t)
                checkpoints.wait()
        runner.process([Watermark(second.t + IDLE_TICKS)])
        [(tracked,)] = history.databases[site.id].rows("SELECT count(*) FROM devices")
        history.close()
    outbox.close()
    details = {
        "hours": elapsed_s / 3600,
        "shoppers_tracked": tracked,
        "inside": inside,
        "left_at_the_end": pipeline.devices + len(live_state.positions(site.id)),
        "published": published,
        "first_mb": samples_mb[1],
        "last_mb": samples_mb[-1],
        "hourly_mb": samples_mb,
        "hourly_objects": blocks,
    }
    return Result(samples_mb[-1] - samples_mb[1], details)
