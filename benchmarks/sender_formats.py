"""Measures the office's error through each maker's gateway format: python -m benchmarks.sender_formats OFFICE

The real walks are rewritten in each format, once reading for reading and once at the sender's own pace. The tag becomes
an iBeacon and each gateway gets a MAC. The paces are models, made from the makers' documents.
"""

import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from aisleway.ids import id_hash
from aisleway.messages import Message
from benchmarks.recorded import mean_score, recorded_walks, score, surveyed_model
from benchmarks.scenes import Scene
from gateways.adverts.codec import encode_advert
from gateways.adverts.frames import IBeacon

TAG = IBeacon("00112233-4455-6677-8899-aabbccddeeff", 1, 7, -59)
_TAG_MAC, _ADVERT = "C1:A2:B3:C4:D5:E6", encode_advert(TAG).hex().upper()
_DELAY_S = 0.02


class TagReading(NamedTuple):
    """One gateway's reading of the tag."""

    t: float
    gateway: str
    rssi: float


def _mac(gateway: str, separator: str = ":") -> str:
    return (id_hash(gateway) >> 16).to_bytes(6).hex(":").upper().replace(":", separator)


def _message(topic: str, payload: object, sent: float) -> Message:
    return Message(topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode(), sent + _DELAY_S)


def _batches(heard: Sequence[TagReading], every_s: float) -> Iterator[tuple[str, float, list[TagReading]]]:
    """Group readings into each gateway's periodic messages, as (gateway, time sent, readings).

    Each gateway sends at a phase of its own.
    """
    batches = defaultdict(list)
    for one in heard:
        phase = _phase(one.gateway)
        batches[one.gateway, (math.ceil(one.t / every_s - phase) + phase) * every_s].append(one)
    return ((gateway, sent, batch) for (gateway, sent), batch in batches.items())


def _phase(gateway: str) -> float:
    return id_hash(gateway) % 100 / 100


def _native(heard: Sequence[TagReading], site: str) -> Iterator[Message]:
    for gateway, sent, batch in _batches(heard, 0.5):
        readings = [{"id": TAG.id, "rssi": one.rssi, "t": one.t} for one in batch]
        yield _message(f"aisleway/{site}/scan/{gateway}", {"t": sent, "readings": readings}, sent)


def _espresense(heard: Sequence[TagReading], _site: str) -> Iterator[Message]:
    name = f"iBeacon:{TAG.uuid}-{TAG.major}-{TAG.minor}"
    for t, gateway, rssi in heard:
        payload = {"mac": _TAG_MAC.replace(":", "").lower(), "id": name, "rssi": rssi, "rssi@1m": TAG.tx, "rxAdj": 0}
        yield _message(f"espresense/devices/{name}/{gateway}", payload, t)


def _open_mqtt_gateway(heard: Sequence[TagReading], _site: str) -> Iterator[Message]:
    beacon = {"model_id": "IBEACON", "uuid": TAG.uuid.replace("-", ""), "major": TAG.major, "minor": TAG.minor}
    for t, gateway, rssi in heard:
        payload = {"id": _TAG_MAC, "rssi": rssi, "txpower": TAG.tx} | beacon
        yield _message(f"home/{gateway}/BTtoMQTT/{_TAG_MAC.replace(':', '')}", payload, t)


def _minew(heard: Sequence[TagReading], _site: str) -> Iterator[Message]:
    def entry(kind: str, mac: str, t: float) -> dict[str, object]:
        return {"type": kind, "mac": mac, "timestamp": f"{datetime.fromtimestamp(t, UTC):%Y-%m-%dT%H:%M:%SZ}"}

    for gateway, sent, batch in _batches(heard, 1.0):
        tags = [entry("Unknown", _TAG_MAC.replace(":", ""), h.t) | {"rssi": h.rssi, "rawData": _ADVERT} for h in batch]
        yield _message(f"/gw/{_mac(gateway, '')}/status", [entry("Gateway", _mac(gateway, ""), sent), *tags], sent)


def _ruuvi(heard: Sequence[TagReading], _site: str) -> Iterator[Message]:
    for t, gateway, rssi in heard:
        payload = {"gw_mac": _mac(gateway), "rssi": rssi, "gwts": int(t), "ts": int(t), "data": _ADVERT}
        yield _message(f"ruuvi/{_mac(gateway)}/{_TAG_MAC}", payload, t)


