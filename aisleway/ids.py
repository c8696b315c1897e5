"""Ids have many spellings at the edge and one inside: lower case, a MAC with colons, a UUID with dashes."""

import hashlib
import re
from collections.abc import Iterable
from fnmatch import translate

from aisleway.memoize import memoized

MAX_ID_LENGTH = 200
AGENT_UUID = "5eec6a74-9e7d-4020-92d4-2f032b6cd849"
"""The iBeacon UUID of every agent. Its major and minor are the two halves of its `advert_key`."""
PSEUDONYM_START, PSEUDONYM_DIGITS = "anon-", 20

_MAC = re.compile(r"[0-9a-f]{12}|[0-9a-f]{2}([:-][0-9a-f]{2}){5}")
_UUID = re.compile(r"([0-9a-f]{8})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{12})(?::(\d+):(\d+))?")
_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0+")


@memoized
def normalize_id(spelling: str) -> str:
    """The one spelling of an id.

    Raises ValueError for an id that is empty, too long, or holds what no topic can carry.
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
    try:
        return normalize_id(spelling)
    except ValueError:
        return None


def compile_patterns(entries: Iterable[str]) -> re.Pattern[str]:
    """Matches what any of the shell-style patterns among `entries` does. Plain ids are left to a set."""
    return re.compile("|".join(translate(entry) for entry in entries if any(s in entry for s in "*?[")) or "(?!)")


def normalize_floor(spelling: str) -> str:
    """A floor's id as text. Spreadsheets write floor 1 as `1.0`."""
    text = spelling.strip()
    match = _WHOLE_NUMBER.fullmatch(text)
    return match[1] if match else text


@memoized
def id_hash(text: str) -> int:
    """63 bits that are the same in every process, unlike `hash`. Shards and random numbers rest on them."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little") >> 1


def plan_key(site: str, floor: str) -> str:
    """A name for a floor's plan that is safe in a URL and as a file's name, whatever the ids hold."""
    return f"{id_hash(repr((site, floor))):016x}"


def advert_key(site: str, name: str) -> int:
    """32 bits that stand for an id in an advert, which has no room for the id itself."""
    return int.from_bytes(hashlib.sha256(f"{site}/{name}".encode()).digest()[:4], "big")


def advertised_id(key: int) -> str:
    """The iBeacon id under which the holder of an `advert_key` is heard."""
    return f"{AGENT_UUID}:{key >> 16}:{key & 0xFFFF}"
