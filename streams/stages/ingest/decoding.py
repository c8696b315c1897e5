"""The door of ingest: a message in any format becomes native records, or is counted and refused.

A refusal touches no clock and no tick, so it changes nothing for any other sender.
"""

from collections.abc import Callable, Sequence

from msgspec import DecodeError, Struct

from aisleway.ids import normalize_id
from aisleway.memoize import memoized
from aisleway.messages import Imu, Message, Scan, Status, Steps
from aisleway.payloads import (
    DECODERS,
    SCAN,
    TOO_SHORT_TO_COUNT,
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
from gateways.formats.routing import FORMATS, format_in
from gateways.formats.statuses import Statuses
from streams.stages import tally
from streams.stages.ingest.classification import ReadingClassifier
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.rate_limit import BYTES_PER_S, MESSAGE_BYTES, STATUS_BYTES, WINDOW_S, RateLimiter

Payload = Scan | Imu | Steps
DecodedMessage = tuple[str, str, bool, float, Sequence[Payload]]
"""The topic with no secret in it, the sender's raw id, whether that is an anchor, its clock, and what it sent."""

_MAX_TIME = 1000 * MILLISECONDS_FROM
_TOO_FAST = f"it sends more than the limit of {BYTES_PER_S >> 20} MiB a second, over {WINDOW_S:.0f} s"


class _RateError(LimitError):
    pass


class _Route(Struct, gc=False):
    """What a native topic says."""

    sender: str
    is_anchor: bool
    decode: Decoder


class MessageDecoder:
    def __init__(
        self,
        site: Site,
        classifier: ReadingClassifier,
        diagnostics: IngestDiagnostics,
        pseudonyms: Pseudonyms | None,
        take_status: Callable[[str, Status, Message], None],
    ) -> None:
        self.rate_limiter = RateLimiter()
        self._site, self._sorter, self._books, self._pseudonyms = site, classifier, diagnostics, pseudonyms
        self._take_status = take_status
        self._translators = {each.name: each.translator() for each in FORMATS}
        self._route = memoized(self._find_route)
        if pseudonyms:
            for translator in self._translators.values():
                translator.conceal = lambda text, t: pseudonyms.digest(text, pseudonyms.day(t))

    def decode(self, message: Message) -> DecodedMessage | None:
        """None for a message that has been counted and is done with."""
        topic, data, now, retained = message
        route = self._route(topic)
        if route is None or retained:
            return self._take_other(message)
        sender = route.sender
        try:
            account = sender if self._pseudonyms is None else self._account(sender, now)
            if not self.rate_limiter.try_acquire(account, len(data) + MESSAGE_BYTES, now):
                raise _RateError(_TOO_FAST)
            payload, faults = route.decode(data)
            if not -MILLISECONDS_FROM < payload.t < MILLISECONDS_FROM:
                _to_seconds(payload)
        except ValueError as error:
            self._refuse(message, sender, error)
            return None
        if faults:
            self._drop_readings(message, sender, faults)
        return topic, sender, route.is_anchor, payload.t, (payload,)

    def is_scan(self, topic: str) -> bool:
        """Whether it is one of this site's native topics for scans."""
        route = self._route(topic)
        return route is not None and route.decode is decode_scan

    def decode_plain_scan(self, anchor: str, data: bytes, now: float) -> Scan | None:
        """None, with nothing spent or counted, unless the scan is faultless and in seconds. It is then for `take`."""
        size = len(data) + MESSAGE_BYTES
        if size > TOO_SHORT_TO_COUNT or not self.rate_limiter.try_acquire(anchor, size, now):
            return None
        try:
            scan = SCAN.decode(data)
            if -MILLISECONDS_FROM < scan.t < MILLISECONDS_FROM:
                return scan
        except (DecodeError, UnicodeDecodeError, RecursionError):
            pass
        self.rate_limiter.charge(anchor, -size)
        return None

    def save(self) -> dict[str, bytes]:
        """What each format's translator remembers."""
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
            sender = self._sender(topic.name)
        except ValueError:
            return None
        return _Route(sender, sender in self._site.anchor_index, DECODERS[topic.kind])

    def _take_other(self, message: Message) -> DecodedMessage | None:
        """A message whose topic names no site is taken to be this site's: the driver has routed it."""
        topic, counted = parse_topic(message.topic), self._books.tally
        is_own = topic is None or topic.site == self._site.id
        is_native = topic is not None and is_own and topic.kind in DECODERS
        foreign = format_in(message) if is_own and not is_native else None
        if not (is_native or foreign):
            counted[tally.MESSAGE_NOT_INPUT] += 1
        elif message.retained and not isinstance(foreign, Statuses):
            counted[tally.MESSAGE_RETAINED] += 1
        elif foreign:
            return self._take_foreign(foreign, message)
        elif topic:
            try:
                self._sender(topic.name)
            except ValueError as error:
                self._refuse(message, None, error)
        return None

    def _take_foreign(self, foreign: Format, message: Message) -> DecodedMessage | None:
        sender, is_status = None, isinstance(foreign, Statuses)
        message = without_keys(message)
        try:
            check_size(message.payload)
            if spelling := foreign.sender(message):
                sender = self._sender(spelling)
            # Messages that name no sender share one allowance.
            size = len(message.payload) + (STATUS_BYTES if is_status else MESSAGE_BYTES)
            if not self.rate_limiter.try_acquire(self._account(sender, message.arrival), size, message.arrival):
                raise _RateError(_TOO_FAST)
            if not isinstance(foreign, Statuses):
                return self._translate(foreign, message, sender)
            gateway, status = sender or self._sender(""), foreign.status(message)
        except ValueError as error:
            self._refuse(message, sender, error)
            return None
        if status is None or gateway not in self._site.anchor_index:
            self._books.tally[tally.MESSAGE_NOT_INPUT] += 1
        else:
            self._books.tally[tally.MESSAGE_STATUS] += 1
            self._take_status(gateway, status, message)
        return None

    def _translate(self, foreign: Format, message: Message, sender: str | None) -> DecodedMessage | None:
        translation, counted = self._translators[foreign.name].translate(message), self._books.tally
        if translation is None or translation.is_repeat:
            counted[tally.MESSAGE_REPEATED if translation else tally.MESSAGE_NOT_INPUT] += 1
            return None
        sender = sender or self._sender(translation.sender)
        if not abs(translation.t or 0) < MILLISECONDS_FROM:
            raise PayloadError(f"its time is {translation.t:g} s, which is not a time")
        if translation.faults:
            self._drop_readings(message, sender, translation.faults)
        if translation.t is None:
            counted[tally.MESSAGE_ACCEPTED] += 1
            return None
        if translation.if_listed and isinstance(scan := translation.payloads[0], Scan):
            listed = list(filter(self._sorter.is_listed, translation.if_listed))
            scan.readings += listed
            if passing := len(translation.if_listed) - len(listed):
                counted[tally.PASSER_BY] += passing
        return message.topic, sender, sender in self._site.anchor_index, translation.t, translation.payloads

    def _sender(self, spelling: str) -> str:
        name = normalize_id(spelling)
        anchor = self._site.anchor_index.get(name)
        return name if anchor is None else self._site.anchors[anchor].id

    def _account(self, sender: str | None, now: float) -> str:
        pseudonyms = self._pseudonyms
        return pseudonyms.published_id(sender, pseudonyms.day(now)) if pseudonyms and sender else sender or ""

    def _refuse(self, message: Message, sender: str | None, error: ValueError) -> None:
        fate = tally.MESSAGE_OVER_LIMIT if isinstance(error, LimitError) else tally.MESSAGE_MALFORMED
        self._books.tally[tally.MESSAGE_OVER_RATE if isinstance(error, _RateError) else fate] += 1
        self._books.report(message.topic, sender, message.arrival, str(error))

    def _drop_readings(self, message: Message, sender: str, faults: Sequence[str]) -> None:
        self.rate_limiter.charge(self._account(sender, message.arrival), len(faults) * MESSAGE_BYTES)
        self._books.tally[tally.MALFORMED] += len(faults)
        self._books.report(message.topic, sender, message.arrival, f"a reading was dropped: {faults[0]}")


def _to_seconds(payload: Payload) -> None:
    """Mend a message whose times are in milliseconds."""
    if not 0 < payload.t < _MAX_TIME:
        raise PayloadError(f"`t` is {payload.t:g}, which is not a time")
    payload.t /= 1000
    if isinstance(payload, Imu):
        payload.times = [to_seconds(t) for t in payload.times]
        return
    for entry in payload.readings if isinstance(payload, Scan) else payload.steps:
        if entry.t is not None:
            entry.t = to_seconds(entry.t)
