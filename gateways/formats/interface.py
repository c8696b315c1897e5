"""The interface of a message format and its translator. Like a stage, they do no I/O and read no clock."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from aisleway.messages import Imu, Message, Reading, Scan, Steps


class Translation(NamedTuple):
    """One third-party message, translated into Aisleway's own records."""

    sender: str
    """The id of the gateway or device that sent the message, not yet normalized."""
    t: float | None
    """The sender's clock at the moment of sending, or the arrival time if the format has no time.

    It is None if only faults are left of the message, so that it does not affect the estimate of the sender's clock.
    """
    payloads: Sequence[Scan | Imu | Steps]
    faults: Sequence[str] = ()
    """The cause for each reading that was dropped."""
    is_repeat: bool = False
    """Whether the message is a duplicate of one that was already translated."""
    if_listed: Sequence[Reading] = ()
    """Readings of emitters that are not beacons. They join the first scan only if the site lists the emitter."""


class Translator:
    """Translates one format's messages for one site. If it keeps state, it overrides `save` and `restore`."""

    conceal: Callable[[str, float], str] | None = None
    """A function of an id and a time that returns the pseudonym to save in place of the id on that day.

    It is set only if the site uses pseudonyms.
    """

    def translate(self, message: Message) -> Translation | None:
        """Translate a message, or return None if it is not meant to hold readings.

        Raises ValueError for a message that cannot be used.
        """
        raise NotImplementedError

    def save(self) -> bytes:
        """Return the state to keep in a checkpoint, which is empty if there is none."""
        return b""

    def restore(self, saved: bytes) -> None:
        """Load the state that `save` returned."""


class Format(Protocol):
    """A third-party message format: its topics, its senders and its translator. One instance serves all sites."""

    name: str
    """The format's name, under which its translator's state is saved."""

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        """Return the topic filters that receive this format's messages for one site, or for every site if None."""

    def matches(self, topic: str) -> bool:
        """Return whether messages on this topic are in this format."""

    def sender(self, message: Message) -> str | None:
        """Return the id of a message's sender, not yet normalized. It is cheaper than translating, and never raises."""

    def translator(self) -> Translator:
        """Return a new translator with empty state."""
