"""Who may say, with `advertises`, that readings of an emitter are readings of itself.

The first live claim holds. Nobody can claim an anchor, or a sender whose clock is remembered. Ids here are as they
are published.
"""

from collections.abc import Callable, Mapping

from aisleway.site.records import Site
from streams.stages.ingest.clocks import SenderClock
from streams.stages.ingest.rate_limit import MAX_SENDERS

LIVE_S = 60.0
"""A claim is live while its sender was heard this lately. Android may scan only twice a minute."""
MAX_CLAIMS = 16
"""Of one sender. A further one replaces its oldest, so an advert that rotates is followed."""


class IdentityClaims:
    def __init__(self, site: Site, owners: dict[str, str], changes: dict[str, str]) -> None:
        """Both tables are part of ingest's state, and are changed in place."""
        self.owners = owners
        """The sender that advertises each id."""
        self._changes = changes
        """They hold from the next tick, so it makes no difference when this one is flushed. An id that has itself as
        its owner is free again."""
        self._site = site
        self._held: dict[str, dict[str, None]] = {}
        """By sender, the oldest first."""
        self._index()

    def claim(self, name: str, sender: str, clocks: Mapping[str, SenderClock], now: float) -> str | None:
        """Returns why the claim is refused, if it is."""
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
        """Returns who had claimed it."""
        if (owner := self._owner(name)) == name:
            return None
        del self._held[owner][name]
        self._changes.pop(name, None)
        if name in self.owners:
            self._changes[name] = name
        return owner

    def settle(self) -> None:
        """A tick has closed."""
        for name, owner in self._changes.items():
            self.owners.pop(name, None)
            if owner != name:
                self.owners[name] = owner
        self._changes.clear()

    def keep_only(self, is_kept: Callable[[str], bool]) -> None:
        """By sender. Call `settle` first."""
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
