"""One site's walked surveys. All that is known of an open one is on disk, so a restart takes it up again.

FOLDER/open/NAME.survey  its device and marks      FOLDER/NAME.truth.csv  once it is saved
FOLDER/open/NAME.jsonl   its messages so far       FOLDER/NAME.jsonl.gz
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
from aisleway.files.truth import TruthRow, save_truth, truth_path
from aisleway.messages import Message
from aisleway.site.records import Site

log = logging.getLogger(__name__)

_FORM, _VERSION = "unfinished survey", 1
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")
_MAX_OPEN = 20
_MAX_BYTES = 1 << 30
_MAX_S = 4 * 3600.0
_CLOCK_SLACK_S = 5.0

_Metres = Annotated[float, Meta(ge=-1e8, le=1e8)]


class Mark(Struct):
    """The installer stood here."""

    t: float
    x: _Metres
    y: _Metres
    floor: str


class Marks(Struct):
    """All of a survey's marks, so that sending them twice does no harm, and an undo is only a shorter list."""

    name: str
    revision: Annotated[int, Meta(ge=0, le=1 << 31)] = 0
    marks: Annotated[list[Mark], Meta(max_length=5000)] = []


class SurveyProgress(Struct):
    name: str
    revision: int
    size: int
    """Bytes recorded."""
    heard_at: float | None
    trouble: str | None


class _Stored(Struct):
    device: str
    started: float
    marks: Marks


@dataclass
class _Open:
    stored: _Stored
    size: int = 0
    heard_at: float | None = None
    trouble: str | None = None
    is_saving: bool = False
    may_be_torn: bool = False
    """Its last line may have been cut off, so the next must not be joined to it."""


class SurveyRecorder:
    """For any thread. Its methods raise InputError with a sentence for the installer, or OSError."""

    def __init__(self, site: Site, folder: Path, concerns: Callable[[Message, str], bool]) -> None:
        """`concerns` says whether a message belongs in the survey of a device."""
        self._site, self._folder, self._concerns = site, folder, concerns
        self._lock = threading.Lock()
        self._open: dict[str, _Open] = {}
        for path in sorted(folder.glob("open/[!.]*.survey")):
            try:
                stored = unpack_versioned(_FORM, _VERSION, path.read_bytes(), _Stored)
                size = path.with_suffix(".jsonl").stat().st_size
            except (InputError, OSError) as error:
                log.warning(with_location(f"{error}; it is left as it is", path))
            else:
                self._open[stored.device] = _Open(stored, size, may_be_torn=size > 0)

    def record(self, message: Message) -> None:
        if not self._open or message.retained:
            return
        with self._lock:
            for device, survey in self._open.items():
                if not survey.is_saving and self._concerns(message, device):
                    self._append(survey, message)

    def progress(self, device: str) -> SurveyProgress | None:
        if (survey := self._open.get(device)) is None:
            return None
        marks = survey.stored.marks
        return SurveyProgress(marks.name, marks.revision, survey.size, survey.heard_at, survey.trouble)

    def marks(self, device: str) -> Marks:
        return self._survey(device).stored.marks

    def start(self, device: str, name: str) -> None:
        if not _NAME.fullmatch(name):
            raise InputError("A name has up to 60 letters from A to Z, digits, dashes and underscores.")
        with self._lock:
            if survey := self._open.get(device):
                if survey.stored.marks.name == name:
                    return
                raise InputError(f"This device is already on the survey {survey.stored.marks.name}.")
            if self._path(name, "survey").exists() or self._recording(name).exists():
                raise InputError(f"There is a survey called {name} already. Choose another name.")
            if len(self._open) >= _MAX_OPEN:
                raise InputError(f"{_MAX_OPEN} surveys are open already. Save or discard one.")
            (self._folder / "open").mkdir(parents=True, exist_ok=True)
            open_private(self._path(name, "jsonl"), "wb").close()
            self._open[device] = _Open(self._store(_Stored(device, time.time(), Marks(name))))

    def set_marks(self, device: str, marks: Marks) -> None:
        """An older revision changes nothing."""
        with self._lock:
            survey = self._survey(device, marks.name)
            for mark in marks.marks:
                if not mark.floor or self._site.floor_index(mark.floor) is None:
                    raise InputError(f"The site has no floor {mark.floor!r:.40}.")
                if not survey.stored.started - _CLOCK_SLACK_S <= mark.t <= time.time() + _CLOCK_SLACK_S:
                    raise InputError("A mark's time lies outside the survey. Undo it, and mark again.")
            if marks.revision > survey.stored.marks.revision:
                survey.stored = self._store(replace(survey.stored, marks=marks))

    def save(self, device: str, name: str) -> None:
        """Saving a survey that is saved already does nothing, since the first answer may have been lost."""
        with self._lock:
            if device not in self._open and _NAME.fullmatch(name) and self._recording(name).exists():
                return
            survey = self._survey(device, name)
            if len(marks := survey.stored.marks.marks) < 2:
                raise InputError("A survey needs at least two marks.")
            if not survey.size:
                raise InputError("Nothing has been heard from this device, so there is nothing to save.")
            survey.is_saving = True
        try:
            with atomic_write(truth_path(self._recording(name)), private=True) as path:
                save_truth(sorted(TruthRow(mark.t, device, mark.x, mark.y, mark.floor) for mark in marks), path)
            with (
                atomic_write(self._recording(name), private=True) as path,
                open_recording(path) as recording,
                self._path(name, "jsonl").open("rb") as journal,
            ):
                shutil.copyfileobj(journal, recording)
            with self._lock:
                self._close(device, name)
        finally:
            survey.is_saving = False
        log.info("%s: saved the survey %s", self._site.id, self._recording(name))

    def discard(self, device: str, name: str) -> None:
        with self._lock:
            self._survey(device, name)
            self._close(device, name)

    def _survey(self, device: str, name: str | None = None) -> _Open:
        survey = self._open.get(device)
        if survey is None or name not in (None, survey.stored.marks.name):
            raise InputError("That survey is not open.")
        if survey.is_saving:
            raise InputError("The survey is being saved.")
        return survey

    def _append(self, survey: _Open, message: Message) -> None:
        if survey.size > _MAX_BYTES or message.arrival > survey.stored.started + _MAX_S:
            survey.trouble = "This survey is full, and records no more. Save it, and start another."
            return
        line = b"\n" * survey.may_be_torn + recording_line(message)
        try:
            with open_private(self._path(survey.stored.marks.name, "jsonl"), "ab") as journal:
                journal.write(line)
        except OSError as error:
            survey.trouble, survey.may_be_torn = f"Readings are not being stored: {error.strerror}.", True
        else:
            survey.size += len(line)
            survey.heard_at, survey.trouble, survey.may_be_torn = message.arrival, None, False

    def _store(self, stored: _Stored) -> _Stored:
        with self._path(stored.marks.name, "jsonl").open("rb") as journal:
            os.fsync(journal.fileno())
        with atomic_write(self._path(stored.marks.name, "survey"), private=True) as path:
            path.write_bytes(pack_versioned(_FORM, _VERSION, stored))
        return stored

    def _close(self, device: str, name: str) -> None:
        self._path(name, "survey").unlink()
        del self._open[device]
        self._path(name, "jsonl").unlink()

    def _path(self, name: str, suffix: str) -> Path:
        return self._folder / "open" / f"{name}.{suffix}"

    def _recording(self, name: str) -> Path:
        return self._folder / f"{name}.jsonl.gz"
