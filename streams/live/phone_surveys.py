"""Sets up the survey recorder of each site, and chooses the messages that a phone's survey records."""

from functools import partial
from pathlib import Path
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from aisleway.ids import normalized_or_none
from aisleway.messages import Message, Reading, Scan
from aisleway.pseudonyms import without_pseudonyms
from aisleway.site.records import Site
from aisleway.topics import topic
from dashboards.phone_routes import PhoneSite
from dashboards.survey_recorder import SurveyRecorder
from gateways.formats.routing import sender_of
from streams.stages.ingest.decoding import MessageDecoder
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.emitters import EmitterDirectory


def phone_site(site: Site, can_locate: bool, data: Path | None) -> PhoneSite:
    """Return what the phone page needs for a site. Surveys can be recorded only if there is a `data` folder."""
    if data is None:
        return PhoneSite(site, can_locate, None)
    folder = data / "surveys" / quote(site.id, safe="")
    recorder = (
        _PseudonymousSurveyRecorder(site, folder)
        if site.privacy.pseudonyms
        else SurveyRecorder(site, folder, partial(_belongs_in_survey, site))
    )
    return PhoneSite(site, can_locate, recorder)


class _PseudonymousSurveyRecorder(SurveyRecorder):
    """Records surveys on a site with pseudonyms, where no shopper's raw id may be stored.

    A gateway's message is rewritten as a native scan that has only the readings of anchors and of the surveying
    devices.
    """

    def __init__(self, site: Site, folder: Path) -> None:
        super().__init__(site, folder, partial(_belongs_in_survey, site))
        plain = without_pseudonyms(site)
        self._emitters = EmitterDirectory(plain)
        self._decoder = MessageDecoder(plain, self._emitters, IngestDiagnostics(None), None)
        self._advertised: dict[str, str] = {}
        """The id that each surveying device advertises, by the device's own id."""

    def record(self, message: Message) -> None:
        if not self._open or (decoded := self._decoder.decode(message)) is None:
            return
        _, sender, is_anchor, _, payloads = decoded
        if self.progress(sender):
            for spelling in (payload.advertises for payload in payloads if payload.advertises):
                self._advertised[sender] = normalized_or_none(spelling) or sender
            super().record(message)
        for scan in (payload for payload in payloads if is_anchor and isinstance(payload, Scan)):
            kept = replace(scan, readings=list(filter(self._is_kept, scan.readings)), batteries=None)
            super().record(Message(topic(self._site.id, "scan", sender), msgspec.json.encode(kept), message.arrival))

    def _is_kept(self, reading: Reading) -> bool:
        """Return whether a gateway's reading is of an anchor or of a device with an open survey."""
        name = self._emitters.name_of(reading.id, reading.mac) or ""
        ids = (normalized_or_none(reading.id), normalized_or_none(reading.mac or ""))
        owners = (surveyor for surveyor, advert in self._advertised.items() if advert in ids)
        return name in self._site.anchor_index or any(map(self.progress, (name, *owners)))


def _belongs_in_survey(site: Site, message: Message, device: str) -> bool:
    """Return whether a message is from the surveying device, or from a gateway, which may have heard it."""
    sender = sender_of(message)
    return sender == device or sender in site.anchor_index
