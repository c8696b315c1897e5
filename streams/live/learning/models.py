"""Keeps the model that a site is served with the same as the one that its shelf puts in force."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from aisleway.errors import InputError, NewerVersionError
from aisleway.files.text import unreadable
from aisleway.site.records import Site
from localizers.radio_model import RadioModel, build_radio_model
from localizers.survey_model import LearningSummary, decode_model
from streams.learning.basis import basis_digest
from streams.learning.shelf import DamagedIndexError, ModelShelf, ShelfIndex, ShelvedModel

log = logging.getLogger(__name__)

_DAMAGED = "damaged"


class ServedModel(NamedTuple):
    """A model, both as the tracker and as the learner need it."""

    number: int | None
    """The model's number on the shelf, or None for the configured model."""
    radio_model: RadioModel
    content: bytes | None
    """The content of the model's file, or None for a site with no model."""
    summary: LearningSummary | None


class ModelFollower:
    """Loads the shelf's model in force, and falls back to earlier ones, then to the configured one, past any damage."""

    def __init__(self, site: Site, shelf: ModelShelf, configured: RadioModel, path: Path | None, now: float) -> None:
        """`configured` was built from the file at `path`. Raise NewerVersionError for a later Aisleway's shelf."""
        self._site, self._shelf = site, shelf
        try:
            # The content is kept, since the file may be replaced while `serve` runs with the old one.
            content = path.read_bytes() if path else None
        except OSError as error:
            raise unreadable(path or Path(), error) from None
        self._configured = ServedModel(None, configured, content, decode_model(content).learned if content else None)
        self.basis = basis_digest(site, content)
        self.served, self.index = self._configured, ShelfIndex()
        self._damaged: set[int] = set()
        """The models that could not be loaded. They are passed over even if the shelf cannot be told."""
        try:
            self._rebase(now)
            self.follow(now)
        except NewerVersionError:
            raise
        except InputError as error:
            log.warning("%s; %s is served with its configured model", error, site.id)

    def follow(self, now: float) -> bool:
        """Read the shelf, load its model in force if that is another, and return whether it was."""
        before = self.served
        self.index = self._read_index()
        while (entry := self.index.in_force) and entry.number != self.served.number:
            if loaded := self._load(entry):
                self.served = loaded
            else:
                self._damaged.add(entry.number)
                with suppress(InputError), self._shelf.editing() as index:
                    index.withdraw(entry.number, _DAMAGED, now)
                self.index = self._read_index()
        if entry is None:
            self.served = self._configured
        return self.served is not before

    def _read_index(self) -> ShelfIndex:
        try:
            index = self._shelf.read()
        except DamagedIndexError as error:
            aside = self._shelf.set_aside_index()
            log.warning("%s; it is set aside as %s, and learning starts from the configured model", error, aside.name)
            index = ShelfIndex()
        index.basis = self.basis
        self._damaged &= {model.number for model in index.models}  # An emptied shelf uses the numbers again.
        for model in index.models:
            if model.number in self._damaged:
                model.withdrawn = _DAMAGED
        return index

    def _rebase(self, now: float) -> None:
        """Tell the shelf what the site is served with, which takes the models with another basis out of force."""
        self._read_index()
        if (stored := self._shelf.read()).basis in ("", self.basis):
            return
        verdict = ""
        if outdated := stored.in_force:
            cause = "the configured model, the floors or the anchors have changed"
            verdict = f"Learned model {outdated.number} is no longer used, since {cause}."
            log.warning("%s: %s", self._site.id, verdict)
        with self._shelf.editing() as index:
            index.basis, index.verdict, index.unlearned_error_m, index.last_run = self.basis, verdict, None, 0.0
            if index.in_force or outdated:
                index.changed = now

    def _load(self, entry: ShelvedModel) -> ServedModel | None:
        """Return a model from the shelf, or warn and return None if it is missing or damaged."""
        path = self._shelf.model_path(entry.number)
        content = self._shelf.folder.read(path)
        try:
            if content is None:
                raise InputError("is missing")
            radio_model = build_radio_model(self._site, decode_model(content))
        except NewerVersionError as error:
            raise NewerVersionError(error.cause, path) from None
        except InputError as error:
            log.warning("%s: %s; the model before it is used", path, error.cause)
            return None
        return ServedModel(entry.number, radio_model, content, entry.summary)
