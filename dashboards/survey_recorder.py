"""Records the surveys that installers walk with the phone page.

An open survey is kept entirely on disk, so it continues after a restart. Its files, while open and once saved, are:

FOLDER/open/NAME.survey  its device and marks      FOLDER/NAME.truth.csv  its marks, as truth
FOLDER/open/NAME.jsonl   its messages so far       FOLDER/NAME.jsonl.gz   its messages, as a recording
"""

import logging
import os
import re
import shutil
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from aisleway.errors import InputError, with_location
from aisleway.files.durable import atomic_write, open_private
from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.files.recordings import open_recording, recording_line
from aisleway.messages import Message
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow, save_truth, truth_path

log = logging.getLogger(__name__)

_FORM, _VERSION = "unfinished survey", 1
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")
_MAX_OPEN = 20
"""The most surveys that one site may have open at a time."""
_MAX_BYTES = 1 << 30
"""The uncompressed size at which a survey stops recording."""
_MAX_DURATION_S = 4 * 3600.0
"""The time after its start at which a survey stops recording."""
_CLOCK_SLACK_S = 5.0
"""How far a mark's time may lie before the survey's start or after the present, to allow for clock error."""

_Metres = Annotated[float, Meta(ge=-1e8, le=1e8)]


class Mark(Struct):
    """A ground-truth point of a survey: where the installer stood at time `t`, by the server's clock."""

    t: float
    x: _Metres
    y: _Metres
    floor: str


class Marks(Struct):
    """The complete list of a survey's marks, as the phone sends it.

    The list is always sent whole, so sending it twice does no harm, and an undo is only a shorter list.
    """

    name: str
    """The name of the survey."""
    revision: Annotated[int, Meta(ge=0, le=1 << 31)] = 0
    """A counter that the phone raises with each change, so that an older list never replaces a newer one."""
    marks: Annotated[list[Mark], Meta(max_length=5000)] = []


class SurveyProgress(Struct):
    """The state of an open survey, as the phone page shows it."""

    name: str
    revision: int
    """The revision of the marks that the server has stored."""
    size: int
    """The number of bytes of messages recorded so far."""
    heard_at: float | None
    """The arrival time of the last message recorded since the server started, or None."""
    trouble: str | None
    """A sentence for the installer on why messages are not being recorded. None while all is well."""


class _StoredSurvey(Struct):
    """The contents of an open survey's `.survey` file."""

    device: str
    started: float
    marks: Marks


@dataclass
class _OpenSurvey:
    """The in-memory state of a survey that is being recorded."""

    stored: _StoredSurvey
    size: int = 0
    heard_at: float | None = None
    trouble: str | None = None
    is_saving: bool = False
    may_be_torn: bool = False
    """Whether the journal's last line may have been cut off, so that the next must begin with a newline."""


