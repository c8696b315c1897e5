"""A served site's walk sample: the queue that feeds it from the runner's thread, and its file."""

import logging
import math
from collections import deque
from collections.abc import Callable, Container, Iterator

from aisleway.errors import InputError, NewerVersionError
from aisleway.site.records import Site
from streams.learning.basis import layout_digest
from streams.learning.folder import LearningFolder
from streams.learning.sample_file import decode_sample, encode_sample
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.walks import Walk
from streams.stages.records import IngestBatch

log = logging.getLogger(__name__)

_MAX_QUEUED_ROWS = 1_500_000
"""The readings that may wait for the sampler, which take some 60 MB. Later batches are tracked, but not sampled."""
_ROWS_PER_MESSAGE = 200
"""The readings that a batch itself, or a motion message, is taken to weigh."""


class LiveSample:
    """Feeds a site's sampler, and keeps its sample on disk. Not thread-safe, except for `queue`."""

    def __init__(self, site: Site, folder: LearningFolder, known: Container[str], limits: SampleLimits) -> None:
        self.sampler = WalkSampler(site, known, limits)
        self._site, self._folder, self._layout = site, folder, layout_digest(site)
        self._token: bytes | None = None
        self._queue: deque[IngestBatch] = deque()
        # One counter for each thread, so that a batch costs no lock.
        self._rows_in = self._rows_out = 0
        self._stored_s = 0
        self._oldest_stored = math.inf

    def queue(self, batch: IngestBatch) -> None:
        """Queue a batch for `take_queued`. This is all that sampling costs the runner's thread."""
        if self._rows_in - self._rows_out < _MAX_QUEUED_ROWS:
            self._rows_in += _rows(batch)
            self._queue.append(batch)

    def take_queued(self, give_way: Callable[[], None]) -> None:
        """Give the queued batches to the sampler, calling `give_way` before each."""
        for batch in self._pop_queued():
            give_way()
            self.sampler.accept(batch)

    def load(self, now: float) -> None:
        """Resume from the stored sample, or delete it if it is unusable. Raise NewerVersionError for a later one."""
        path = self._folder.sample_path
        with self._folder.locked():
            self._folder.remove_unfinished()
            self._token = self._folder.token()
            if (content := self._folder.read(path)) is None:
                return
            try:
                layout, sample = decode_sample(content)
                if layout != self._layout:
                    raise InputError("was recorded before the site's floors or anchors changed")
            except NewerVersionError as error:
                raise NewerVersionError(f"{error.cause}; upgrade Aisleway, or remove the file", path) from None
            except InputError as error:
                path.unlink()  # It is not set aside, since nothing would then bound its age.
                log.warning("%s: %s; it is deleted, and sampling starts afresh", path, error.cause)
                return
        self.sampler.restore(sample, now)
        self._stored_s = self.sampler.recorded_s
        self._oldest_stored = min((walk.start for walk in sample.walks), default=math.inf)

    def is_discarded(self) -> bool:
        """Return whether `forget` or `models --back` has discarded the sample since it was begun."""
        return self._folder.token() != self._token

    def start_afresh(self) -> None:
        """Drop every walk and queued batch, after the stored sample has been discarded."""
        self._token = self._folder.token()
        deque(self._pop_queued(), maxlen=0)
        self.sampler.clear()
        self._stored_s, self._oldest_stored = 0, math.inf

    def has_changed(self) -> bool:
        """Return whether anything has been recorded since the sample was stored."""
        return self.sampler.recorded_s != self._stored_s

    def has_expired(self, now: float) -> bool:
        """Return whether the file holds a walk that is too old."""
        return self._oldest_stored < now - self.sampler.max_age_s

    def store(self, give_way: Callable[[], None]) -> bytes | None:
        """Write the sample and return its bytes, or None if it was discarded. `give_way` is called before each walk."""
        starts = [math.inf]

        def walks() -> Iterator[Walk]:
            for walk in self.sampler.walks():
                starts.append(walk.start)
                yield walk
                give_way()

        content = encode_sample(self._layout, walks(), self.sampler.links())
        with self._folder.locked():
            if self.is_discarded():
                return None
            self._folder.write(self._folder.sample_path, content)
        self._stored_s, self._oldest_stored = self.sampler.recorded_s, min(starts)
        return content

    def _pop_queued(self) -> Iterator[IngestBatch]:
        for _ in range(len(self._queue)):
            batch = self._queue.popleft()
            self._rows_out += _rows(batch)
            yield batch


def _rows(batch: IngestBatch) -> int:
    return len(batch.readings) + len(batch.links or ()) + _ROWS_PER_MESSAGE * (1 + len(batch.motions))
