"""Text files as editors and spreadsheets save them."""

import codecs
import logging
from pathlib import Path

from aisleway.errors import InputError, located

log = logging.getLogger(__name__)


def marked_encoding(start: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes show, by a byte-order mark or by UTF-16's zero bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot be read: {(error.strerror or str(error)).lower()}", path)


def read_text(path: Path) -> str:
    """The file's text with `\\n` line ends. What is not Unicode is read as Windows-1252, with a warning."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a workbook or an archive, not text; save it as CSV", path)
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise InputError(f"is not valid {encoding}; save it as UTF-8", path, line) from None
        text = data.decode("cp1252", errors="replace")
        log.warning(located("is not UTF-8, so it is read as Windows-1252; if names look wrong, save it as UTF-8", path))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
