"""Parsing of ids in files that may have been through a spreadsheet, which turns a MAC of digits alone into a number."""

import logging
import re
from pathlib import Path

from aisleway.errors import InputError, with_location
from aisleway.ids import normalize_id

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"\d([.,]\d+)?e\+\d+|\d[.,]\d+e\d+|\d{7,12}[.,]0+|\d{1,3}(,\d{3}){2,3}", re.IGNORECASE)
_MISSING_ZEROS = re.compile(r"[1-9]\d{6,10}")


def parse_spreadsheet_id(spelling: str, path: Path, line: int) -> str:
    """Return the normalized id. Raises InputError if it is invalid, or looks like a MAC that became a number."""
    if _NUMBER.fullmatch(spelling):
        cause = f"{spelling!r} looks like a MAC that a spreadsheet turned into a number; write it with colons"
        raise InputError(cause, path, line)
    if _MISSING_ZEROS.fullmatch(spelling):  # Only a warning, since it may be a serial number.
        cause = f"{spelling!r} may be a MAC whose leading zeros a spreadsheet dropped; if so, write "
        log.warning(with_location(cause + normalize_id(spelling.zfill(12)), path, line))
    try:
        return normalize_id(spelling)
    except ValueError as error:
        raise InputError(str(error), path, line) from None
