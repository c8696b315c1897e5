"""`--smooth`: recordings are read twice. The first pass works out where each device was, with hindsight; the second
runs the same stages on those places, so that zones, visits and events follow from them."""

import logging
from collections.abc import Sequence
from pathlib import Path

from aisleway.console import progress
from aisleway.errors import InputError
from aisleway.files.recordings import recording_size
from aisleway.site.records import Site
from localizers.methods import DEFAULT_METHOD, tracker_settings
from localizers.particles.smoothing.smoother import ParticleSmoother, SmoothedPlayback, SmoothedTracks
from localizers.radio_model import RadioModel
from streams.offline.locate import run_recordings
from streams.pipeline import Pipeline


def smoothed_pipeline(site: Site, model: RadioModel, method: str, seed: int, recordings: Sequence[Path]) -> Pipeline:
    """Makes the first pass. Give the same recordings to the pipeline that it returns."""
    if method != DEFAULT_METHOD:
        raise InputError(f"--smooth works with the method {DEFAULT_METHOD} only, not with {method}")
    for path in recordings:
        if path.exists() and not path.is_file():
            raise InputError("is not a plain file, and --smooth must read it twice", path)
    memoir = SmoothedTracks()
    reviser = ParticleSmoother(site, model, memoir, tracker_settings(site))
    with progress("Looking ahead", recording_size(recordings)) as advance:
        logging.disable(logging.WARNING)  # The second pass gives the same warnings.
        try:
            for _ in run_recordings(Pipeline(site, model, lambda *_: reviser, seed), recordings, advance):
                pass
        finally:
            logging.disable(logging.NOTSET)
    reviser.finish()
    return Pipeline(site, model, lambda *_: SmoothedPlayback(memoir), seed)
