"""Ids in files, which may have been through a spreadsheet. It takes a MAC of digits alone for a number."""

import logging
import re
from pathlib import Path

from aisleway.errors import InputError, with_location
from aisleway.ids import normalize_id

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"\d([.,]\d+)?e\+\d+|\d[.,]\d+e\d+|\d{7,12}[.,]0+|\d{1,3}(,\d{3}){2,3}", re.IGNORECASE)
_SHORT_OF_ZEROS = re.compile(r"[1-9]\d{6,10}")


def parse_spreadsheet_id(spelling: str, path: Path, line: int) -> str:
    """The id in its one spelling."""
    if _NUMBER.fullmatch(spelling):
        cause = f"{spelling!r} looks like a MAC that a spreadsheet turned into a number; write it with colons"
        raise InputError(cause, path, line)
    if _SHORT_OF_ZEROS.fullmatch(spelling):  # Only doubtful, since it may be a serial number.
        cause = f"{spelling!r} may be a MAC whose leading zeros a spreadsheet dropped; if so, write "
        log.warning(with_location(cause + normalize_id(spelling.zfill(12)), path, line))
    try:
        return normalize_id(spelling)
    except ValueError as error:
        raise InputError(str(error), path, line) from None
