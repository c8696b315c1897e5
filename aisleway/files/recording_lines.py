"""Reading of a recording's lines as UTF-8, whatever its compression, encoding and line ends, in bounded memory."""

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
"""The longest line that is read. It has room for the largest payload, written as a string of escapes."""

_BLOCK_BYTES = 1 << 16


def read_lines(path: Path, on_progress: Callable[[int], None] | None) -> Iterator[list[bytes] | None]:
    """Yield the file's lines in lists, up to its end or to where it was cut off.

    None stands for one line that is too long.
    """
    partial_line: list[bytes] = []
    partial_bytes = 0
    for block in _with_line_feeds(_blocks(path, on_progress)):
        lines = io.BytesIO(block).readlines()
        rest = b"" if block.endswith(b"\n") else lines.pop()
        if lines:
            if partial_bytes > MAX_LINE_MIB << 20:
                del lines[0]
            elif partial_line:
                lines[0] = b"".join((*partial_line, lines[0]))
            partial_line, partial_bytes = [], 0
            yield lines
        if rest and partial_bytes <= MAX_LINE_MIB << 20:
            partial_line.append(rest)
            partial_bytes += len(rest)
            if partial_bytes > MAX_LINE_MIB << 20:
                partial_line = []
                yield None
    if partial_line:
        yield [b"".join(partial_line)]


def _blocks(path: Path, on_progress: Callable[[int], None] | None) -> Iterator[bytes]:
    """Yield the file's content in blocks, decompressed, and converted to UTF-8 if it is in another Unicode encoding."""
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            encoding = marked_encoding(stream.peek(4))
            blocks: Iterable[bytes] = iter(partial(stream.read1, _BLOCK_BYTES), b"")
            if encoding:
                blocks = map(str.encode, codecs.iterdecode(blocks, encoding, errors="replace"))
            reported = 0
            for block in blocks:
                if on_progress and file.seekable():
                    on_progress(file.tell() - reported)
                    reported = file.tell()
                yield block
    except (EOFError, gzip.BadGzipFile, zlib.error):
        log.warning(with_location("the compressed data is cut off or damaged; it was read up to there", path))
    except OSError as error:
        raise unreadable(path, error) from None


def _with_line_feeds(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the blocks with CRLF and CR replaced by LF. No block that it yields is empty."""
    after_return = False
    for block in blocks:
        if after_return:
            block = block.removeprefix(b"\n")
        after_return = block.endswith(b"\r")
        if block:
            yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
