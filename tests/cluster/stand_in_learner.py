"""Runs `aisleway learner` with no wait between runs, small chunks, and a learner whose models come from files.

The first run gives `first.model` from the working folder. A later run gives `second.model` if that exists, and the
process then kills itself halfway through publishing it. Otherwise the run writes its process id and never ends.
"""

import os
import signal
import threading
from functools import partial
from pathlib import Path

from localizers.survey_model import load_model
from streams.learning.learner import LearningResult


def learn(_site, sample, in_force):
    path = Path("second.model" if in_force else "first.model")
    if not path.exists():
        Path("learning.pid").write_text(str(os.getpid()))
        threading.Event().wait()
    model = load_model(path)
    return LearningResult(model, model.learned, f"{len({walk.visitor for walk in sample.walks})} visitors")


def main():
    from aisleway.cli import main as aisleway
    from streams.cluster import chunks, learner
    from streams.cluster.producer import Producer
    from streams.learning import learner as real
    from streams.learning.schedule import ScheduleSettings

    put = Producer.put

    def put_or_die(producer, kind, partition, key, value):
        if kind == "models" and key.endswith(b"/2") and Path("second.model").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        put(producer, kind, partition, key, value)

    real.learn_model, Producer.put, chunks.CHUNK_BYTES = learn, put_or_die, 4096
    eager = ScheduleSettings(first_after_s=0, every_s=0, min_new_s=1)
    learner.LearnerOptions = partial(learner.LearnerOptions, schedule=eager)
    # At the lowest priority, the other tests would leave a run no time.
    learner.BackgroundRun = partial(learner.BackgroundRun, lowest_priority=False)
    aisleway()
