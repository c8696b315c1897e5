"""A real `serve` that learns: it takes up a model as it runs, goes back, and survives being killed."""

import math
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from aisleway.analytics_messages import LearningStatus
from aisleway.messages import Event, Position
from aisleway.site.folder import save_site
from benchmarks.speed import eager_serve
from localizers.survey_model import encode_model
from streams.learning.basis import basis_digest, layout_digest
from streams.learning.folder import LearningFolder
from streams.learning.sample_file import decode_sample, encode_sample
from streams.learning.schedule import ScheduleSettings
from streams.learning.shelf import ModelShelf
from streams.live.learning.settings import LearningSettings
from streams.live.options import ServeOptions
from streams.live.service import Service
from streams.monitoring.watched_thread import WatchedThread
from testbed.processes import connected_peer
from testbed.servers import LOOPBACK, wait_until
from tests.commands import aisleway
from tests.streams.learning import stand_ins
from tests.streams.live.room import room, scan


class Outputs(list):
    def add(self, site, outputs):
        self.extend(outputs)

    def flush(self):
        pass

    def of(self, kind):
        return [output for output in list(self) if isinstance(output, kind)]


@contextmanager
def serving_a_phone_in_the_middle(options, outputs):
    def send(closing):
        with connected_peer(str(service.connection.address)) as peer:
            while not closing.wait(0.25):
                peer.publish("aisleway/room/scan/phone", scan(time.time(), 6, 6))

    stop = threading.Event()
    with Service([room()], options, [outputs]) as service:
        thread = WatchedThread("serve", lambda: service.run(stop, lambda: service.add_thread("phone", send)))
        thread.start()
        try:
            wait_until(lambda: thread.check() or outputs.of(Position), "the first position", 240)
            yield
        finally:
            stop.set()
            thread.join()
        thread.check()


def test_serve_takes_up_a_model_and_goes_back_with_no_gap_in_a_track(tmp_path):
    def metres_from_the_middle():
        last = outputs.of(Position)[-1]
        return math.hypot(last.x - 6, last.y - 6)

    save_site(room(), tmp_path / "site")
    once = ScheduleSettings(first_after_s=0, min_new_s=1)
    learning, outputs = LearningSettings(once, learner=stand_ins.finds_better, lowest_priority=False), Outputs()
    with serving_a_phone_in_the_middle(ServeOptions(LOOPBACK, 0, 0, data=tmp_path, learning=learning), outputs):
        wait_until(lambda: any(status.changed for status in outputs.of(LearningStatus)), "the model")
        wait_until(lambda: metres_from_the_middle() > 1.5, "the lopsided model to move the phone")
        aisleway("models", tmp_path / "site", "--data", tmp_path, "--back")
        wait_until(lambda: "taken back" in outputs.of(LearningStatus)[-1].detail, "the status")
        since = outputs.of(LearningStatus)[-1].t
        wait_until(lambda: outputs.of(Position)[-1].t > since + 2, "positions under the configured model")

    times = [position.t for position in outputs.of(Position)]
    assert times == [times[0] + second for second in range(len(times))]
    assert "gone" not in {event.kind for event in outputs.of(Event)}
    first, *_, last = statuses = outputs.of(LearningStatus)
    assert (first.changed, first.coverage, first.walks, first.detail) == (None, None, 0, "")
    assert (0.5, 1.5, 1, "It is better.") in [(s.coverage, s.error_m, s.walks, s.detail) for s in statuses]
    assert (last.coverage, last.error_m) == (None, 2)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_killing_serve_while_it_learns_leaves_the_old_model_whole_and_no_orphan(tmp_path, launch):
    site, started = room(), tmp_path / "started"
    save_site(site, tmp_path / "site")
    shelf, old = ModelShelf(LearningFolder.of_site(tmp_path, "room")), encode_model(stand_ins.lopsided_model(site))
    sampler = stand_ins.sampler_after(site, int(time.time()) - 100)
    with shelf.editing() as index:
        index.basis = basis_digest(site, None)
        shelf.add(index, old, stand_ins.summary(), time.time())
        shelf.folder.write(
            shelf.folder.sample_path, encode_sample(layout_digest(site), sampler.walks(), sampler.links())
        )
    arguments = ("serve", tmp_path / "site", "--data", tmp_path, "--http-port", 0)
    program = (sys.executable, "-P", eager_serve.__file__, "--learner", f"{stand_ins.__name__}:never_ends")
    environment = {stand_ins.STARTED_VARIABLE: str(started), "PYTHONPATH": os.pathsep.join(sys.path)}
    serve = launch(*arguments, program=program, environment=environment).wait_until_ready()

    wait_until(started.is_symlink, "the learner, which gets only idle time", 240)
    learner = int(started.readlink().name)
    assert (os.sched_getscheduler(learner), os.getpriority(os.PRIO_PROCESS, learner)) == (os.SCHED_IDLE, 19)
    os.kill(serve.process.pid, signal.SIGKILL)
    wait_until(lambda: not is_running(learner), "the learner to end with its parent")

    again = launch(*arguments, "--mqtt-port", 0).wait_until_ready()
    assert "room: learned model 1 is in force" in again.output
    assert "warning" not in again.output
    assert again.end() == 0
    assert shelf.model_path(1).read_bytes() == old
    assert len(decode_sample(shelf.folder.sample_path.read_bytes()).sample.walks) == 1
