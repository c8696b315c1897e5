"""Tests of the two ways in which the decoder hands over a gateway's status."""

from aisleway.messages import Message, Status
from benchmarks.scenes import START
from streams.stages.ingest.classification import ReadingClassifier
from streams.stages.ingest.decoding import DecodedStatus, MessageDecoder
from streams.stages.ingest.diagnostics import IngestDiagnostics
from streams.stages.ingest.emitters import EmitterDirectory
from tests.scans import GATEWAY, SITE

WILL = Message(f"aisleway/test/status/{GATEWAY}", b'{"online": false}', START)


def test_decode_any_returns_a_status_and_decode_without_a_callback_drops_it():
    decoder = MessageDecoder(SITE, EmitterDirectory(SITE), IngestDiagnostics(None), None)
    assert decoder.decode_any(WILL) == DecodedStatus(GATEWAY, Status(online=False), WILL)
    assert decoder.decode(WILL) is None


def test_decode_passes_a_status_to_the_callback():
    diagnostics, calls = IngestDiagnostics(None), []
    classifier = ReadingClassifier(SITE, diagnostics, None)
    decoder = MessageDecoder(SITE, classifier, diagnostics, None, lambda *arguments: calls.append(arguments))
    assert decoder.decode(WILL) is None
    assert calls == [(GATEWAY, Status(online=False), WILL)]
