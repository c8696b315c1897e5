"""Reading and writing of recordings: JSON Lines of `{"topic", "payload", "tst"?}`, gzipped or not.

The arrival times that are read from one recording never decrease.
"""

import codecs
import gzip
import heapq
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice, repeat
from operator import sub
from pathlib import Path
from statistics import median_low
from typing import IO, Literal, cast

import msgspec
from msgspec import Raw, Struct

from aisleway.errors import InputError, unwritable, with_location
from aisleway.files.recording_lines import MAX_LINE_MIB, read_lines
from aisleway.files.text import SAVE_AS_UTF8, TextFile, unreadable
from aisleway.messages import Message
from aisleway.payloads import without_nan
from aisleway.times import LATEST_TIME, parse_time, to_seconds

log = logging.getLogger(__name__)

_MAX_WARNINGS = 5
_JUMP_S = 5.0
"""The gap between two lines beyond which a time is checked against later lines, as a sender's clock may be wrong."""
_LOOK_AHEAD_LINES = 8
_BLANK = b" \t\n\0\x1a" + codecs.BOM_UTF8


class _Line(Struct, gc=False):
    """One line of a recording, in any form that is accepted."""

    topic: str
    payload: Raw
    tst: float | str | None = None
    retain: bool | int | None = None


class _TidyLine(Struct, gc=False):
    """A line with a numeric `tst` that is not retained, as nearly all are that `record` and `simulate` write."""

    topic: str
    payload: Raw
    tst: float
    retain: Literal[0] = 0


class _Sample(Struct, gc=False):
    """The time of one sample in a payload from the Sensor Logger app."""

    time: float = 0.0
    """The time in nanoseconds since 1970."""


class _PayloadTime(Struct, gc=False):
    """The fields of a payload that give its time, for a line that has no `tst`."""

    t: float | None = None
    payload: Raw = Raw()
    """The list of samples in a message from Sensor Logger, which has no `t`."""


class _Entry(Struct, gc=False):
    """One parsed line with its number. Its time is None if neither the line nor its payload gives one."""

    line: int
    topic: str
    payload: bytes
    time: float | None
    retained: bool


class _Run(Struct):
    """The messages of consecutive `_TidyLine`s whose times are in order with no jump, and the first line's number."""

    line: int
    messages: list[Message]


_TIDY_LINE = msgspec.json.Decoder(_TidyLine)
_LINE = msgspec.json.Decoder(_Line)
_PAYLOAD_TIME = msgspec.json.Decoder(_PayloadTime, strict=False)
_SAMPLES = msgspec.json.Decoder(list[_Sample], strict=False)
_MEMBERS = msgspec.json.Decoder(dict[str, Raw])
_UNREADABLE = (msgspec.DecodeError, RecursionError, ValueError)
_as_message = partial(tuple.__new__, Message)


def read_recordings(paths: Sequence[Path], on_progress: Callable[[int], None] | None = None) -> Iterator[Message]:
    """Return the messages of all the recordings, merged by arrival time.

    `on_progress` is called with the number of bytes read since its last call.
    """
    streams = [chain.from_iterable(_in_order(path, _entries(path, on_progress))) for path in paths]
    return streams[0] if len(streams) == 1 else heapq.merge(*streams, key=lambda message: message.arrival)


def recording_size(paths: Sequence[Path]) -> int:
    """Return the total size of the files, which is what `read_recordings` reports as progress. Raises InputError."""
    try:
        return sum(path.stat().st_size for path in paths)
    except OSError as error:
        raise unreadable(Path(error.filename), error) from None


def recording_line(message: Message) -> bytes:
    """Encode a message as one line of a recording. A payload that is not a JSON object or array becomes a string."""
    payload: Raw | str = message.payload.decode(errors="replace")
    if message.payload.lstrip().startswith((b"{", b"[")):
        try:
            message.payload.decode()
            payload = Raw(msgspec.json.format(message.payload, indent=-1))
        except _UNREADABLE:
            pass
    line = {"topic": message.topic, "payload": payload, "tst": message.arrival}
    return msgspec.json.encode(line | {"retain": 1} if message.retained else line) + b"\n"


def open_recording(path: Path) -> IO[bytes]:
    """Create a recording to write `recording_line`s to. It is gzipped if its name ends in .gz."""
    try:
        return cast(IO[bytes], gzip.open(path, "wb", compresslevel=3)) if path.suffix == ".gz" else path.open("wb")
    except OSError as error:
        raise unwritable(path, error) from None


def _entries(path: Path, on_progress: Callable[[int], None] | None) -> Iterator[_Entry | _Run]:
    """Yield a file's parsed lines, and warn of those that are skipped. Raises InputError if all are unreadable."""
    good = number = 0
    errors: list[InputError] = []
    skipped = 0
    guessed = TextFile(path, is_guessed=True)
    for text in _runs_or_lines(read_lines(path, on_progress)):
        if isinstance(text, list):
            yield _Run(number + 1, text)
            good, number = good + len(text), number + len(text)
            continue
        number += 1
        try:
            if text is None:
                raise ValueError(f"the line is longer than {MAX_LINE_MIB} MiB")
            entry = _parse_line(number, text if text.isascii() else _as_utf8(text, guessed, number))
        except _UNREADABLE as error:
            if text is None or text.strip(_BLANK):
                skipped += 1
                if len(errors) < _MAX_WARNINGS:
                    errors.append(InputError(_cause(error, text), path, number))
            if text is None and not good:
                break
            continue
        good += 1
        yield entry
    if errors and not good:
        cause = f'is not a recording, which has one {{"topic", "payload"}} a line: {errors[0].cause}'
        raise InputError(cause, path, errors[0].line)
    for failure in errors:
        log.warning(with_location(f"skipped: {failure.cause}", path, failure.line))
    if skipped > len(errors):
        log.warning(with_location(f"{skipped} lines were skipped in all", path))
    if not good:
        log.warning(with_location("holds no messages", path))


