"""Makes a sample of each stored form as this code writes it, from made-up readings.

The samples of a release are never made again, since they are the proof that later code reads what it stored.
"""

import json
import shutil
import tempfile
from collections import Counter
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import click
import numpy as np

from aisleway.files.packing import pack_versioned
from aisleway.files.recordings import open_recording, recording_line
from aisleway.files.spool import Spool
from aisleway.messages import Message, Reading
from aisleway.site.folder import load_site, save_site
from aisleway.site.records import Privacy, ZoneRule
from aisleway.site.truth import TruthRow, save_truth, truth_path
from dashboards.history.sink import HistorySink
from dashboards.phone_links import Grant, PhoneLinks
from dashboards.survey_recorder import Mark, Marks, SurveyRecorder
from gateways.agent.batches import ScanBatch
from gateways.agent.settings import AgentSettings
from gateways.agent.uploader import Uploader
from localizers.methods import DEFAULT_METHOD
from localizers.particles.state import cloud
from localizers.particles.state.device import empty_memory
from localizers.radio_model import build_radio_model, load_radio_model
from localizers.survey import fit_survey
from localizers.survey_model import LearningSummary, encode_model, load_model, save_model
from streams.cluster import bridged_site
from streams.cluster.chunks import split
from streams.cluster.layout import BATCHES, OUTPUTS, TopicLayout
from streams.cluster.partition import Partition, WorkerSetup
from streams.cluster.serialization import serialize
from streams.learning.basis import basis_digest, layout_digest
from streams.learning.candidates import CandidateFitter, try_model
from streams.learning.folder import LearningFolder
from streams.learning.sample_file import encode_sample
from streams.learning.shelf import ModelShelf
from streams.live.checkpoints import CheckpointFiles
from streams.offline.surveys import load_survey
from streams.offline.walks import load_walks
from streams.pipeline import Pipeline
from streams.sinks.line_protocol import output_lines
from streams.stages.ingest.stage import IngestStage
from streams.stages.track import stage as track
from tests.streams.live.room import room, scan

SAMPLES = Path(__file__).with_name("samples")
T = 1_700_000_000.0
SAVED_AT = T + 20
"""A phone has stood at 2, 2 since T."""
LAYOUT = TopicLayout("sample", 1)
AGENT = AgentSettings("room", "sw")


def heard(t, x=2.0, y=2.0):
    return Message("aisleway/room/scan/phone", json.dumps(scan(t, x, y)).encode(), t)


def clocks_at(wall, boot):
    return SimpleNamespace(boot=boot, steady=lambda: 100.0, wall=lambda: wall)


def worker_of(site, saved=None):
    return Partition(
        WorkerSetup({site.id: site}, lambda _: load_radio_model(site), DEFAULT_METHOD), LAYOUT, Counter(), saved
    )


def records_of(batches):
    return [value for batch in batches for value in split(serialize("room", 1, batch).data)]


def work(worker, records):
    """The outputs of a lone worker, whose records to itself come straight back."""
    outputs = []

    def accept(kind, value):
        for made in worker.accept(kind, worker.offsets[kind], value):
            outputs.extend(made.outputs)
            for record in made.records:
                for chunk in split(record.data) if record.kind != OUTPUTS else ():
                    accept(record.kind, chunk)

    for record in records:
        accept(BATCHES, record)
    return outputs


def tracker_layout():
    """A checkpoint holds these arrays as bare bytes, so nothing in it says what they mean."""
    arrays = {name: f"{a.dtype.descr} {a.shape[1:]}" for name, a in empty_memory(0, 0, 1)._asdict().items()}
    rows = {name: value for name, value in vars(cloud).items() if name.isupper() and isinstance(value, int)}
    return {"version": track._STATE_VERSION, "arrays": arrays, "rows": rows}


def make_samples(folder):
    written = replace(
        room(), timezone="Europe/Berlin", zone_rules=(ZoneRule("West", "till", 3),), privacy=Privacy(False, 7)
    )
    save_site(written, folder / "site")
    site = load_site(folder / "site")
    step = {"t": T + 1, "steps": [{"t": T + 0.9, "heading": 90, "length": 0.3}]}
    logged = {
        "deviceId": "logger",
        "messageId": 1,
        "payload": [{"name": "pedometer", "time": T * 1e9, "values": {"steps": 5}}],
    }
    messages = [heard(T + s / 2) for s in range(40)]
    messages[3:3] = [
        Message("aisleway/room/steps/phone", json.dumps(step).encode(), T + 1),
        Message("aisleway/room/sensor-logger", json.dumps(logged).encode(), T + 1),
    ]
    _make_model(site, folder)
    _make_data(site, messages, folder / "data")
    _make_learning(site, folder)
    _make_kafka(site, messages, folder / "kafka")
    _make_gateway_spool(folder / "gateway-spool")
    (folder / "tracker-layout.json").write_text(json.dumps(tracker_layout(), indent=1) + "\n")
    for lock in folder.rglob("lock"):
        lock.unlink()


