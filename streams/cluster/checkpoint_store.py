"""Saved states in a compacted topic. Each has keys of its own, so a crash while writing spoils no earlier one.

A key is `OWNER/EPOCH/SERIAL/PLACE`. The epoch rises with each takeover, so the last words of a process that has been
replaced without knowing it never outrank those of its successor.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from aisleway.errors import InputError, NewerVersionError
from streams.cluster.chunks import ChunkAssembler, split
from streams.cluster.producer import Producer

log = logging.getLogger(__name__)


class CheckpointRank(NamedTuple):
    epoch: int
    serial: int


def owner_of(key: bytes) -> str:
    return key.rsplit(b"/", 3)[0].decode(errors="replace")


class CheckpointStore:
    """Those of one owner: a partition for a worker, a site for a bridge."""

    def __init__(self, producer: Producer, kind: str, partition: int, owner: str) -> None:
        self._sender, self._kind, self._partition, self._owner = producer, kind, partition, owner
        self._rank = CheckpointRank(0, 0)
        self._keys: set[bytes] = set()

    def take_over(self, stored: Mapping[bytes, bytes], epoch: int = 0) -> bytes | None:
        """The best whole state among the owner's records, if it is later than the last that was written from here."""
        self._keys |= stored.keys()
        ranked: defaultdict[CheckpointRank, list[bytes]] = defaultdict(list)
        for key, value in stored.items():
            ranked[CheckpointRank(*map(int, key.split(b"/")[-3:-1]))].append(value)
        best = None
        for rank in sorted(ranked, reverse=True):
            if rank > self._rank and (best := self._join(ranked[rank])) is not None:
                break
        self._rank = CheckpointRank(max(epoch, max([self._rank, *ranked]).epoch + 1), 0)
        return best

    async def write(self, state: bytes) -> None:
        """Once Kafka has all that was sent before: a state is never ahead of the records that it led to."""
        self._rank = rank = self._rank._replace(serial=self._rank.serial + 1)
        older = set(self._keys)
        await self._sender.flush()
        for place, value in enumerate(split(state)):
            key = f"{self._owner}/{rank.epoch}/{rank.serial}/{place}".encode()
            self._keys.add(key)
            self._sender.put(self._kind, self._partition, key, value)
        # They follow the new state in one partition, so Kafka cannot have them without it.
        for key in older:
            self._sender.put(self._kind, self._partition, key, None)
        self._keys -= older
        await self._sender.flush()

    def _join(self, values: list[bytes]) -> bytes | None:
        joiner = ChunkAssembler()
        try:
            return next((whole for value in values if (whole := joiner.join(value)) is not None), None)
        except InputError as error:
            if isinstance(error, NewerVersionError):
                raise
            log.warning("a saved state of %s in %s %s", self._owner, self._kind, error)
            return None