def _runs_or_lines(runs: Iterator[list[bytes] | None]) -> Iterator[list[Message] | bytes | None]:
    """Yield each list of lines as messages if the fast path can decode it, and otherwise line by line."""
    for lines in runs:
        if messages := lines and _decode_tidy(lines):
            yield messages
        else:
            yield from [None] if lines is None else lines


def _decode_tidy(texts: list[bytes]) -> list[Message] | None:
    """Decode lines by a fast path that runs almost no Python for each.

    Return None if any of them needs `_parse_line` or `_in_order`.
    """
    try:
        lines = list(map(_TIDY_LINE.decode, texts))
    except _UNREADABLE:
        return None
    times, payloads = [line.tst for line in lines], [bytes(line.payload) for line in lines]
    is_steady = times == sorted(times) and 0 <= times[0] <= times[-1] < LATEST_TIME
    if not is_steady or max(map(sub, times[1:], times), default=0) > _JUMP_S:
        return None
    if min(payloads)[:1] != b"{" or not all(map(bytes.isascii, texts)):
        return None
    return list(map(_as_message, zip([line.topic for line in lines], payloads, times, repeat(False))))


def _cause(error: Exception, text: bytes | None) -> str:
    if text and text.rstrip().endswith(b"}") and text.decode(errors="ignore").encode() != text:
        return f"it is not UTF-8; {SAVE_AS_UTF8}"
    return str(error)


def _as_utf8(text: bytes, guessed: TextFile, number: int) -> bytes:
    """Convert a line that an editor saved as Windows-1252 to UTF-8.

    Other invalid bytes are left as they are, since a sender may have sent exactly those.
    """
    try:
        text.decode()
    except UnicodeDecodeError:
        with suppress(InputError):
            pieces = text.decode("cp1252", errors="replace").split('"')
            return '"'.join(guessed.value(piece, number) for piece in pieces).encode()
    return text


def _decode_untidy(text: bytes) -> _Line:
    """Decode a line that has NaN, keys in another letter case, or stray bytes around it.

    Files that were concatenated have a byte-order mark or an end-of-file mark where they join.
    """
    members = _MEMBERS.decode(without_nan(text.strip(_BLANK)))
    return _LINE.decode(msgspec.json.encode({key.strip().lower(): value for key, value in members.items()}))


def _parse_line(number: int, text: bytes) -> _Entry:
    try:
        line = _LINE.decode(text)
    except msgspec.DecodeError:
        line = _decode_untidy(text)
    payload = bytes(line.payload)
    if payload.startswith(b'"'):
        payload = msgspec.json.decode(payload, type=str).encode()
    time: float | None
    if line.tst is None:
        try:
            sent = _PAYLOAD_TIME.decode(payload)
            time = max(s.time for s in _SAMPLES.decode(sent.payload)) / 1e9 if sent.t is None else to_seconds(sent.t)
        except _UNREADABLE:
            time = None
        if time is not None and not -LATEST_TIME < time < LATEST_TIME:  # The pipeline reports the sender's bad time.
            time = None
    else:
        time = parse_time(line.tst) if isinstance(line.tst, str) else to_seconds(line.tst)
        if not -LATEST_TIME < time < LATEST_TIME:
            raise ValueError(f"tst is {line.tst}, which is centuries away; it is in seconds or milliseconds")
    return _Entry(number, line.topic, payload, time, bool(line.retain))


def _in_order(path: Path, entries: Iterator[_Entry | _Run]) -> Iterator[Sequence[Message]]:
    """Turn entries into messages whose arrival times never decrease.

    An entry with no time, or with a time that the lines around it contradict, takes its time from them.
    """
    ahead: deque[_Entry | _Run] = deque()
    arrival = -math.inf
    warned = False
    while entry := (ahead.popleft() if ahead else next(entries, None)):
        if isinstance(entry, _Run):
            first, *rest = entry.messages
            if 0 <= first.arrival - arrival <= _JUMP_S:
                arrival = entry.messages[-1].arrival
                yield entry.messages
                continue
            if rest:
                ahead.appendleft(_Run(entry.line + 1, rest))
            entry = _Entry(entry.line, *first)
        time = arrival if entry.time is None else entry.time
        if not abs(time - arrival) <= _JUMP_S:
            ahead.extend(islice(entries, max(_LOOK_AHEAD_LINES - len(ahead), 0)))
            next_times = islice(chain.from_iterable(map(_times, ahead)), _LOOK_AHEAD_LINES)
            known_times = [other for other in next_times if other is not None]
            later = median_low(known_times) if known_times else time
            cause = None
            if time == -math.inf:
                time = max(later, 0.0)
            elif time > later + _JUMP_S:
                cause = f"its time is {time - later:.0f} s ahead of the lines after it, so theirs is used"
                time = later if arrival == -math.inf else arrival
            elif time < arrival and later < arrival - _JUMP_S:
                cause = f"time goes back by {arrival - time:.0f} s; sort the lines, or give the parts as separate files"
            if cause and not warned:
                warned = True
                log.warning(with_location(cause, path, entry.line))
        if time > arrival:
            arrival = time
        yield (Message(entry.topic, entry.payload, arrival, entry.retained),)


def _times(entry: _Entry | _Run) -> list[float | None]:
    return (
        [message.arrival for message in entry.messages[:_LOOK_AHEAD_LINES]] if isinstance(entry, _Run) else [entry.time]
    )
