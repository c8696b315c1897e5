"""Shoppers' pseudonyms: an HMAC of the site, the day and the id, so that without the key no two days can be joined.

A day is the site's own, from midnight to midnight in its time zone.
"""

import hmac
from collections.abc import Container
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from aisleway.errors import InputError
from aisleway.ids import PSEUDONYM_DIGITS, PSEUDONYM_START, normalize_id
from aisleway.net.credentials import read_secret
from aisleway.site.records import GROUPS, Site

KEY_VARIABLE = "AISLEWAY_PSEUDONYM_KEY"

_LEAST_KEY_LENGTH = 16
_UNLISTED_START = "unlisted-"
"""For an id that the site's `devices` leave out, so that later stages need no raw id to tell."""
_LAST_MINUTE = 4e9
"""In the year 9575. The calendar ends soon after."""


class Pseudonyms:
    def __init__(self, site: Site, mapped: Container[str] = ()) -> None:
        """`mapped` holds the radio map's emitters. Raises InputError if the environment gives no usable key."""
        self._site, self._mapped, self._key = site, mapped, _read_key(site)
        self._zone = ZoneInfo(site.timezone)
        self._day_of_minute = lru_cache(maxsize=4)(self._find_day)
        self._published = lru_cache(maxsize=1 << 16)(self._choose)

    def day(self, t: float) -> date:
        return self._day_of_minute(t // 60)

    def published_id(self, name: str, day: date) -> str:
        """A normalized id as it is stored and published. Anchors, mapped emitters, staff and trolleys keep theirs."""
        return self._published(name, day)

    def forget(self) -> None:
        """Which ids it has been asked about. No answer changes."""
        self._published.cache_clear()

    def between(self, device: str, first: date, last: date) -> list[str]:
        """The pseudonyms that a device, in any spelling, can have in what is dated from `first` to `last`.

        The day before is included, since a track ends a little after midnight under the name that it had.
        """
        name, days = normalize_id(device), range(-1, (last - first).days + 1)
        return [PSEUDONYM_START + self.digest(name, first + timedelta(days=n)) for n in days]

    def digest(self, text: str, day: date) -> str:
        message = f"{self._site.id}\n{day.isoformat()}\n{text}".encode()
        return hmac.digest(self._key, message, "sha256").hex()[:PSEUDONYM_DIGITS]

    def _find_day(self, minute: float) -> date:
        return datetime.fromtimestamp(60 * min(max(minute, 0), _LAST_MINUTE), self._zone).date()

    def _choose(self, name: str, day: date) -> str:
        site = self._site
        if name in site.anchor_index or name in self._mapped or site.group_of(name) != GROUPS[0]:
            return name
        return (PSEUDONYM_START if site.admits(name) else _UNLISTED_START) + self.digest(name, day)


def pseudonyms_of(site: Site, device: str, first: date, last: date) -> list[str]:
    """See `Pseudonyms.between`. It needs the key, but the site need not ask for pseudonyms any more."""
    return Pseudonyms(site).between(device, first, last)


def is_admitted(site: Site, published: str) -> bool:
    """`Site.admits`, for an id as it is published."""
    if site.privacy.pseudonyms and published.startswith((PSEUDONYM_START, _UNLISTED_START)):
        return published.startswith(PSEUDONYM_START)
    return site.admits(published)


def without_pseudonyms(site: Site) -> Site:
    """For work that joins a recording with its truth, which both hold raw ids already."""
    return replace(site, privacy=replace(site.privacy, pseudonyms=False)) if site.privacy.pseudonyms else site


def _read_key(site: Site) -> bytes:
    key = read_secret(KEY_VARIABLE)
    if key is None or len(key) < _LEAST_KEY_LENGTH:
        cause = "there is no key" if key is None else f"the key is shorter than {_LEAST_KEY_LENGTH} characters"
        advice = f"put one in {KEY_VARIABLE}, or in a file named by {KEY_VARIABLE}_FILE"
        raise InputError(
            f"the site {site.id} uses pseudonyms, and {cause}; {advice} (`openssl rand -hex 32` makes one)"
        )
    return key.encode()
