"""Runs the learner in a child process at the lowest priority, so that it takes only time that nothing else wants.

The child is given everything through a pipe and answers through another. It writes no file, so its end, at any moment,
damages nothing.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from aisleway.site.records import Site
from localizers.radio_model import build_radio_model
from localizers.survey_model import LearningSummary, SurveyModel, decode_model, encode_model
from streams.learning.sample_file import decode_sample
from streams.learning.walks import WalkSample

if TYPE_CHECKING:
    from streams.learning.learner import LearningResult

Learner = Callable[[Site, WalkSample, SurveyModel | None], "LearningResult"]
"""A function like `learn_model`. The child imports it by its name, so it must be at the top level of a module."""

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_KILL_TIMEOUT_S = 5.0
_ERROR_TAIL_BYTES = 500


def default_learner(site: Site, sample: WalkSample, in_force: SurveyModel | None) -> "LearningResult":
    """Call `learn_model`. It is imported only here, in the child, which keeps the parent's start short."""
    from streams.learning.learner import learn_model

    return learn_model(site, sample, in_force)


class RunOutcome(NamedTuple):
    """A `LearningResult` whose model is the content of its file."""

    model: bytes | None
    summary: LearningSummary | None
    verdict: str


class LearningJob(NamedTuple):
    """What one run is given. The sample and the model in force are the contents of their files."""

    learner: Learner
    site: Site
    sample: bytes
    in_force: bytes | None

    def run(self) -> RunOutcome:
        """Learn in this process."""
        in_force = None if self.in_force is None else decode_model(self.in_force)
        model, summary, verdict = self.learner(self.site, decode_sample(self.sample).sample, in_force)
        if model is None:
            return RunOutcome(None, summary, verdict)
        build_radio_model(self.site, model)  # A model that cannot be served fails here, and never reaches the shelf.
        return RunOutcome(encode_model(model), model.learned or summary, verdict)


class BackgroundRun:
    """One run of the learner in a child process. Creating it starts the child, or raises OSError."""

    def __init__(self, job: LearningJob, lowest_priority: bool = True) -> None:
        self.outcome: RunOutcome | None = None
        """The run's outcome once it is done, or None if it failed."""
        self.failure = ""
        """Why the run failed, as the rest of a sentence."""
        environment = os.environ | dict.fromkeys(_ONE_THREAD, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", str(Path(__file__).with_name("process.py"))]
        command += [] if lowest_priority else ["--normal-priority"]
        errors = tempfile.TemporaryFile()  # noqa: SIM115  # The thread closes it.
        try:
            # A new session shields the child from the terminal's Ctrl-C, and can be given a priority of its own.
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=environment,
                start_new_session=True,
            )
        except OSError:
            errors.close()
            raise
        self._thread = threading.Thread(target=self._converse, args=(job, errors), name="learner's pipes", daemon=True)
        self._thread.start()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def kill(self) -> None:
        """End the child, and wait a little for it to go."""
        self._process.kill()
        self._thread.join(_KILL_TIMEOUT_S)

    def _converse(self, job: LearningJob, errors: IO[bytes]) -> None:
        """Send the job and wait for the answer. The child's input stays open, since its closing ends the child."""
        process = self._process
        with errors, suppress(BrokenPipeError), process:
            assert process.stdin
            assert process.stdout
            try:
                with suppress(BrokenPipeError):
                    pickle.dump(job, process.stdin, pickle.HIGHEST_PROTOCOL)
                    process.stdin.flush()
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                self.failure = f"could not be given its job: {error}"
                return
            del job
            answer = process.stdout.read()
            if (status := process.wait()) == 0 and answer:
                self.outcome = pickle.loads(answer)
            elif status < 0:
                self.failure = f"was ended by signal {-status} ({signal.strsignal(-status)})"
            else:
                self.failure = f"ended with status {status}: {_last_line(errors)}"


def _last_line(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _ERROR_TAIL_BYTES))
    return file.read().decode(errors="replace").strip().rpartition("\n")[2] or "it gave no reason"
