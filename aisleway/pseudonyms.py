"""Shoppers' pseudonyms: an HMAC of the site, the day and the id, so that without the key no two days can be joined.

A day runs from midnight to midnight in the site's time zone.
"""

import hmac
from collections.abc import Container
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from aisleway.errors import InputError
from aisleway.ids import PSEUDONYM_DIGITS, PSEUDONYM_PREFIX, normalize_id
from aisleway.net.credentials import read_secret
from aisleway.site.records import GROUPS, Site

KEY_VARIABLE = "AISLEWAY_PSEUDONYM_KEY"

_MIN_KEY_LENGTH = 16
_UNLISTED_PREFIX = "unlisted-"
"""The pseudonym prefix for a device that the site's `devices` leave out, so later stages can tell with no raw id."""
_LAST_MINUTE = 4e9
"""The latest minute since 1970 that is converted to a date. It is in the year 9575, and `datetime` ends soon after."""


class Pseudonyms:
    """Maps the ids of one site's shoppers to their daily pseudonyms."""

    def __init__(self, site: Site, mapped: Container[str] = ()) -> None:
        """Read the key from the environment, or raise InputError. `mapped` holds the radio map's emitter ids."""
        self._site, self._mapped, self._key = site, mapped, _read_key(site)
        self._zone = ZoneInfo(site.timezone)
        self._day_of_minute = lru_cache(maxsize=4)(self._find_day)
        self._published = lru_cache(maxsize=1 << 16)(self._compute_published_id)

    def day(self, t: float) -> date:
        """Return the date at the site at a time."""
        return self._day_of_minute(t // 60)

    def published_id(self, name: str, day: date) -> str:
        """Return the id under which a normalized id is stored and published on a day.

        A shopper gets a pseudonym. Anchors, emitters on the radio map, staff and trolleys keep their ids.
        """
        return self._published(name, day)

    def clear_cache(self) -> None:
        """Drop the cached raw ids from memory. No result changes."""
        self._published.cache_clear()

    def between(self, device: str, first: date, last: date) -> list[str]:
        """Return every pseudonym that a device, in any spelling, can have in data dated from `first` to `last`.

        The day before is included, since a track ends a little after midnight under the pseudonym that it had.
        """
        name, days = normalize_id(device), range(-1, (last - first).days + 1)
        return [PSEUDONYM_PREFIX + self.digest(name, first + timedelta(days=n)) for n in days]

    def digest(self, text: str, day: date) -> str:
        """Return the truncated HMAC of the site's id, the day and a text, in hexadecimal."""
        message = f"{self._site.id}\n{day.isoformat()}\n{text}".encode()
        return hmac.digest(self._key, message, "sha256").hex()[:PSEUDONYM_DIGITS]

    def _find_day(self, minute: float) -> date:
        return datetime.fromtimestamp(60 * min(max(minute, 0), _LAST_MINUTE), self._zone).date()

    def _compute_published_id(self, name: str, day: date) -> str:
        site = self._site
        if name in site.anchor_index or name in self._mapped or site.group_of(name) != GROUPS[0]:
            return name
        return (PSEUDONYM_PREFIX if site.admits(name) else _UNLISTED_PREFIX) + self.digest(name, day)


def pseudonyms_of(site: Site, device: str, first: date, last: date) -> list[str]:
    """Return a device's pseudonyms for a range of days, as `Pseudonyms.between` does.

    It needs the key, but works even if the site has since turned pseudonyms off.
    """
    return Pseudonyms(site).between(device, first, last)


def is_admitted(site: Site, published: str) -> bool:
    """Return whether the site tracks a device, as `Site.admits` does, given its published id or pseudonym."""
    if site.privacy.pseudonyms and published.startswith((PSEUDONYM_PREFIX, _UNLISTED_PREFIX)):
        return published.startswith(PSEUDONYM_PREFIX)
    return site.admits(published)


def without_pseudonyms(site: Site) -> Site:
    """Return the site with pseudonyms off, for work that joins a recording with its truth. Both hold raw ids."""
    return replace(site, privacy=replace(site.privacy, pseudonyms=False)) if site.privacy.pseudonyms else site


def _read_key(site: Site) -> bytes:
    key = read_secret(KEY_VARIABLE)
    if key is None or len(key) < _MIN_KEY_LENGTH:
        cause = "there is no key" if key is None else f"the key is shorter than {_MIN_KEY_LENGTH} characters"
        advice = f"put one in {KEY_VARIABLE}, or in a file named by {KEY_VARIABLE}_FILE"
        raise InputError(
            f"the site {site.id} uses pseudonyms, and {cause}; {advice} (`openssl rand -hex 32` makes one)"
        )
    return key.encode()