def _make_model(site, folder):
    """From three straight walks, in free space."""
    recording = folder / "walk.jsonl.gz"
    truth = [TruthRow(T + 40 * lane + s, "phone", 1 + s / 3, 2 + 4 * lane, "1") for lane in range(3) for s in range(31)]
    with open_recording(recording) as file:
        file.writelines(recording_line(heard(row.t, row.x, row.y)) for row in truth)
    save_truth(truth, truth_path(recording))
    save_model(fit_survey(site, load_survey(site, [recording])), folder / "survey.model")


def _make_data(site, messages, data):
    pipeline, checkpoints = Pipeline(site, load_radio_model(site)), CheckpointFiles(data)
    outputs = [output for message in messages for output in pipeline.accept(message)]
    checkpoints.write({site.id: pipeline.save()}, SAVED_AT)
    checkpoints.wait()
    outputs += pipeline.finish() + pipeline.advance(T + 2000)

    history = HistorySink([site.id], data)
    history.add(site.id, outputs)
    history.flush()
    history.close()

    spool, lines = Spool(data / "influx", 1 << 20), output_lines(site.id, outputs)
    spool.put("\n".join(lines).encode(), len(lines))
    spool.close()

    with patch("dashboards.survey_recorder.time", SimpleNamespace(time=lambda: T)):
        recorder = SurveyRecorder(site, data / "surveys", lambda message, device: True)
        recorder.start("phone", "monday")
        recorder.record(messages[0])
        recorder.set_marks("phone", Marks("monday", 1, [Mark(T, 2, 2, "1"), Mark(T + 1, 3, 2, "1")]))

    (data / "link.txt").write_text(PhoneLinks(data).token(Grant(site.id, "phone", "guide")))


def _make_learning(site, folder):
    """A sample of the survey's walks, and a shelf with the model that they teach. It need not be the better one."""
    survey = load_model(folder / "survey.model")
    sample = load_walks(site, build_radio_model(site, survey), [folder / "walk.jsonl.gz"])
    fitter = CandidateFitter(site, sample, survey)
    labels = try_model(site, fitter.model_in_force, fitter.correction_in_force, sample.walks).labels
    model = fitter.fit(np.arange(len(labels)), labels)
    model.learned = LearningSummary(int(T) + 110, len(labels), 110, 0.5, 1.0, 1.5)
    shelf = ModelShelf(LearningFolder.of_site(folder / "data", site.id))
    with shelf.editing() as index:
        index.basis = basis_digest(site, (folder / "survey.model").read_bytes())
        shelf.add(index, encode_model(model), model.learned, SAVED_AT)
        shelf.folder.write(shelf.folder.sample_path, encode_sample(layout_digest(site), sample.walks, sample.links))


def _make_kafka(site, messages, folder):
    """The values of three records. The worker has yet to read the last batch."""
    ingest, worker = IngestStage(site, 1), worker_of(site)
    *read, unread = records_of([batch for message in messages for batch in ingest.accept(message)] + ingest.flush())
    work(worker, read)
    bridge = pack_versioned(bridged_site._FORM, bridged_site._VERSION, bridged_site._Checkpoint(1, ingest.save(), 17))
    folder.mkdir()
    (folder / "batch.record").write_bytes(unread)
    for name, state in (("worker.record", worker.save()), ("bridge.record", bridge)):
        (value,) = split(state)
        (folder / name).write_bytes(value)


def _make_gateway_spool(folder):
    spool, clocks = Spool(folder, 1 << 20, suffix="jsonl"), clocks_at(T, "first")
    batch = ScanBatch.from_readings(clocks, [Reading("tag", -70, 99.75, -59, "c1:00:00:00:00:01")], [])
    Uploader(AGENT, clocks, spool, False).upload(None, batch)
    spool.close()


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), default=SAMPLES / version("aisleway"))
@click.option("--overwrite", is_flag=True, help="Replace the samples of a version that has not been released.")
def main(folder, overwrite):
    if folder.exists() and not (overwrite and (folder / "tracker-layout.json").exists()):
        raise click.ClickException(f"{folder} exists; --overwrite replaces it, if it holds samples")
    with tempfile.TemporaryDirectory() as scratch:
        make_samples(Path(scratch, "samples"))
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(Path(scratch, "samples"), folder)
    click.echo(f"Wrote {folder}")


if __name__ == "__main__":
    main()
