"""Decodes an MQTT message in any supported format into native records, or counts it and rejects it.

A rejected message touches no clock and no tick, so it changes nothing for any other sender.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from msgspec import DecodeError, Struct

from aisleway.ids import normalize_id
from aisleway.memoize import memoized
from aisleway.messages import Imu, Message, Reading, Scan, Status, Steps
from aisleway.payloads import (
    DECODERS,
    SCAN_DECODER,
    SHORT_SCAN_BYTES,
    Decoder,
    LimitError,
    PayloadError,
    check_size,
    decode_scan,
)
from aisleway.pseudonyms import Pseudonyms
from aisleway.site.records import Site
from aisleway.times import MILLISECONDS_FROM, to_seconds
from aisleway.topics import parse_topic
from gateways.formats.espresense import without_keys
from gateways.formats.interface import Format
from gateways.formats.routing import FORMATS, format_of_message
from gateways.formats.statuses import StatusFormat
from streams.stages import tally
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.rate_limit import BYTES_PER_S, MESSAGE_BYTES, STATUS_BYTES, WINDOW_S, RateLimiter

Payload = Scan | Imu | Steps
DecodedMessage = tuple[str, str, bool, float, Sequence[Payload]]
"""A decoded message: its topic with any secret removed, the sender's raw id, whether the sender is an anchor, the time
by the sender's clock, and the payloads."""

_MAX_TIME = 1000 * MILLISECONDS_FROM
_TOO_FAST = f"it sends more than the limit of {BYTES_PER_S >> 20} MiB a second, over {WINDOW_S:.0f} s"


class DecodedStatus(Struct, gc=False):
    """An anchor's decoded status message. `message` is the original, with any secret removed from its topic."""

    gateway: str
    status: Status
    message: Message


class ListedEmitters(Protocol):
    """Says which emitters the site names. `EmitterDirectory` implements it."""

    def is_listed(self, reading: Reading) -> bool: ...


class _RateError(LimitError):
    """A sender has exceeded its rate limit."""


class _Route(Struct, gc=False):
    """The sender and the decoding function that one native topic stands for."""

    sender: str
    is_anchor: bool
    decode: Decoder


