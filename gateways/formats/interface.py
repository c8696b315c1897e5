"""What a format provides. Like a stage, it does no I/O and reads no clock."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from aisleway.messages import Imu, Message, Reading, Scan, Steps


class Translation(NamedTuple):
    """One message in native terms."""

    sender: str
    """The gateway or device, in any spelling."""
    t: float | None
    """The sender's clock at the moment of sending, or the arrival where the format has no time.

    None where the message has nothing left but its faults, so that the sender's clock learns nothing from it.
    """
    payloads: Sequence[Scan | Imu | Steps]
    faults: Sequence[str] = ()
    """The cause for each reading that was dropped."""
    is_repeat: bool = False
    if_listed: Sequence[Reading] = ()
    """Readings of emitters that are no beacons. They join the first scan only if the site lists them."""


class Translator:
    """One site's reader of one format. One that remembers things between messages overrides `save` and `restore`."""

    conceal: Callable[[str, float], str] | None = None
    """Set where the site has pseudonyms. It gives what may be saved in place of an id, for the day of a time."""

    def translate(self, message: Message) -> Translation | None:
        """None for a message that is not meant to hold readings. Raises ValueError for one that cannot be used."""
        raise NotImplementedError

    def save(self) -> bytes:
        return b""

    def restore(self, saved: bytes) -> None:
        """Take up what `save` gave."""


class Format(Protocol):
    name: str
    """Its translator's state is saved under this."""

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        """The subscriptions that bring in its messages for one site, or for every site."""

    def matches(self, topic: str) -> bool:
        """Whether messages on this topic are in this format."""

    def sender(self, message: Message) -> str | None:
        """Who sent it, in any spelling, at less cost than a translation. Never raises."""

    def translator(self) -> Translator:
        """A new one, which remembers nothing yet."""
