"""The real office recordings, and ways to rewrite them."""

import json
from functools import cache

from aisleway.recordings import read_recordings
from aisleway.site_files import load_site
from aisleway.truth import load_truth, truth_path
from benchmarks.scenes import Scene, outputs_of, positions_in
from localizers.radio_model import build_radio_model
from localizers.scoring import measure_errors
from localizers.survey import fit_survey
from streams.surveys import load_samples


@cache
def office_walks(shared, pattern="*"):
    site = load_site(shared / "data/office")
    paths = sorted(shared.glob(f"data/office/walks/{pattern}.jsonl.gz"))
    return Scene(site, list(read_recordings(paths)), [row for p in paths for row in load_truth(truth_path(p), site)])


@cache
def office_model(shared, pattern="*"):
    site = load_site(shared / "data/office")
    surveys = sorted(shared.glob(f"data/office/survey/{pattern}.jsonl.gz"))
    return build_radio_model(site, fit_survey(site, load_samples(site, surveys)))


def score(scene, messages=None, model=None, seed=0):
    outputs = outputs_of(scene.site, scene.messages if messages is None else messages, model, seed)
    return measure_errors(positions_in(outputs), scene.truth).score()


def rewritten(messages, change):
    """`change(sender, payload, arrival)` edits each payload in place."""
    result = []
    for message in messages:
        payload = json.loads(message.payload)
        change(message.topic.rsplit("/", 1)[1], payload, message.arrival)
        result.append(message._replace(payload=json.dumps(payload).encode()))
    return result


def louder(messages, decibels):
    """`decibels(receiver, emitter, arrival)` is added to each reading."""

    def change(sender, payload, arrival):
        for reading in payload["readings"]:
            reading["rssi"] += decibels(sender, reading["id"], arrival)

    return rewritten(messages, change)


def swapped(messages):
    """Each emitter reports that it heard the receiver."""
    result = []
    for message in messages:
        stem, receiver = message.topic.rsplit("/", 1)
        payload = json.loads(message.payload)
        for reading in payload["readings"]:
            scan = {"t": payload["t"], "readings": [reading | {"id": receiver}]}
            result.append(message._replace(topic=f"{stem}/{reading['id']}", payload=json.dumps(scan).encode()))
    return result