class SurveyRecorder:
    """Records the messages and marks of one site's surveys, with at most one open survey for each device.

    It is thread-safe. Its methods raise OSError, or InputError with a sentence for the installer.
    """

    def __init__(self, site: Site, folder: Path, belongs_in_survey: Callable[[Message, str], bool]) -> None:
        """Resume the surveys that are open in `folder`.

        `belongs_in_survey` says whether a message should be recorded in the survey of the given device.
        """
        self._site, self._folder, self._belongs_in_survey = site, folder, belongs_in_survey
        self._lock = threading.Lock()
        self._open: dict[str, _OpenSurvey] = {}
        for path in sorted(folder.glob("open/[!.]*.survey")):
            try:
                stored = unpack_versioned(_FORM, _VERSION, path.read_bytes(), _StoredSurvey)
                size = path.with_suffix(".jsonl").stat().st_size
            except (InputError, OSError) as error:
                log.warning(with_location(f"{error}; it is left as it is", path))
            else:
                self._open[stored.device] = _OpenSurvey(stored, size, may_be_torn=size > 0)

    def record(self, message: Message) -> None:
        """Append `message` to every open survey that it belongs in. Retained messages are skipped."""
        if not self._open or message.retained:
            return
        with self._lock:
            for device, survey in self._open.items():
                if not survey.is_saving and self._belongs_in_survey(message, device):
                    self._append(survey, message)

    def progress(self, device: str) -> SurveyProgress | None:
        """Return the state of the device's open survey, or None if it has none."""
        if (survey := self._open.get(device)) is None:
            return None
        marks = survey.stored.marks
        return SurveyProgress(marks.name, marks.revision, survey.size, survey.heard_at, survey.trouble)

    def marks(self, device: str) -> Marks:
        """Return the stored marks of the device's open survey."""
        return self._open_survey(device).stored.marks

    def start(self, device: str, name: str) -> None:
        """Open a survey called `name` for `device`. If that very survey is open already, do nothing."""
        if not _NAME.fullmatch(name):
            raise InputError("A name has up to 60 letters from A to Z, digits, dashes and underscores.")
        with self._lock:
            if survey := self._open.get(device):
                if survey.stored.marks.name == name:
                    return
                raise InputError(f"This device is already on the survey {survey.stored.marks.name}.")
            if self._open_path(name, "survey").exists() or self._recording_path(name).exists():
                raise InputError(f"There is a survey called {name} already. Choose another name.")
            if len(self._open) >= _MAX_OPEN:
                raise InputError(f"{_MAX_OPEN} surveys are open already. Save or discard one.")
            (self._folder / "open").mkdir(parents=True, exist_ok=True)
            open_private(self._open_path(name, "jsonl"), "wb").close()
            self._open[device] = _OpenSurvey(self._store(_StoredSurvey(device, time.time(), Marks(name))))

    def set_marks(self, device: str, marks: Marks) -> None:
        """Check and store the marks of the device's open survey. A revision that is not newer changes nothing."""
        with self._lock:
            survey = self._open_survey(device, marks.name)
            for mark in marks.marks:
                if not mark.floor or self._site.floor_index(mark.floor) is None:
                    raise InputError(f"The site has no floor {mark.floor!r:.40}.")
                if not survey.stored.started - _CLOCK_SLACK_S <= mark.t <= time.time() + _CLOCK_SLACK_S:
                    raise InputError("A mark's time lies outside the survey. Undo it, and mark again.")
            if marks.revision > survey.stored.marks.revision:
                survey.stored = self._store(replace(survey.stored, marks=marks))

    def save(self, device: str, name: str) -> None:
        """Write the survey as a recording and a truth file, and close it.

        Saving a survey that is saved already does nothing, since the phone may have missed the first response.
        """
        with self._lock:
            if device not in self._open and _NAME.fullmatch(name) and self._recording_path(name).exists():
                return
            survey = self._open_survey(device, name)
            if len(marks := survey.stored.marks.marks) < 2:
                raise InputError("A survey needs at least two marks.")
            if not survey.size:
                raise InputError("Nothing has been heard from this device, so there is nothing to save.")
            survey.is_saving = True
        try:
            with atomic_write(truth_path(self._recording_path(name)), private=True) as path:
                save_truth(sorted(TruthRow(mark.t, device, mark.x, mark.y, mark.floor) for mark in marks), path)
            with (
                atomic_write(self._recording_path(name), private=True) as path,
                open_recording(path) as recording,
                self._open_path(name, "jsonl").open("rb") as journal,
            ):
                shutil.copyfileobj(journal, recording)
            with self._lock:
                self._close(device, name)
        finally:
            survey.is_saving = False
        log.info("%s: saved the survey %s", self._site.id, self._recording_path(name))

    def discard(self, device: str, name: str) -> None:
        """Close the survey and delete its files."""
        with self._lock:
            self._open_survey(device, name)
            self._close(device, name)

    def _open_survey(self, device: str, name: str | None = None) -> _OpenSurvey:
        """Return the device's open survey. Raises InputError if it has none by that name, or it is being saved."""
        survey = self._open.get(device)
        if survey is None or name not in (None, survey.stored.marks.name):
            raise InputError("That survey is not open.")
        if survey.is_saving:
            raise InputError("The survey is being saved.")
        return survey

    def _append(self, survey: _OpenSurvey, message: Message) -> None:
        if survey.size > _MAX_BYTES or message.arrival > survey.stored.started + _MAX_DURATION_S:
            survey.trouble = "This survey is full, and records no more. Save it, and start another."
            return
        line = b"\n" * survey.may_be_torn + recording_line(message)
        try:
            with open_private(self._open_path(survey.stored.marks.name, "jsonl"), "ab") as journal:
                journal.write(line)
        except OSError as error:
            survey.trouble, survey.may_be_torn = f"Readings are not being stored: {error.strerror}.", True
        else:
            survey.size += len(line)
            survey.heard_at, survey.trouble, survey.may_be_torn = message.arrival, None, False

    def _store(self, stored: _StoredSurvey) -> _StoredSurvey:
        """Sync the journal of messages to disk, then write the `.survey` file. Returns `stored`."""
        with self._open_path(stored.marks.name, "jsonl").open("rb") as journal:
            os.fsync(journal.fileno())
        with atomic_write(self._open_path(stored.marks.name, "survey"), private=True) as path:
            path.write_bytes(pack_versioned(_FORM, _VERSION, stored))
        return stored

    def _close(self, device: str, name: str) -> None:
        self._open_path(name, "survey").unlink()
        del self._open[device]
        self._open_path(name, "jsonl").unlink()

    def _open_path(self, name: str, suffix: str) -> Path:
        return self._folder / "open" / f"{name}.{suffix}"

    def _recording_path(self, name: str) -> Path:
        return self._folder / f"{name}.jsonl.gz"
