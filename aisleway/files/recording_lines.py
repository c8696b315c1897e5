"""A recording's bytes as lines of UTF-8, however it was saved. No more than one line's limit is held at a time."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from aisleway.errors import with_location
from aisleway.files.text import marked_encoding, unreadable

log = logging.getLogger(__name__)

MAX_LINE_MIB = 32
"""Room for the largest payload as a string of escapes."""

_BLOCK_BYTES = 1 << 16


def read_lines(path: Path, on_progress: Callable[[int], None] | None) -> Iterator[list[bytes] | None]:
    """A run of lines at a time, up to where the file was cut off. None stands for one line that is too long."""
    started: list[bytes] = []
    started_bytes = 0
    for block in _with_line_feeds(_blocks(path, on_progress)):
        lines = io.BytesIO(block).readlines()
        rest = b"" if block.endswith(b"\n") else lines.pop()
        if lines:
            if started_bytes > MAX_LINE_MIB << 20:
                del lines[0]
            elif started:
                lines[0] = b"".join((*started, lines[0]))
            started, started_bytes = [], 0
            yield lines
        if rest and started_bytes <= MAX_LINE_MIB << 20:
            started.append(rest)
            started_bytes += len(rest)
            if started_bytes > MAX_LINE_MIB << 20:
                started = []
                yield None
    if started:
        yield [b"".join(started)]


def _blocks(path: Path, on_progress: Callable[[int], None] | None) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            encoding = marked_encoding(stream.peek(4))
            blocks: Iterable[bytes] = iter(partial(stream.read1, _BLOCK_BYTES), b"")
            if encoding:
                blocks = map(str.encode, codecs.iterdecode(blocks, encoding, errors="replace"))
            told = 0
            for block in blocks:
                if on_progress and file.seekable():
                    on_progress(file.tell() - told)
                    told = file.tell()
                yield block
    except (EOFError, gzip.BadGzipFile, zlib.error):
        log.warning(with_location("the compressed data is cut off or damaged; it was read up to there", path))
    except OSError as error:
        raise unreadable(path, error) from None


def _with_line_feeds(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """CRLF and CR become LF. No block is empty."""
    after_return = False
    for block in blocks:
        if after_return:
            block = block.removeprefix(b"\n")
        after_return = block.endswith(b"\r")
        if block:
            yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
