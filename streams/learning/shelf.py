"""The model shelf: a site's last few learned models, and an index that says which of them is in force.

A model's file is whole before the index names it, and the index is replaced atomically. So a crash at any moment leaves
either the old model or the new one in force.
"""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec import Struct

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.packing import pack, pack_versioned, unpack, unpack_versioned
from localizers.survey_model import LearningSummary
from streams.learning.folder import LearningFolder

FORM, VERSION = "model shelf", 1
KEPT_MODELS = 5
PAUSE_S = 86_400
"""How long nothing is learned after going back, so that whatever misled the learner can pass or be mended."""

_MODEL_NAME = re.compile(r"([0-9]+)\.model")


class ShelvedModel(Struct):
    """The index's entry for one learned model."""

    number: int
    t: float
    """The time at which the model came into force."""
    basis: str
    """The `basis_digest` of the layout and the configured model that it began from."""
    summary: LearningSummary
    withdrawn: str = ""
    """Why the model is no longer used, such as `taken back`. It is empty for a model that may be in force."""


class ShelfIndex(Struct):
    """The shelf's list of models, oldest first, and what the learner last decided."""

    basis: str = ""
    """The `basis_digest` under which the site was last served."""
    models: list[ShelvedModel] = []
    changed: float | None = None
    """The time at which the model in force last changed, or None if it never has."""
    paused_until: float = 0.0
    last_run: float = 0.0
    """The time at which the last run that finished took its sample."""
    verdict: str = ""
    unlearned_error_m: float | None = None
    """The last run's estimate of the error with nothing learned, whether or not its candidate was better."""

    @property
    def in_force(self) -> ShelvedModel | None:
        """The newest model that may be used, or None if the configured one is in force."""
        return next((each for each in reversed(self.models) if self.is_usable(each)), None)

    def is_usable(self, model: ShelvedModel) -> bool:
        """Return whether a model is not withdrawn, and began from the present layout and configured model."""
        return not model.withdrawn and model.basis == self.basis

    def withdraw(self, number: int, reason: str, now: float) -> None:
        """Take a model out of use. Its file stays until newer models push it out."""
        for model in self.models:
            if model.number == number:
                model.withdrawn, self.changed = reason, now


class _IndexFile(Struct):
    """The content of the index's file."""

    checksum: int
    index: bytes


class DamagedIndexError(InputError):
    """The shelf's index was read, but cannot be decoded."""


class ModelShelf:
    """Reads and changes one site's shelf. A failure raises InputError, which names the file."""

    def __init__(self, folder: LearningFolder) -> None:
        self.folder = folder
        self.index_path = folder.path / "shelf"

    def model_path(self, number: int) -> Path:
        """Return the path of a model's file, which serves as any other `--model`."""
        return self.folder.path / f"{number}.model"

    def read(self) -> ShelfIndex:
        """Return the index, which is empty if nothing was ever stored."""
        if (content := self.folder.read(self.index_path)) is None:
            return ShelfIndex()
        try:
            stored = unpack_versioned(FORM, VERSION, content, _IndexFile)
        except NewerVersionError as error:
            raise NewerVersionError(f"{error.cause}; upgrade Aisleway, or remove the folder", self.index_path) from None
        except InputError as error:
            raise DamagedIndexError(error.cause, self.index_path) from None
        if zlib.crc32(stored.index) != stored.checksum:
            raise DamagedIndexError("is damaged", self.index_path)
        return unpack(stored.index, ShelfIndex)

    @contextmanager
    def editing(self) -> Iterator[ShelfIndex]:
        """Lock the folder and yield the index. Unless the caller raises, store it, and delete the models it dropped."""
        with self.folder.locked():
            index = self.read()
            before = {model.number for model in index.models}
            yield index
            packed = pack(index)
            self.folder.write(self.index_path, pack_versioned(FORM, VERSION, _IndexFile(zlib.crc32(packed), packed)))
            kept = {model.number for model in index.models}
            if kept != before:
                for number in self._numbers_on_disk() - kept:
                    self.model_path(number).unlink()

    def add(self, index: ShelfIndex, content: bytes, summary: LearningSummary, now: float) -> None:
        """Store a model's file and put it in force, within `editing`. Unusable models make room for it first."""
        number = 1 + max((*self._numbers_on_disk(), *(model.number for model in index.models)), default=0)
        self.folder.write(self.model_path(number), content)
        while len(index.models) >= KEPT_MODELS:
            index.models.remove(min(index.models, key=index.is_usable))
        index.models.append(ShelvedModel(number, now, index.basis, summary))
        index.changed = now

    def go_back(self, now: float) -> ShelfIndex:
        """Withdraw the model in force, discard the sample that taught it, and pause learning. Return the new index."""
        if self.read().in_force is None:
            raise InputError("no learned model is in force, so there is none to go back from")
        with self.editing() as index:
            if taken_back := index.in_force:
                self.folder.discard_sample()
                index.withdraw(taken_back.number, "taken back", now)
                index.paused_until = now + PAUSE_S
                index.verdict = f"Model {taken_back.number} was taken back, which pauses learning for a day."
        return index

    def set_aside_index(self) -> Path:
        """Rename a damaged index, which empties the shelf, and return its new path."""
        with self.folder.locked():
            return self.index_path.replace(self.index_path.with_suffix(".unusable"))

    def _numbers_on_disk(self) -> set[int]:
        return {int(match[1]) for path in self.folder.path.iterdir() if (match := _MODEL_NAME.fullmatch(path.name))}
