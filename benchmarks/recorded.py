"""Real recordings in memory, and ways to change and to score them."""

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
from localizers.particles.smoothing.smoother import ParticleSmoother, SmoothedPlayback, SmoothedTracks
from localizers.radio_model import RadioModel, build_radio_model
from localizers.scoring import Score, measure_errors
from localizers.survey import fit_survey
from streams.offline.surveys import load_survey


def recorded_walks(folder: Path, pattern: str = "*") -> Scene:
    """`folder` is a site with `walks/` and `survey/` in it."""
    site, paths = load_site(folder), sorted(folder.glob(f"walks/{pattern}.jsonl.gz"))
    return Scene(site, list(read_recordings(paths)), [row for p in paths for row in load_truth(truth_path(p), site)])


def surveyed_model(
    site: Site, folder: Path, pattern: str = "*", keep: Callable[[str], bool] | None = None
) -> RadioModel:
    """`keep` chooses among the surveying devices."""
    survey = load_survey(site, sorted(folder.glob(f"survey/{pattern}.jsonl.gz")), keep=keep)
    return build_radio_model(site, fit_survey(site, survey))


def with_references(scene: Scene, folder: Path) -> Scene:
    """And the readings between anchors that lie beside the walks."""
    messages = (*scene.messages, *read_recordings([folder / "references.jsonl.gz"]))
    return scene._replace(messages=sorted(messages, key=lambda message: message.arrival))


def rewritten(messages: Sequence[Message], change: Callable[[str, Any, float], None]) -> list[Message]:
    """`change(sender, payload, arrival)` edits each payload in place."""
    result = []
    for message in messages:
        payload = json.loads(message.payload)
        change(message.topic.rsplit("/", 1)[1], payload, message.arrival)
        result.append(message._replace(payload=json.dumps(payload).encode()))
    return result


def louder(messages: Sequence[Message], decibels: Callable[[str, str, float], float]) -> list[Message]:
    """`decibels(receiver, emitter, arrival)` is added to each reading."""

    def change(sender: str, payload: Any, arrival: float) -> None:
        for reading in payload.get("readings", ()):
            reading["rssi"] += decibels(sender, reading["id"], arrival)

    return rewritten(messages, change)


def with_offsets(scene: Scene, seed: int, since: float = 0) -> list[Message]:
    """Each gateway hears everything up to 8 dB stronger or weaker."""
    random = np.random.default_rng(seed)
    offsets = {anchor.id: round(random.uniform(-8, 8)) for anchor in scene.site.anchors}
    return louder(scene.messages, lambda gateway, _, arrival: offsets[gateway] * (arrival >= since))


def a_third(which: int) -> Callable[[str], bool]:
    return lambda device: hashlib.sha256(device.encode()).digest()[0] % 3 == which


def score(
    scene: Scene,
    messages: Sequence[Message] | None = None,
    model: RadioModel | None = None,
    seed: int = 0,
    method: str | Maker = DEFAULT_METHOD,
) -> Score:
    outputs = outputs_of(scene.site, scene.messages if messages is None else messages, model, seed, method)
    result = measure_errors(positions_in(outputs), scene.truth).score()
    if result is None:
        raise ValueError("there are no positions near the truth's times")
    return result


def smoothed_score(scene: Scene, model: RadioModel | None = None, seed: int = 0) -> Score:
    model, memoir = model or build_radio_model(scene.site), SmoothedTracks()
    reviser = ParticleSmoother(scene.site, model, memoir)
    score(scene, None, model, seed, lambda *_: reviser)
    reviser.finish()
    return score(scene, None, model, seed, lambda *_: SmoothedPlayback(memoir))


def mean_score(scores: Sequence[Score]) -> Score:
    return Score._make(np.mean(scores, axis=0).tolist())
