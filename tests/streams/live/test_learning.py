"""A served site's sample, shelf and background runs, with the commands that change them, in simulated time."""

import os
import signal
import stat
from dataclasses import replace

import msgspec
import pytest
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.errors import NewerVersionError
from aisleway.site.folder import load_site, save_site
from aisleway.site.records import Privacy
from dashboards.history.sink import HistorySink
from localizers.radio_model import load_radio_model
from localizers.survey_model import encode_model, load_model, save_model
from streams.learning.folder import LearningFolder
from streams.learning.sample_file import decode_sample
from streams.learning.schedule import ScheduleSettings
from streams.learning.shelf import ModelShelf
from streams.live.learning.loop import LearningLoop
from streams.live.learning.settings import LearningSettings
from streams.live.learning.site import SiteLearning
from streams.pipeline import Pipeline
from testbed.servers import wait_until
from tests.commands import aisleway
from tests.streams.learning import stand_ins
from tests.streams.learning.batches import T, batches_of, heard_in_room
from tests.streams.live.room import room

AT_ONCE = ScheduleSettings(first_after_s=0, every_s=0, min_new_s=10)
NOW = T + 100


def no_wait():
    pass


class Store:
    """A site's folder and a data folder, with what `serve` does to them."""

    def __init__(self, tmp_path):
        self.site, self.path, self.data = room(), tmp_path / "site", tmp_path / "data"
        save_site(self.site, self.path)
        self.data.mkdir()
        HistorySink(["room"], self.data).close()
        self.folder = LearningFolder.of_site(self.data, "room")
        self.shelf = ModelShelf(self.folder)
        self.started = []

    def start(self, learner=stand_ins.finds_better, site=None, model=None, now=NOW):
        site, settings = site or self.site, LearningSettings(AT_ONCE, learner=learner, lowest_priority=False)
        self.started.append(SiteLearning(site, self.folder, load_radio_model(site, model), model, settings, now))
        return self.started[-1]

    def shelve(self, count=1):
        basis = self.start().models.basis
        for n in range(count):
            model = stand_ins.lopsided_model(self.site, stand_ins.summary(error_m=1 + n / 10))
            with self.shelf.editing() as index:
                index.basis = basis
                self.shelf.add(index, encode_model(model), model.learned, T + n)

    def models(self, *options):
        return aisleway("models", self.path, "--data", self.data, *options)


@pytest.fixture
def store(tmp_path):
    yield (store := Store(tmp_path))
    for learning in store.started:
        learning.end_run()


def walk(learning, first=0, seconds=60):
    for batch in batches_of(learning.site, [heard_in_room(T + first + second) for second in range(seconds)]):
        learning.sample.queue(batch)
    learning.sample.take_queued(no_wait)
    return learning


def run_to_its_end(learning, now=NOW):
    assert learning.is_due(now)
    learning.start_run(now, no_wait)
    wait_until(lambda: learning.run.process.is_done, "the learner")


def learn(learning, now=NOW):
    run_to_its_end(learning, now)
    learning.collect_run(now)
    return learning.follow_shelf(now)


def level_of_sw(learning):
    return learning.models.served.radio_model.sources.level_db[0, 0]


@pytest.mark.slow
def test_a_better_model_is_put_in_force_and_is_still_there_with_the_sample_after_a_restart(store):
    learning = walk(store.start())
    assert (learning.status(NOW).changed, learning.status(NOW).error_m, level_of_sw(learning)) == (None, None, -59)
    assert learn(learning)

    again = store.start(now=NOW + 10)
    status = again.status(NOW + 10)
    assert (status.changed, status.coverage, status.error_m, status.first_error_m) == (NOW, 0.5, 1.5, 2.0)
    assert (status.walks, status.seconds, status.detail, level_of_sw(again)) == (1, 60, "It is better.", -51)
    assert not again.is_due(NOW + 10)
    assert learn(walk(again, first=200), T + 300)
    assert (again.models.served.summary.walks, again.status(T + 300).error_m) == (2, 0.75)  # It began from the first.
    modes = {stat.S_IMODE(path.stat().st_mode) for path in (store.folder.path, *store.folder.path.iterdir())}
    assert modes == {0o700, 0o600}


@pytest.mark.slow
def test_a_candidate_that_is_no_better_changes_only_the_verdict(store):
    learning = walk(store.start(stand_ins.finds_no_better))
    assert not learn(learning)
    status = learning.status(NOW)
    assert (status.changed, status.error_m, status.first_error_m, status.detail) == (None, 2, 2, "It is no better.")