def _ingics(heard: Sequence[TagReading], _site: str) -> Iterator[Message]:
    for gateway, sent, batch in _batches(heard, 1.0):
        start = f"$GPRP,{_TAG_MAC.replace(':', '')},{_mac(gateway, '')}"
        yield _message("ingics", "".join(f"{start},{h.rssi:.0f},{_ADVERT},{h.t:.3f}\r\n" for h in batch), sent)


def _averaged(heard: Sequence[TagReading]) -> list[TagReading]:
    """Model a gateway that sends, every 5 s, the mean of the last 15 s without its outliers."""
    averaged, heard = [], [one for one in heard if one.rssi < 0]
    for gateway, sent, _ in _batches(heard, 5.0):
        recent = np.array([one.rssi for one in heard if one.gateway == gateway and sent - 15 < one.t <= sent + 0.001])
        low, high = np.quantile(recent, (0.25, 0.75))
        kept = recent[abs(recent - (low + high) / 2) <= 2 * (high - low)]
        averaged.append(TagReading(sent, gateway, round(float(kept.mean()), 2)))
    return averaged


def _pausing(heard: Sequence[TagReading]) -> list[TagReading]:
    """Model a gateway that scans for 5 s and then pauses for 5 s."""
    return [one for one in heard if (one.t / 10 + _phase(one.gateway)) % 1 < 0.5]


def _once_a_scan(heard: Sequence[TagReading]) -> list[TagReading]:
    return list({(h.gateway, math.floor(h.t / 10 + _phase(h.gateway))): h for h in reversed(_pausing(heard))}.values())


WRITERS: dict[str, Callable[[Sequence[TagReading], str], Iterator[Message]]] = {
    "native": _native,
    "ESPresense": _espresense,
    "OpenMQTTGateway": _open_mqtt_gateway,
    "Minew": _minew,
    "Ruuvi": _ruuvi,
    "Ingics": _ingics,
}
_PACES: list[tuple[str, str, Callable[[Sequence[TagReading]], list[TagReading]]]] = [
    *((name, "reading for reading", list) for name in WRITERS),
    ("ESPresense", "a 15 s average every 5 s", _averaged),
    ("OpenMQTTGateway", "5 s scans and 5 s pauses", _pausing),
    ("OpenMQTTGateway", "the same, one advert a scan", _once_a_scan),
]


def rewrite(walks: Scene, sender: str, pace: Callable[[Sequence[TagReading]], list[TagReading]] = list) -> Scene:
    """Return the walks in a sender's format, after `pace` has thinned or averaged the readings.

    The walks must have only one tag at a time.
    """
    heard = [
        TagReading(reading["t"], message.topic.rpartition("/")[2], reading["rssi"])
        for message in walks.messages
        for reading in json.loads(message.payload)["readings"]
    ]
    anchors = tuple(replace(anchor, aliases=(_mac(anchor.id).lower(),)) for anchor in walks.site.anchors)
    messages = sorted(WRITERS[sender](pace(heard), walks.site.id), key=lambda message: message.arrival)
    return Scene(replace(walks.site, anchors=anchors), messages, [row._replace(device=TAG.id) for row in walks.truth])


@click.command()
@click.argument("office", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--seeds", default=5)
def main(office: Path, seeds: int) -> None:
    logging.disable(logging.WARNING)  # The walks hold a few impossible strengths, which every run would name.
    walks = recorded_walks(office)
    models = (None, surveyed_model(walks.site, office))
    click.echo(
        "| Sender | Pace | No survey, m | Surveyed, m | Within `accuracy` | Covered |\n|---|---|---|---|---|---|"
    )
    for sender, words, pace in _PACES:
        scene = rewrite(walks, sender, pace)
        plain, surveyed = (mean_score([score(scene, None, model, seed) for seed in range(seeds)]) for model in models)
        within = f"{plain.within_accuracy:.0%}, {surveyed.within_accuracy:.0%}"
        click.echo(f"| {sender} | {words} | {plain.mean:.2f} | {surveyed.mean:.2f} | {within} | {plain.covered:.0%} |")


if __name__ == "__main__":
    main()
