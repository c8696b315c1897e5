"""Stores checkpoints in a compacted Kafka topic. Each has its own keys, so a crash while writing spoils no earlier one.

A key is `OWNER/EPOCH/SERIAL/CHUNK`. The epoch rises with each takeover, so a process that has been replaced without
knowing it cannot write a checkpoint that outranks its successor's.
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
    """The order of one owner's checkpoints: by takeover (`epoch`), then by write within it (`serial`)."""

    epoch: int
    serial: int


def owner_of(key: bytes) -> str:
    """Return the owner that a checkpoint record's key names."""
    return key.rsplit(b"/", 3)[0].decode(errors="replace")


class CheckpointStore:
    """Reads and writes the checkpoints of one owner, which is a partition in a worker and a site in a bridge."""

    def __init__(self, producer: Producer, kind: str, partition: int, owner: str) -> None:
        self._producer, self._kind, self._partition, self._owner = producer, kind, partition, owner
        self._rank = CheckpointRank(0, 0)
        self._keys: set[bytes] = set()

    def take_over(self, stored: Mapping[bytes, bytes], epoch: int = 0) -> bytes | None:
        """Begin a new epoch, no lower than `epoch`, and return the newest complete checkpoint in `stored`.

        `stored` holds the owner's records by key. Returns None if none of them is newer than what this store last
        wrote.
        """
        self._keys |= stored.keys()
        ranked: defaultdict[CheckpointRank, list[bytes]] = defaultdict(list)
        for key, value in stored.items():
            ranked[CheckpointRank(*map(int, key.split(b"/")[-3:-1]))].append(value)
        best = None
        for rank in sorted(ranked, reverse=True):
            if rank > self._rank and (best := self._assemble(ranked[rank])) is not None:
                break
        self._rank = CheckpointRank(max(epoch, max([self._rank, *ranked]).epoch + 1), 0)
        return best

    async def write(self, state: bytes) -> None:
        """Write a checkpoint, delete the older ones, and wait until Kafka has it.

        It first waits for all records sent earlier, so a checkpoint is never ahead of the records that its stages
        produced.
        """
        self._rank = rank = self._rank._replace(serial=self._rank.serial + 1)
        older = set(self._keys)
        await self._producer.flush()
        for index, value in enumerate(split(state)):
            key = f"{self._owner}/{rank.epoch}/{rank.serial}/{index}".encode()
            self._keys.add(key)
            self._producer.put(self._kind, self._partition, key, value)
        # The tombstones follow the new checkpoint in one partition, so Kafka cannot have them without it.
        for key in older:
            self._producer.put(self._kind, self._partition, key, None)
        self._keys -= older
        await self._producer.flush()

    def _assemble(self, values: list[bytes]) -> bytes | None:
        assembler = ChunkAssembler()
        try:
            return next((state for value in values if (state := assembler.join(value)) is not None), None)
        except InputError as error:
            if isinstance(error, NewerVersionError):
                raise
            log.warning("a saved state of %s in %s %s", self._owner, self._kind, error)
            return None
