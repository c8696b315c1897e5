"""Implements `--smooth`, which reads the recordings twice.

The first pass estimates where each device was, from later readings as well as earlier ones. The second runs the same
stages on those positions, so that zones, visits and events follow from them.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

from aisleway.console import progress
from aisleway.errors import InputError
from aisleway.files.recordings import recording_size
from aisleway.site.records import Site
from localizers.methods import DEFAULT_METHOD, tracker_settings
from localizers.particles.smoothing.playback import SmoothedPlayback
from localizers.particles.smoothing.smoother import ParticleSmoother
from localizers.particles.smoothing.tracks import SmoothedTracks
from localizers.radio_model import RadioModel
from streams.offline.locate import run_recordings
from streams.pipeline import Pipeline


def smoothed_pipeline(site: Site, model: RadioModel, method: str, seed: int, recordings: Sequence[Path]) -> Pipeline:
    """Run the first pass, and return a pipeline that plays its positions back. Feed it the same recordings."""
    if method != DEFAULT_METHOD:
        raise InputError(f"--smooth works with the method {DEFAULT_METHOD} only, not with {method}")
    for path in recordings:
        if path.exists() and not path.is_file():
            raise InputError("is not a plain file, and --smooth must read it twice", path)
    tracks = SmoothedTracks()
    smoother = ParticleSmoother(site, model, tracks, tracker_settings(site))
    with progress("Looking ahead", recording_size(recordings)) as advance:
        logging.disable(logging.WARNING)  # The second pass gives the same warnings.
        try:
            for _ in run_recordings(Pipeline(site, model, lambda *_: smoother, seed), recordings, advance):
                pass
        finally:
            logging.disable(logging.NOTSET)
    smoother.finish()
    return Pipeline(site, model, lambda *_: SmoothedPlayback(tracks), seed)
