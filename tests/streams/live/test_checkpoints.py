"""Saving and resuming the checkpoint files of `serve`, including damaged ones."""

import json
from functools import partial

import pytest

from aisleway.errors import InputError
from aisleway.files.packing import pack_versioned
from aisleway.messages import Event, Message, Position
from localizers.methods import DEFAULT_METHOD
from localizers.radio_model import load_radio_model
from streams.live.checkpoints import FORM, VERSION, CheckpointFiles
from streams.live.runner import Runner
from streams.mqtt.inbox import Inbox, Resumed, Watermark
from streams.pipeline import Pipeline
from streams.startup.warm_up import warm_up
from tests.streams.live.room import room, scan

T = 1_700_000_000.0
build = partial(Pipeline, room(), load_radio_model(room()))


class Collector(list):
    def add(self, site, outputs):
        self.extend(outputs)

    def flush(self):
        pass


def scans(seconds):
    return [Message("aisleway/room/scan/phone", json.dumps(scan(T + s)).encode(), T + s) for s in seconds]


def outputs_of(pipeline, entries):
    sink = Collector()
    Runner({"room": pipeline}, Inbox(), [sink], None).process(entries)
    return sink


@pytest.fixture
def checkpoints(tmp_path):
    """Checkpoint files that hold a pipeline which has tracked a phone for ten seconds."""
    checkpoints, pipeline = CheckpointFiles(tmp_path / "data"), build()
    outputs_of(pipeline, scans(range(10)))
    checkpoints.write({"room": pipeline.save()}, T + 10)
    checkpoints.wait()
    return checkpoints


def test_the_warm_up_reaches_the_tracker():
    assert warm_up(room(), load_radio_model(room()), DEFAULT_METHOD) > 1


def test_a_resumed_pipeline_goes_on_exactly(checkpoints):
    unbroken = outputs_of(build(), scans(range(20)))
    resumed = outputs_of(checkpoints.resume("room", build, T + 10), scans(range(10, 20)))
    assert sum(isinstance(output, Position) for output in resumed) == 10
    assert resumed == unbroken[-len(resumed) :]


def test_a_device_that_left_during_a_restart_is_gone(checkpoints):
    pipeline = checkpoints.resume("room", build, T + 3600)
    assert pipeline.devices == 1
    outputs = outputs_of(pipeline, [Resumed(T + 3600), Watermark(T + 3610)])
    assert [(output.kind, output.device) for output in outputs if isinstance(output, Event)] == [
        ("gone", "phone"),
        ("exit", "phone"),
    ]
    assert max(output.t for output in outputs if isinstance(output, Position | Event)) < T + 60
    assert pipeline.devices == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:3000] + bytes([data[3000] ^ 1]) + data[3001:],
    ],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_checkpoint_is_set_aside(checkpoints, caplog, damage):
    path = checkpoints.path("room")
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    assert checkpoints.resume("room", build, T + 10) is None
    assert [(file.name, file.read_bytes()) for file in path.parent.iterdir()] == [("room.unusable", damaged)]
    assert "damaged" in caplog.text


def test_a_checkpoint_from_the_future_does_not_stall_the_site(checkpoints, caplog):
    assert checkpoints.resume("room", build, T - 3590) is None
    assert "3600 s ahead" in caplog.text


def test_a_newer_checkpoint_is_refused_and_kept(checkpoints):
    checkpoints.path("room").write_bytes(pack_versioned(FORM, VERSION + 1, {}))
    with pytest.raises(InputError, match=f"room.checkpoint: .*version {VERSION + 1}"):
        checkpoints.resume("room", build, T)
    assert checkpoints.path("room").exists()


def test_a_failed_write_leaves_the_last_checkpoint(checkpoints, caplog):
    checkpoints.path("room").with_name(".room.checkpoint").mkdir()
    checkpoints.write({"room": build().save()}, T + 20)
    checkpoints.wait()
    assert "cannot be saved" in caplog.text
    assert checkpoints.resume("room", build, T + 20).devices == 1


def test_a_sink_that_cannot_flush_stops_the_checkpoint(tmp_path):
    class Full(Collector):
        def flush(self):
            raise OSError("no space left")

    runner = Runner({"room": build()}, Inbox(), [Full()], CheckpointFiles(tmp_path))
    runner.finish()
    runner.run()
    assert list(tmp_path.iterdir()) == []
