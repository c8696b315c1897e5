"""Loads real recordings into memory, alters them for experiments, and scores a localizer on them."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aisleway.files.recordings import read_recordings
from aisleway.messages import Message
from aisleway.site.folder import load_site
from aisleway.site.records import Site
from aisleway.site.truth import load_truth, truth_path
from benchmarks.scenes import Scene, outputs_of, positions_in
from localizers.methods import DEFAULT_METHOD, Maker
from localizers.particles.smoothing.playback import SmoothedPlayback
from localizers.particles.smoothing.smoother import ParticleSmoother
from localizers.particles.smoothing.tracks import SmoothedTracks
from localizers.radio_model import RadioModel, build_radio_model
from localizers.scoring import Score, measure_errors
from localizers.survey import fit_survey
from streams.offline.surveys import load_survey


def recorded_walks(folder: Path, pattern: str = "*") -> Scene:
    """Load the site in `folder`, and the recordings in its `walks/` that match `pattern`, with their truth."""
    site, paths = load_site(folder), sorted(folder.glob(f"walks/{pattern}.jsonl.gz"))
    return Scene(site, list(read_recordings(paths)), [row for p in paths for row in load_truth(truth_path(p), site)])


def surveyed_model(
    site: Site, folder: Path, pattern: str = "*", keep: Callable[[str], bool] | None = None
) -> RadioModel:
    """Fit a radio model to the recordings in the folder's `survey/`. `keep` selects surveying devices by id."""
    survey = load_survey(site, sorted(folder.glob(f"survey/{pattern}.jsonl.gz")), keep=keep)
    return build_radio_model(site, fit_survey(site, survey))


def with_references(scene: Scene, folder: Path) -> Scene:
    """Return the scene with the readings between anchors from the folder's `references.jsonl.gz` merged in."""
    messages = (*scene.messages, *read_recordings([folder / "references.jsonl.gz"]))
    return scene._replace(messages=sorted(messages, key=lambda message: message.arrival))


def rewritten(messages: Sequence[Message], change: Callable[[str, Any, float], None]) -> list[Message]:
    """Return copies of the messages, with each JSON payload edited by `change(sender, payload, arrival)`."""
    result = []
    for message in messages:
        payload = json.loads(message.payload)
        change(message.topic.rsplit("/", 1)[1], payload, message.arrival)
        result.append(message._replace(payload=json.dumps(payload).encode()))
    return result


def louder(messages: Sequence[Message], decibels: Callable[[str, str, float], float]) -> list[Message]:
    """Return copies of the messages with `decibels(receiver, emitter, arrival)` added to each reading's RSSI."""

    def change(sender: str, payload: Any, arrival: float) -> None:
        for reading in payload.get("readings", ()):
            reading["rssi"] += decibels(sender, reading["id"], arrival)

    return rewritten(messages, change)


def with_offsets(scene: Scene, seed: int, since: float = 0) -> list[Message]:
    """Return the scene's messages with a random gain of up to ±8 dB for each gateway, from the time `since` on."""
    random = np.random.default_rng(seed)
    offsets = {anchor.id: round(random.uniform(-8, 8)) for anchor in scene.site.anchors}
    return louder(scene.messages, lambda gateway, _, arrival: offsets[gateway] * (arrival >= since))


def a_third(which: int) -> Callable[[str], bool]:
    """Return a filter that keeps a fixed third of all devices. `which` is 0, 1 or 2."""
    return lambda device: hashlib.sha256(device.encode()).digest()[0] % 3 == which


def score(
    scene: Scene,
    messages: Sequence[Message] | None = None,
    model: RadioModel | None = None,
    seed: int = 0,
    method: str | Maker = DEFAULT_METHOD,
) -> Score:
    """Track the scene's messages, or `messages` in their place, and score the positions against the scene's truth."""
    outputs = outputs_of(scene.site, scene.messages if messages is None else messages, model, seed, method)
    result = measure_errors(positions_in(outputs), scene.truth).score()
    if result is None:
        raise ValueError("there are no positions near the truth's times")
    return result


def smoothed_score(scene: Scene, model: RadioModel | None = None, seed: int = 0) -> Score:
    """Score the scene as `locate --smooth` tracks it."""
    model, tracks = model or build_radio_model(scene.site), SmoothedTracks()
    smoother = ParticleSmoother(scene.site, model, tracks)
    score(scene, None, model, seed, lambda *_: smoother)
    smoother.finish()
    return score(scene, None, model, seed, lambda *_: SmoothedPlayback(tracks))


def mean_score(scores: Sequence[Score]) -> Score:
    return Score._make(np.mean(scores, axis=0).tolist())
