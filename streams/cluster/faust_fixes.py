"""Patches and accessors that depend on the internals of faust-streaming 0.15.3, which is pinned for that reason."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from aiokafka import TopicPartition
from faust.types import TP

_POLL_S = 0.05
"""The longest wait in one fetch. Faust's own is 1.5 s, which would also delay a partition left out of that fetch."""


def patch_recovery(app: Any) -> None:
    """Stop Faust from skipping records after a recovery (its issue 596).

    `on_recovery_completed` resumes the source partitions, awaits a seek, and then clears the agents' queues of what was
    fetched meanwhile. With this patch they are resumed only once it has finished. `patch_fetching` is the other half of
    the fix.
    """
    recovery, consumer = app.tables.recovery, app.consumer
    complete, resume = recovery.on_recovery_completed, consumer.resume_partitions

    async def complete_then_resume(generation_id: int = 0) -> None:
        held: set[TP] = set()
        consumer.resume_partitions = held.update
        try:
            await complete(generation_id)
        finally:
            consumer.resume_partitions = resume
        if app.consumer_generation_id == generation_id and not app.rebalancing:
            resume(held)

    recovery.on_recovery_completed = complete_then_resume


def on_recovery(app: Any, table: Any, take_over: Callable[[list[int], Mapping[bytes, bytes | None]], None]) -> None:
    """Have each recovery call `take_over` with the assigned partition numbers and the table's content.

    The content is then dropped, since keeping it would double the memory. Faust's own `on_recover` does not serve,
    because it also runs for a recovery that the next rebalance has overtaken.
    """
    recovery = app.tables.recovery
    complete = recovery.on_recovery_completed

    async def take_over_and_complete(generation_id: int = 0) -> None:
        if generation_id == app.consumer_generation_id:
            recovery.flush_buffers()
            take_over(sorted(tp.partition for tp in recovery.active_tps), table.data.data)
            table.data.data.clear()
            table.data._key_partition.clear()
        await complete(generation_id)

    recovery.on_recovery_completed = take_over_and_complete


def patch_fetching(app: Any, held_back: Callable[[], Iterable[TP]]) -> None:
    """Make Faust fetch from a copy of its set of active partitions, without those that `held_back` returns.

    Faust hands its own set to another thread, and its ways to pause a partition drop what has just been fetched.
    """
    consumer = app.consumer
    fetch = consumer._getmany

    async def fetch_from_copy(active_partitions: set[TP], timeout: float) -> Any:
        consumer._thread._consumer._fetcher._fetch_max_wait_ms = int(_POLL_S * 1000)
        if wanted := active_partitions.difference(held_back()):
            return await fetch(wanted, _POLL_S)
        await consumer.sleep(_POLL_S)  # To aiokafka, no partitions means all.
        return {}

    consumer._getmany = fetch_from_copy
    # Without this handler, a full queue simply makes the fetcher wait.
    consumer.on_buffer_full = lambda _: None
    # This check raises during a rebalance, and only looks for Faust's acknowledgements, which are not used.
    consumer.verify_event_path = lambda *_: None


def resume_from(app: Any, offsets: Callable[[], Mapping[TP, int]]) -> None:
    """Make Faust seek to `offsets()` after a recovery. The committed offsets can lag the state, or have expired."""
    thread = app.consumer._thread

    async def seek(positions: Mapping[TP, int]) -> dict[TP, int]:
        assigned = {tp: offset for tp, offset in positions.items() if tp in thread._consumer.assignment()}
        for tp, offset in assigned.items():
            thread._consumer.seek(TopicPartition(*tp), offset)
        return assigned

    async def seek_to_state() -> Any:
        return await thread.call_thread(seek, offsets())

    app.consumer.seek_to_committed = seek_to_state


async def commit(app: Any, offsets: Mapping[TP, int]) -> None:
    """Commit offsets, raising KafkaError on failure. Faust's own commit ends the worker when Kafka is unreachable."""
    thread = app.consumer._thread
    await thread.call_thread(thread._consumer.commit, {TopicPartition(*tp): offset for tp, offset in offsets.items()})


def advance_changelog_offset(app: Any, tp: TP, offset: int) -> None:
    """Tell Faust that this worker knows the changelog up to `offset`, so that a rebalance does not reread it."""
    offsets = app.tables.recovery.active_offsets
    if not app.rebalancing and offsets.get(tp) is not None:
        offsets[tp] = max(offsets[tp], offset)


def end_offset(app: Any, tp: TP) -> int | None:
    """Return a partition's high-water mark as of the last fetch, or None during a rebalance."""
    try:
        offset: int | None = app.consumer.highwater(tp)
    except (AssertionError, AttributeError, LookupError):
        return None
    return offset


def crash_reason(app: Any) -> BaseException | None:
    """Return the exception that crashed any of Faust's services, which do not always tell the app, or None."""
    services = (app, app.consumer, app.consumer._thread, app._fetcher, app.topics, app.tables, app.tables.recovery)
    return next((service.crash_reason for service in services if service.crash_reason), None)
