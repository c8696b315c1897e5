"""Normalization and hashing of ids.

Senders spell an id in many ways. Inside Aisleway it has one spelling: lower case, a MAC with colons, a UUID with
dashes.
"""

import hashlib
import re
from collections.abc import Iterable
from fnmatch import translate

from aisleway.memoize import memoized

MAX_ID_LENGTH = 200
AGENT_UUID = "5eec6a74-9e7d-4020-92d4-2f032b6cd849"
"""The iBeacon UUID that every gateway agent advertises. The major and minor are the halves of its `advert_key`."""
PSEUDONYM_PREFIX, PSEUDONYM_DIGITS = "anon-", 20
"""The prefix of every pseudonym, and the number of hexadecimal digits that follow it."""

_MAC = re.compile(r"[0-9a-f]{12}|[0-9a-f]{2}([:-][0-9a-f]{2}){5}")
_UUID = re.compile(r"([0-9a-f]{8})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{12})(?::(\d+):(\d+))?")
_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0+")


@memoized
def normalize_id(spelling: str) -> str:
    """Return the normalized spelling of an id.

    Raises ValueError for an id that is empty, is too long, or holds a character that no topic can carry.
    """
    text = spelling.strip().lower()
    if not text:
        raise ValueError("the id is empty")
    if len(text) > MAX_ID_LENGTH:
        raise ValueError(f"the id is longer than {MAX_ID_LENGTH} characters")
    if not text.isprintable():
        raise ValueError("the id holds a control character")
    if _MAC.fullmatch(text):
        digits = text.replace(":", "").replace("-", "")
        return ":".join(digits[i : i + 2] for i in range(0, 12, 2))
    if match := _UUID.fullmatch(text):
        uuid = "-".join(match.groups()[:5])
        return uuid if match[6] is None else f"{uuid}:{int(match[6])}:{int(match[7])}"
    return text


def normalized_or_none(spelling: str) -> str | None:
    """Return the normalized spelling of an id, or None if it is not a valid id."""
    try:
        return normalize_id(spelling)
    except ValueError:
        return None


def compile_patterns(entries: Iterable[str]) -> re.Pattern[str]:
    """Compile the shell-style patterns among `entries` into one regular expression that matches any of them.

    Entries without a wildcard are left out, since the caller looks those up in a set.
    """
    return re.compile("|".join(translate(entry) for entry in entries if any(s in entry for s in "*?[")) or "(?!)")


def normalize_floor(spelling: str) -> str:
    """Return the normalized spelling of a floor's id. Spreadsheets write floor 1 as `1.0`, which becomes `1`."""
    text = spelling.strip()
    match = _WHOLE_NUMBER.fullmatch(text)
    return match[1] if match else text


@memoized
def id_hash(text: str) -> int:
    """Return a 63-bit hash that, unlike `hash`, is the same in every process. Shards and random seeds depend on it."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little") >> 1


def plan_key(site: str, floor: str) -> str:
    """Return a name for a floor's plan that is safe in a URL and as a file name, whatever the ids contain."""
    return f"{id_hash(repr((site, floor))):016x}"


def advert_key(site: str, name: str) -> int:
    """Return the 32-bit number that stands for an id in a BLE advert, which has no room for the id itself."""
    return int.from_bytes(hashlib.sha256(f"{site}/{name}".encode()).digest()[:4], "big")


def advertised_id(key: int) -> str:
    """Return the iBeacon id that is advertised for an `advert_key`."""
    return f"{AGENT_UUID}:{key >> 16}:{key & 0xFFFF}"
