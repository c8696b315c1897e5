"""Decoding of text files as editors and spreadsheets save them. A guess at a code page always comes with a warning."""

import codecs
import logging
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from aisleway.errors import InputError, os_cause, with_location

log = logging.getLogger(__name__)

CODE_PAGES = (*(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)), "gbk", "shift_jis", "utf-8")
SAVE_AS_UTF8 = "save the file as UTF-8"
OR_NAME_CODE_PAGE = f"{SAVE_AS_UTF8}, or name its code page in site.yaml, as in `encoding: cp1251`"

_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[À-ÿ]{3}|^[^\x00-\x7f]{2,}$"  # Another script gives runs of accents.
    r"|[ÐÝÞðýþ]"  # Turkish gives Icelandic.
    r"|[\ufffdƒ†‡‰¢¤¥¦¨¬¯±¶¹¼¾\u02c6\u02dc\xb8\u201a]|[³£][a-zÀ-ÿ]"  # Letters give rare signs.
    r"|[Œ•\u2039][À-ÿ]|[^\x00-\x7f]\\"  # The two bytes of a kanji.
    r"|[ÂÃ][\xa1-\xbf]"  # UTF-8, with a stray byte in the same value.
)
"""Matches the garbled text that other code pages give when they are read as Windows-1252."""
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass
class TextFile:
    """The decoded text of a file, and whether its encoding had to be guessed."""

    path: Path
    text: str = ""
    """The whole content, with `\\n` line ends."""
    is_guessed: bool = False
    """Whether the file is neither Unicode nor in a known code page. That matters only for the values that are used."""
    fix: str = SAVE_AS_UTF8
    """The advice that ends a message about a wrong encoding."""
    _has_warned: bool = False

    def value(self, text: str, line: int | None) -> str:
        """Check a piece of the text that is about to be used, and return it with its accents composed (NFC).

        If the encoding was guessed, it raises InputError for a piece that looks garbled, and otherwise warns once.
        """
        if text.isascii():
            return text
        if _SURROGATE.search(text):
            raise InputError(f"{text!r} holds half of a character", self.path, line)
        if self.is_guessed:
            try:  # One stray byte does not change what the rest of a UTF-8 file says.
                text = text.encode("cp1252").decode()
            except UnicodeError:
                if _NOT_WESTERN.search(text):
                    cause = f"{text!r} is not UTF-8, and does not look like Western European text; {self.fix}"
                    raise InputError(cause, self.path, line) from None
            if not self._has_warned:
                self._has_warned = True
                cause = f"the file is not UTF-8, so {text!r} is a guess; if it is wrong, "
                log.warning(with_location(cause + self.fix, self.path, line))
        return unicodedata.normalize("NFC", text)


def code_page(spelling: str) -> str | None:
    """Return the entry of `CODE_PAGES` that a name such as `Windows-1251` stands for, or None."""
    with suppress(LookupError, ValueError):
        if (name := codecs.lookup(spelling).name) in CODE_PAGES:
            return name
    return None


def marked_encoding(start: bytes) -> str | None:
    """Return the Unicode encoding that a byte-order mark or UTF-16's zero bytes show at a file's start, or None."""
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
    """Return the InputError for a file that could not be read."""
    return InputError(f"cannot be read: {os_cause(error)}", path)


def read_file(path: Path, max_mib: int) -> bytes:
    """Return a file's bytes. Raises InputError if it cannot be read or is larger than `max_mib`."""
    try:
        with path.open("rb") as file:
            data = b"" if (size := path.stat().st_size) > max_mib << 20 else file.read((max_mib << 20) + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if max(size, len(data)) > max_mib << 20:
        raise InputError(f"is larger than {max_mib} MiB, the limit for this kind of file", path)
    return data


def decode_file(path: Path, data: bytes, encoding: str | None = None, fix: str = SAVE_AS_UTF8) -> TextFile:
    """Decode a file's bytes as Unicode, or else in the code page `encoding`, or else by a guess of Windows-1252.

    `fix` is the advice that the user gets about such a guess.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a workbook or an archive, not text; save it as CSV", path)
    marked = marked_encoding(data)
    is_guessed = False
    try:
        try:
            text = data.decode(marked or "utf-8")
        except UnicodeDecodeError:
            if marked:
                raise
            is_guessed = encoding is None
            text = data.decode(encoding) if encoding else data.decode("cp1252", errors="replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"is not valid {marked or encoding}; {SAVE_AS_UTF8}", path, line) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    return TextFile(path, text, is_guessed, fix)
