"""The program of the learner's child process, which exits as soon as its standard input closes.

It imports the rest of Aisleway only by reading its job, which is after it has lowered its priority.
"""

import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

_AUTOGROUP_TRIES = 20


def _give_way() -> None:
    """Take the lowest priority for the processor, and be the first process that Linux ends if memory runs out."""
    os.nice(19)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        _lower_autogroup()
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000", encoding="ascii")


def _lower_autogroup() -> None:
    """Lower the priority of this session too, since Linux may share the processor equally between sessions."""
    for _ in range(_AUTOGROUP_TRIES):
        try:
            Path("/proc/self/autogroup").write_text("19", encoding="ascii")
        except BlockingIOError:
            time.sleep(0.1)  # The kernel allows ten such changes a second.
        except OSError:
            return
        else:
            return


def _end_with_parent() -> None:
    # The system closes the parent's end of the pipe however the parent ends, SIGKILL included.
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    """Read a `LearningJob` from standard input, run it, and write its `RunOutcome` to standard output."""
    if "--normal-priority" not in sys.argv:
        _give_way()
    # A service manager signals every process at once. The parent ends this one, and then knows that it did not crash.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as answer:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Nothing that is printed can spoil the answer.
        job = pickle.load(sys.stdin.buffer)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        pickle.dump(job.run(), answer, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main()