@pytest.mark.slow
def test_a_learner_that_crashes_is_killed_or_takes_too_long_gives_only_a_warning(store, caplog):
    store.shelve()
    assert not learn(walk(store.start(stand_ins.crashes)))
    assert "the learner ended with status 1: MemoryError: no room for the grid; the model in force stays" in caplog.text

    learning = walk(store.start(stand_ins.never_ends))
    learning.start_run(NOW, no_wait)
    os.kill(learning.run.process.pid, signal.SIGKILL)
    wait_until(lambda: learning.collect_run(NOW) or learning.run is None, "the run's end")
    assert "the learner was ended by signal 9" in caplog.text

    learning.start_run(NOW, no_wait)
    process = learning.run.process
    learning.collect_run(NOW + 3 * 3600)
    assert "the learner was ended after 180 minutes" in caplog.text
    assert process.is_done
    assert store.shelf.read().in_force.number == 1


def test_the_shelf_keeps_five_models_and_each_serves_as_a_model_file(store):
    store.shelve(7)
    assert sorted(path.name for path in store.folder.path.glob("*.model")) == [f"{n}.model" for n in range(3, 8)]
    heading, newest, *_, oldest, in_force = store.models().splitlines()
    assert heading.split() == ["Model", "Learned", "Walks", "Hours", "Floor", "Error", "Unlearned", "State"]
    assert " ".join(newest.split()) == "7 2027-01-15 08:00 1 0.0 50% 1.60 m 2.00 m in force"
    assert (oldest.split()[0], oldest.split()[-1]) == ("3", "kept")
    assert in_force == f"In force: model 7, whose file is {store.folder.path / '7.model'}."
    assert load_model(store.folder.path / "7.model").learned.error_m == 1.6


def test_going_back_reaches_a_running_site_drops_its_walks_and_pauses_it_for_a_day(store, monkeypatch):
    store.shelve(2)
    learning = walk(store.start())
    monkeypatch.setattr("time.time", lambda: NOW)
    said = store.models("--back")
    assert "In force: model 1" in said
    assert "Learning is paused until 2027-01-16 08:01" in said
    assert learning.obey_discard()
    assert learning.follow_shelf(NOW)
    assert (learning.models.served.number, learning.status(NOW).walks, learning.status(NOW).changed) == (1, 0, NOW)
    assert not walk(learning, first=100).is_due(NOW + 86_000)
    assert learning.is_due(NOW + 86_500)

    assert "In force: the configured model." in store.models("--back")
    assert learning.follow_shelf(NOW)
    assert level_of_sw(learning) == -59
    refused = CliRunner().invoke(main, ["models", str(store.path), "--data", str(store.data), "--back"])
    assert (refused.exit_code, "none to go back from" in refused.stderr) == (1, True)


def test_models_names_a_folder_that_is_not_the_data_folder(store):
    refused = CliRunner().invoke(main, ["models", str(store.path), "--data", str(store.path)])
    assert (refused.exit_code, "holds no learning of the site room" in refused.stderr) == (1, True)


def test_forget_drops_the_stored_sample_the_open_walks_the_queue_and_a_run(store):
    learning = walk(store.start(stand_ins.never_ends))
    learning.start_run(NOW, no_wait)
    process = learning.run.process
    for batch in batches_of(store.site, [heard_in_room(T + 60 + second) for second in range(20)]):
        learning.sample.queue(batch)
    (store.folder.path / ".sample").write_bytes(b"what a crash left")

    assert "discarded the whole sample" in aisleway("forget", "phone", "--data", store.data)
    assert learning.sample.store(no_wait) is None  # Even before it has noticed.
    assert [path.name for path in store.folder.path.iterdir()] == ["token"]
    assert learning.obey_discard()
    learning.sample.take_queued(no_wait)
    assert (learning.run, process.is_done, learning.sample.sampler.sample().walks) == (None, True, [])
    assert not learning.obey_discard()
    assert walk(learning, first=100).sample.store(no_wait)


@pytest.mark.slow
def test_a_model_that_was_learned_before_forget_is_not_shelved_after_it(store):
    learning = walk(store.start())
    run_to_its_end(learning)
    aisleway("forget", "phone", "--data", store.data)
    learning.collect_run(NOW)
    assert store.shelf.read().models == []


