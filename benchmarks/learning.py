"""Measures the time and memory of `aisleway learn` in the real mall: python -m benchmarks.learning ../shared/data

It starts from a fifth of the survey, and learns from a quarter, a half and all of the other phones' walks. Then it runs
the command itself, on all of the mall's recordings.
"""

import gzip
import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from aisleway.site.folder import load_site
from aisleway.site.records import Site
from localizers.radio_model import build_radio_model
from localizers.survey import fit_survey
from localizers.survey_model import SurveyModel, save_model
from streams.learning.learner import learn_model
from streams.learning.walks import WalkSample
from streams.offline.surveys import load_survey
from streams.offline.walks import load_walks


def _is_surveyor(device: str) -> bool:
    return int(hashlib.sha1(device.encode()).hexdigest(), 16) % 5 == 0


def thin_survey_and_crowd(site: Site, recordings: Sequence[Path]) -> tuple[SurveyModel, WalkSample]:
    """Return the model of a fifth of the phones in these surveys, and the other phones' walks with no truth."""
    survey = fit_survey(site, load_survey(site, recordings, keep=_is_surveyor))
    with tempfile.TemporaryDirectory() as folder:
        crowd = [Path(folder, f"{i}.jsonl") for i in range(len(recordings))]
        for recording, path in zip(recordings, crowd, strict=True):
            with gzip.open(recording, "rt") as lines, path.open("w") as kept:
                kept.writelines(line for line in lines if not _is_surveyor(line.split('"', 4)[3].rsplit("/", 1)[1]))
        return survey, load_walks(site, build_radio_model(site, survey), crowd)


def main() -> None:
    logging.disable(logging.WARNING)
    mall = Path(sys.argv[1], "mall")
    site, recordings = load_site(mall), sorted(mall.glob("survey/*.jsonl.gz"))
    survey, crowd = thin_survey_and_crowd(site, recordings)
    for every in (4, 2, 1):
        walks, began = crowd.walks[::every], time.process_time()
        learn_model(site, WalkSample(walks), survey)
        hours = sum(walk.seconds for walk in walks) / 3600
        print(f"{hours:.1f} hours of walks: {time.process_time() - began:.0f} s of CPU", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        save_model(survey, model := Path(folder, "thin.model"))
        words = ["learn", mall, *recordings, "--model", model, "--out", Path(folder, "learned.model")]
        began = time.monotonic()
        with subprocess.Popen([sys.executable, "-m", "aisleway", *map(str, words)]) as process:
            usage = os.wait4(process.pid, 0)[2]
        print(f"The command: {time.monotonic() - began:.0f} s, and {usage.ru_maxrss / 2**20:.2f} GB at most")


if __name__ == "__main__":
    main()
