"""Decides which sender may claim an emitter id with `advertises`, so that readings of that id count as its own.

The first live claim wins. Nobody can claim an anchor, or a sender whose clock is remembered. All ids in this file are
published ids.
"""

from collections.abc import Callable, Mapping

from aisleway.site.records import Site
from streams.stages.ingest.clocks import SenderClock
from streams.stages.ingest.rate_limit import MAX_SENDERS

LIVE_S = 60.0
"""How long after its sender was last heard a claim stays live. Android may scan only twice a minute."""
MAX_CLAIMS = 16
"""The most ids that one sender may claim. A further claim replaces its oldest, so a rotating advert is followed."""


class IdentityClaims:
    """Records which sender has claimed each emitter id, and refuses claims that conflict."""

    def __init__(self, site: Site, owners: dict[str, str], changes: dict[str, str]) -> None:
        """Wrap the two tables of claims in the ingest state, which are then changed in place."""
        self.owners = owners
        """The sender that has claimed each id, as it holds for the open tick."""
        self._changes = changes
        """The changes to `owners` that take effect in the next tick, so that it makes no difference when this one is
        flushed. An id that maps to itself is being released."""
        self._site = site
        self._held: dict[str, dict[str, None]] = {}
        """The ids that each sender has claimed, the oldest first."""
        self._index()

    def claim(self, name: str, sender: str, clocks: Mapping[str, SenderClock], now: float) -> str | None:
        """Let `sender` claim the id `name`. Return the reason if the claim is refused, and otherwise None."""
        owner, site = self._owner(name), self._site
        if owner == sender or name == sender:
            return None
        if (index := site.anchor_index.get(name, site.advertised_anchors.get(name))) is not None:
            anchor = site.anchors[index].id
            return None if anchor == sender else f"it names the anchor {anchor}"
        if name in clocks:
            return f"{name} is a sender itself"
        if (clock := clocks.get(owner)) and clock.last_arrival > now - LIVE_S:
            return f"{name} is advertised by {owner}"
        if sender not in clocks or len(self.owners) + len(self._changes) >= MAX_SENDERS:
            return f"the site has reached its limit of {MAX_SENDERS:,} senders or claims"
        self.release(name)
        held = self._held.setdefault(sender, {})
        if len(held) >= MAX_CLAIMS:
            self.release(next(iter(held)))
        self._changes[name], held[name] = sender, None
        return None

    def release(self, name: str) -> str | None:
        """Cancel the claim on an id, and return the sender that held it, if any."""
        if (owner := self._owner(name)) == name:
            return None
        del self._held[owner][name]
        self._changes.pop(name, None)
        if name in self.owners:
            self._changes[name] = name
        return owner

    def apply_changes(self) -> None:
        """Put the pending changes into effect. Call it when a tick closes."""
        for name, owner in self._changes.items():
            self.owners.pop(name, None)
            if owner != name:
                self.owners[name] = owner
        self._changes.clear()

    def keep_only(self, is_kept: Callable[[str], bool]) -> None:
        """Drop the claims of every sender for which `is_kept` is false. No changes may be pending."""
        for name in [name for name, owner in self.owners.items() if not is_kept(owner)]:
            del self.owners[name]
        self._index()

    def _owner(self, name: str) -> str:
        return self._changes.get(name) or self.owners.get(name, name)

    def _index(self) -> None:
        self._held = {}
        for name in (*(name for name in self.owners if name not in self._changes), *self._changes):
            if (owner := self._owner(name)) != name:
                self._held.setdefault(owner, {})[name] = None