class MessageDecoder:
    """Decodes one site's messages, and enforces the limits on their size and on each sender's rate."""

    def __init__(
        self,
        site: Site,
        emitters: ListedEmitters,
        diagnostics: IngestDiagnostics,
        pseudonyms: Pseudonyms | None,
        on_status: Callable[[str, Status, Message], None] | None = None,
    ) -> None:
        """Create a decoder. The optional callback receives the status messages that `decode` does not return."""
        self.rate_limiter = RateLimiter()
        self._site, self._emitters, self._diagnostics, self._pseudonyms = site, emitters, diagnostics, pseudonyms
        self._on_status = on_status
        self._translators = {each.name: each.translator() for each in FORMATS}
        self._route = memoized(self._find_route)
        if pseudonyms:
            for translator in self._translators.values():
                translator.conceal = lambda text, t: pseudonyms.digest(text, pseudonyms.day(t))

    def decode(self, message: Message) -> DecodedMessage | None:
        """Decode a message as `decode_any` does, but pass a status to the callback, if any, and return None for it."""
        decoded = self.decode_any(message)
        if not isinstance(decoded, DecodedStatus):
            return decoded
        if self._on_status:
            self._on_status(decoded.gateway, decoded.status, decoded.message)
        return None

    def decode_any(self, message: Message) -> DecodedMessage | DecodedStatus | None:
        """Return a message's payloads or its status, or None if it has been counted and needs no further work."""
        topic, data, now, retained = message
        route = self._route(topic)
        if route is None or retained:
            return self._decode_other(message)
        sender = route.sender
        try:
            limit_key = sender if self._pseudonyms is None else self._rate_limit_key(sender, now)
            if not self.rate_limiter.try_acquire(limit_key, len(data) + MESSAGE_BYTES, now):
                raise _RateError(_TOO_FAST)
            payload, faults = route.decode(data)
            if not -MILLISECONDS_FROM < payload.t < MILLISECONDS_FROM:
                _to_seconds(payload)
        except ValueError as error:
            self._reject(message, sender, error)
            return None
        if faults:
            self._drop_readings(message, sender, faults)
        return topic, sender, route.is_anchor, payload.t, (payload,)

    def is_scan(self, topic: str) -> bool:
        """Return whether `topic` is one of this site's native scan topics."""
        route = self._route(topic)
        return route is not None and route.decode is decode_scan

    def decode_plain_scan(self, anchor: str, data: bytes, now: float) -> Scan | None:
        """Decode an anchor's native scan quickly, provided that it is small, has no faults and is timed in seconds.

        Otherwise, or over the rate limit, return None with nothing charged or counted. Then pass it to `decode_any`.
        """
        size = len(data) + MESSAGE_BYTES
        if size > SHORT_SCAN_BYTES or not self.rate_limiter.try_acquire(anchor, size, now):
            return None
        try:
            scan = SCAN_DECODER.decode(data)
            if -MILLISECONDS_FROM < scan.t < MILLISECONDS_FROM:
                return scan
        except (DecodeError, UnicodeDecodeError, RecursionError):
            pass
        self.rate_limiter.charge(anchor, -size)
        return None

    def save(self) -> dict[str, bytes]:
        """Return the state of each format's translator that has any, by the format's name."""
        return {name: saved for name, each in self._translators.items() if (saved := each.save())}

    def restore(self, saved: dict[str, bytes]) -> None:
        for name, translator in self._translators.items():
            if remembered := saved.get(name):
                translator.restore(remembered)

    def _find_route(self, text: str) -> _Route | None:
        topic = parse_topic(text)
        if topic is None or topic.site != self._site.id or topic.kind not in DECODERS:
            return None
        try:
            sender = self._sender_id(topic.name)
        except ValueError:
            return None
        return _Route(sender, sender in self._site.anchor_index, DECODERS[topic.kind])

    def _decode_other(self, message: Message) -> DecodedMessage | DecodedStatus | None:
        """Decode or count a message that is retained, or that is not on a valid native topic of this site.

        A message whose topic names no site is assumed to be this site's, since the driver has routed it here.
        """
        topic, counts = parse_topic(message.topic), self._diagnostics.tally
        is_own = topic is None or topic.site == self._site.id
        is_native = topic is not None and is_own and topic.kind in DECODERS
        foreign = format_of_message(message) if is_own and not is_native else None
        if not (is_native or foreign):
            counts[tally.MESSAGE_NOT_INPUT] += 1
        elif message.retained and not isinstance(foreign, StatusFormat):
            counts[tally.MESSAGE_RETAINED] += 1
        elif foreign:
            return self._decode_foreign(foreign, message)
        elif topic:
            try:
                self._sender_id(topic.name)
            except ValueError as error:
                self._reject(message, None, error)
        return None

    def _decode_foreign(self, foreign: Format, message: Message) -> DecodedMessage | DecodedStatus | None:
        """Decode a gateway's status, or a message in another maker's format."""
        sender, is_status = None, isinstance(foreign, StatusFormat)
        message = without_keys(message)
        try:
            check_size(message.payload)
            if spelling := foreign.sender(message):
                sender = self._sender_id(spelling)
            # Messages that name no sender share one rate limit.
            size = len(message.payload) + (STATUS_BYTES if is_status else MESSAGE_BYTES)
            if not self.rate_limiter.try_acquire(self._rate_limit_key(sender, message.arrival), size, message.arrival):
                raise _RateError(_TOO_FAST)
            if not isinstance(foreign, StatusFormat):
                return self._translate(foreign, message, sender)
            gateway, status = sender or self._sender_id(""), foreign.status(message)
        except ValueError as error:
            self._reject(message, sender, error)
            return None
        if status is None or gateway not in self._site.anchor_index:
            self._diagnostics.tally[tally.MESSAGE_NOT_INPUT] += 1
            return None
        self._diagnostics.tally[tally.MESSAGE_STATUS] += 1
        return DecodedStatus(gateway, status, message)

    def _translate(self, foreign: Format, message: Message, sender: str | None) -> DecodedMessage | None:
        translation, counts = self._translators[foreign.name].translate(message), self._diagnostics.tally
        if translation is None or translation.is_repeat:
            counts[tally.MESSAGE_REPEATED if translation else tally.MESSAGE_NOT_INPUT] += 1
            return None
        sender = sender or self._sender_id(translation.sender)
        if not abs(translation.t or 0) < MILLISECONDS_FROM:
            raise PayloadError(f"its time is {translation.t:g} s, which is not a time")
        if translation.faults:
            self._drop_readings(message, sender, translation.faults)
        if translation.t is None:
            counts[tally.MESSAGE_ACCEPTED] += 1
            return None
        if translation.if_listed and isinstance(scan := translation.payloads[0], Scan):
            listed = list(filter(self._emitters.is_listed, translation.if_listed))
            scan.readings += listed
            if unlisted := len(translation.if_listed) - len(listed):
                counts[tally.PASSER_BY] += unlisted
        return message.topic, sender, sender in self._site.anchor_index, translation.t, translation.payloads

    def _sender_id(self, spelling: str) -> str:
        """Return a sender's normalized id, with an anchor's alias resolved. Raises ValueError for a bad id."""
        name = normalize_id(spelling)
        anchor = self._site.anchor_index.get(name)
        return name if anchor is None else self._site.anchors[anchor].id

    def _rate_limit_key(self, sender: str | None, now: float) -> str:
        """Return the id that a sender's bytes are counted under. It is the published id, since the counts are saved."""
        pseudonyms = self._pseudonyms
        return pseudonyms.published_id(sender, pseudonyms.day(now)) if pseudonyms and sender else sender or ""

    def _reject(self, message: Message, sender: str | None, error: ValueError) -> None:
        key = tally.MESSAGE_OVER_LIMIT if isinstance(error, LimitError) else tally.MESSAGE_MALFORMED
        self._diagnostics.tally[tally.MESSAGE_OVER_RATE if isinstance(error, _RateError) else key] += 1
        self._diagnostics.report(message.topic, sender, message.arrival, str(error))

    def _drop_readings(self, message: Message, sender: str, faults: Sequence[str]) -> None:
        self.rate_limiter.charge(self._rate_limit_key(sender, message.arrival), len(faults) * MESSAGE_BYTES)
        self._diagnostics.tally[tally.MALFORMED] += len(faults)
        self._diagnostics.report(message.topic, sender, message.arrival, f"a reading was dropped: {faults[0]}")


def _to_seconds(payload: Payload) -> None:
    """Convert a payload's times from milliseconds to seconds, in place. Raises PayloadError if `t` is neither."""
    if not 0 < payload.t < _MAX_TIME:
        raise PayloadError(f"`t` is {payload.t:g}, which is not a time")
    payload.t /= 1000
    if isinstance(payload, Imu):
        payload.times = [to_seconds(t) for t in payload.times]
        return
    for entry in payload.readings if isinstance(payload, Scan) else payload.steps:
        if entry.t is not None:
            entry.t = to_seconds(entry.t)