def test_the_file_loses_its_walks_when_they_expire_although_nothing_new_comes(store):
    learning = walk(store.start(site=replace(store.site, privacy=Privacy(keep_positions_days=1))))
    learning.store_if_due(NOW + 1500, no_wait)
    assert len(decode_sample(store.folder.sample_path.read_bytes()).sample.walks) == 1
    learning.store_if_due(T + 87_000, no_wait)
    assert decode_sample(store.folder.sample_path.read_bytes()).sample.walks == []


def test_another_survey_takes_the_learned_model_out_of_force_until_the_old_one_is_back(store, tmp_path, caplog):
    store.shelve()
    walk(store.start()).sample.store(no_wait)
    save_model(msgspec.structs.replace(stand_ins.lopsided_model(store.site), learned=None), tmp_path / "new.model")
    learning = store.start(model=tmp_path / "new.model")
    assert (learning.models.served.number, learning.status(NOW).walks) == (None, 1)
    assert "Learned model 1 is no longer used" in learning.status(NOW).detail
    assert "Learned model 1 is no longer used, since the configured model" in caplog.text
    assert "from another survey or layout" in store.models()
    assert store.start().models.served.number == 1


def test_a_moved_anchor_ends_the_model_and_the_sample_but_a_new_rule_or_order_does_not(store, caplog):
    store.shelve()
    walk(store.start()).sample.store(no_wait)
    learning = store.start(site=replace(load_site(store.path), anchors=store.site.anchors[::-1], count_trolleys=True))
    assert (learning.models.served.number, learning.status(NOW).walks, caplog.text) == (1, 1, "")
    first, *others = store.site.anchors
    learning = store.start(site=replace(store.site, anchors=(replace(first, x=3), *others)))
    assert (learning.models.served.number, learning.status(NOW).walks) == (None, 0)
    assert "was recorded before the site's floors or anchors changed" in caplog.text


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:-20] + bytes([data[-20] ^ 1]) + data[-19:]]
)
@pytest.mark.parametrize(
    ("name", "number", "walks", "warning"),
    [
        ("2.model", 1, 1, "the model before it is used"),
        ("shelf", None, 1, "set aside as shelf.unusable"),
        ("sample", 2, 0, "it is deleted, and sampling starts afresh"),
    ],
)
def test_a_damaged_file_is_named_once_and_the_rest_is_used(store, caplog, damage, name, number, walks, warning):
    store.shelve(2)
    walk(store.start()).sample.store(no_wait)
    path = store.folder.path / name
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        learning = store.start()
        assert (learning.models.served.number, learning.status(NOW).walks) == (number, walks)
    (said,) = caplog.messages
    assert said.startswith(f"{path}: ")
    assert warning in said


def test_a_missing_model_is_passed_over_even_if_the_shelf_cannot_be_written(store, caplog):
    store.shelve(2)
    store.shelf.model_path(2).unlink()
    (store.folder.path / ".shelf").mkdir()  # It is in the way of the file that would replace the index.
    learning = store.start()
    assert not learning.follow_shelf(NOW)
    assert learning.models.served.number == 1
    assert caplog.messages == [f"{store.shelf.model_path(2)}: is missing; the model before it is used"]


@pytest.mark.parametrize("name", ["shelf", "sample"])
def test_a_later_versions_file_is_refused_and_left_alone(store, name):
    store.shelve()
    walk(store.start()).sample.store(no_wait)
    path = store.folder.path / name
    path.write_bytes(later := msgspec.msgpack.encode(msgspec.msgpack.decode(path.read_bytes()) | {"version": 99}))
    with pytest.raises(NewerVersionError, match=f"{name}: .* version 99"):
        store.start()
    assert path.read_bytes() == later


@pytest.mark.parametrize(
    ("line", "method", "learns", "keeps_model"),
    [
        ("", "default", True, True),
        ("learning: off", "default", False, True),
        ("calibration: off", "default", False, False),
        ("", "centroid", False, False),
    ],
)
def test_what_stops_learning_deletes_the_sample(store, line, method, learns, keeps_model):
    store.shelve()
    walk(store.start()).sample.store(no_wait)
    settings = store.path / "site.yaml"
    settings.write_text(settings.read_text().replace("calibration: pooled", line))
    save_site(load_site(store.path), store.path)  # As the staff page does.
    site = load_site(store.path)
    model = load_radio_model(site)
    loop = LearningLoop(store.data, method, LearningSettings())
    assert (loop.add_site(site, model, None) is not model) == keeps_model
    loop.attach({"room": (pipeline := Pipeline(site, model))})
    assert (pipeline.on_batch is not None, store.folder.sample_path.exists()) == (learns, learns)
