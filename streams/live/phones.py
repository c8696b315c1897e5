"""The phones' side of `serve`: their port, and what their surveys record."""

import ipaddress
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote, urlsplit

import msgspec
from msgspec.structs import replace

from aisleway.errors import InputError
from aisleway.ids import normalized_or_none
from aisleway.messages import Message, Reading, Scan
from aisleway.net.ports import authority, listen
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from aisleway.topics import topic
from dashboards.phone import PhoneSite
from dashboards.survey_recorder import SurveyRecorder
from gateways.formats.routing import sender_of
from streams.stages.ingest.classification import ReadingClassifier
from streams.stages.ingest.decoding import MessageDecoder
from streams.stages.ingest.diagnostics import IngestDiagnostics


@dataclass(frozen=True)
class PhonePort:
    host: str
    port: int
    url: str | None = None
    """How phones reach it, where that is not by its own address."""

    def open(self) -> tuple[socket.socket, str]:
        """The listening socket, and the start of every link."""
        if self.url is not None and not _is_plain_url(self.url):
            raise InputError("--phone-url must look like https://guide.example or http://192.0.2.7:8081")
        listener = listen(self.host, self.port, "the phones", "--phone-port", host_option="--phone-host")
        address, port = listener.getsockname()[:2]
        if self.url is None and ipaddress.ip_address(address).is_unspecified:
            listener.close()
            raise InputError(f"a link cannot lead to {address}; give --phone-host one address, or add --phone-url")
        return listener, f"{(self.url or f'http://{authority(address, port)}').rstrip('/')}/"


def phone_site(site: Site, can_locate: bool, data: Path | None) -> PhoneSite:
    if data is None:
        return PhoneSite(site, can_locate, None)
    folder = data / "surveys" / quote(site.id, safe="")
    book = (
        _PseudonymousSurveyRecorder(site, folder)
        if site.privacy.pseudonyms
        else SurveyRecorder(site, folder, partial(_concerns, site))
    )
    return PhoneSite(site, can_locate, book)


class _PseudonymousSurveyRecorder(SurveyRecorder):
    """For a site with pseudonyms. Of what a gateway hears it keeps only anchors and surveyors, as a native scan."""

    def __init__(self, site: Site, folder: Path) -> None:
        super().__init__(site, folder, partial(_concerns, site))
        books, plain = IngestDiagnostics(None), without_pseudonyms(site)
        self._sorter = ReadingClassifier(plain, books, None)
        self._intake = MessageDecoder(plain, self._sorter, books, None, lambda *_: None)
        self._advertised: dict[str, str] = {}
        """By surveyor."""

    def hear(self, message: Message) -> None:
        if not self._open or (taken := self._intake.decode(message)) is None:
            return
        _, sender, is_anchor, _, payloads = taken
        if self.progress(sender):
            for spelling in (payload.advertises for payload in payloads if payload.advertises):
                self._advertised[sender] = normalized_or_none(spelling) or sender
            super().record(message)
        for scan in (payload for payload in payloads if is_anchor and isinstance(payload, Scan)):
            kept = replace(scan, readings=list(filter(self._is_kept, scan.readings)), batteries=None)
            super().record(Message(topic(self._site.id, "scan", sender), msgspec.json.encode(kept), message.arrival))

    def _is_kept(self, reading: Reading) -> bool:
        name = self._sorter.name_of(reading.id, reading.mac) or ""
        spelt = (normalized_or_none(reading.id), normalized_or_none(reading.mac or ""))
        owners = (surveyor for surveyor, advert in self._advertised.items() if advert in spelt)
        return name in self._site.anchor_index or any(map(self.progress, (name, *owners)))


def _concerns(site: Site, message: Message, device: str) -> bool:
    """What the device sends, and what the gateways do, since they may hear it. Nothing that other phones send."""
    sender = sender_of(message)
    return sender == device or sender in site.anchor_index


def _is_plain_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0 and not url.query + url.fragment
    except ValueError:
        return False
