"""Resolves an id, however a message spells it, to the anchor or device that the site knows by it."""

from collections.abc import Iterable

from aisleway.ids import AGENT_UUID, MAX_ID_LENGTH, normalized_or_none
from aisleway.messages import Reading
from aisleway.site.records import Site

ANCHOR, DEVICE, UNLISTED, UNPLACED, BAD_ID = range(5)
"""The roles of an id: an anchor, a device to track, one that the site's `devices` leave out, a gateway that is not an
anchor, or an id that cannot be used."""

Spelling = str | tuple[str, str]
"""An id as it was sent, or a pair of that id and the MAC that came with it."""
Identity = tuple[str, str, int]
"""What a spelling resolves to: its normalized name, its address (the MAC, or else the name again), and its role."""

_MAX_CACHED_IDS = 1 << 16


class EmitterDirectory:
    """Looks up the raw ids of emitters and receivers in the site's lists. A bounded cache keeps the answers."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._cache: dict[Spelling, Identity] = {}

    def identify(self, spelling: Spelling) -> Identity:
        return self._cache.get(spelling) or self._resolve(spelling)

    def identify_all(self, spellings: Iterable[Spelling]) -> list[Identity]:
        cached = self._cache.get
        return [cached(spelling) or self._resolve(spelling) for spelling in spellings]

    def name_of(self, emitter: str, mac: str | None) -> str | None:
        """Return the raw id of the anchor or admitted device that this emitter is, or None if it is neither."""
        spelling = emitter if mac is None else (emitter, mac)
        name, _, role = self._cache.get(spelling) or self._resolve(spelling)
        return name if role in (ANCHOR, DEVICE) else None

    def is_listed(self, reading: Reading) -> bool:
        """Return whether the site names the reading's emitter, as an anchor or among its `devices`."""
        name = self.name_of(reading.id, reading.mac)
        return name is not None and (name in self._site.anchor_index or self._site.lists(name))

    def clear_cache(self) -> None:
        """Drop the cached ids from memory. No answer changes."""
        self._cache.clear()

    def _resolve(self, spelling: Spelling) -> Identity:
        """Work out the identity of a spelling, and cache it unless the spelling is too long to keep."""
        if len(self._cache) >= _MAX_CACHED_IDS:
            self._cache.clear()
        parts = (spelling,) if isinstance(spelling, str) else spelling
        ids = [name for name in map(normalized_or_none, parts) if name]
        identity = self._identity_of(ids[0], ids[-1]) if ids else ("", "", BAD_ID)
        if max(map(len, parts)) <= MAX_ID_LENGTH:
            self._cache[spelling] = identity
        return identity

    def _identity_of(self, name: str, address: str) -> Identity:
        """Return the identity of a normalized id and MAC. A MAC that the site knows wins over the id."""
        site = self._site
        for known in (address, name):
            if (index := site.anchor_index.get(known, site.advertised_anchors.get(known))) is not None:
                anchor = site.anchors[index].id
                return anchor, anchor, ANCHOR
            if known in site.named_devices:
                return known, known, DEVICE
        if name.startswith(AGENT_UUID):  # A gateway agent's advert is not tracked until a sender has claimed it.
            return name, address, UNLISTED
        if not site.admits(name) and site.admits(address):
            name = address
        return name, address, DEVICE if site.admits(name) else UNLISTED
