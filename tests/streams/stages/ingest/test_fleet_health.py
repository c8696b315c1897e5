"""Tests of the events that the ingest stage raises about gateways and batteries."""

import json
from dataclasses import replace

import pytest

from aisleway.ids import advert_key, advertised_id
from aisleway.messages import Message
from benchmarks.scenes import START
from streams.stages.ingest.stage import IngestStage
from tests.scans import GATEWAY, SITE, devices, heard, scan

OTHER = SITE.anchors[1].id
ONLINE = {"online": True, "version": "1", "radio": "scanning"}


def status(second, payload, topic=f"aisleway/test/status/{GATEWAY}", retained=False):
    return Message(
        topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode(), START + second, retained
    )


def raised_events(messages, site=SITE, restarts=False):
    stage, batches = IngestStage(site), []
    for message in sorted(messages, key=lambda message: message.arrival):
        batches += stage.accept(message)
        if restarts:
            batches, saved, stage = batches + stage.flush(), stage.save(), IngestStage(site)
            stage.restore(saved)
    return [event for batch in batches + stage.advance(START + 9999) for event in batch.events]


def fault_events(messages, **more):
    return [(e.kind, e.anchor or e.device, e.t - START) for e in raised_events(messages, **more) if e.kind != "vitals"]


def heartbeats(sender, start, end):
    return [scan(sender, second) for second in range(start, end, 5)]


@pytest.mark.parametrize(
    ("topic", "off", "on"),
    [
        (f"aisleway/test/status/{GATEWAY}", {"online": False}, ONLINE),
        (f"espresense/rooms/{GATEWAY}/status", "offline", "online"),
        (f"home/{GATEWAY}/LWT", "offline", "online"),
        (f"ruuvi/{GATEWAY}/gw_status", {"state": "offline"}, {"state": "online"}),
    ],
)
def test_a_will_is_reported_once_even_if_retained_and_so_is_the_return(topic, off, on):
    messages = [status(0, off, topic, retained=True), scan(GATEWAY, 1), status(9, off, topic), status(20, on, topic)]
    assert fault_events(messages) == [("offline", GATEWAY, 0), ("online", GATEWAY, 20)]


@pytest.mark.parametrize("restarts", [False, True])
def test_an_agent_that_falls_silent_with_no_will_is_offline_after_a_minute(restarts):
    messages = [
        status(0, ONLINE),
        *heartbeats(GATEWAY, 0, 21),
        *heartbeats(GATEWAY, 150, 160),
        *heartbeats(OTHER, 0, 160),
    ]
    assert fault_events(messages, restarts=restarts) == [("offline", GATEWAY, 80), ("online", GATEWAY, 150)]


def test_a_gateway_that_sends_only_what_it_hears_has_a_quarter_of_an_hour():
    assert fault_events([scan(GATEWAY, 0), *heartbeats(OTHER, 0, 1000)]) == [("offline", GATEWAY, 900)]


def test_when_all_fall_silent_at_once_none_is_blamed():
    assert (
        fault_events([status(0, ONLINE), scan(GATEWAY, 0), *heartbeats(OTHER, 2000, 2030), scan(GATEWAY, 2020)]) == []
    )


def test_an_agent_whose_radio_fails_is_deaf_until_it_scans_again():
    broken = ONLINE | {"radio": "it does not answer"}
    messages = [status(0, broken), *heartbeats(GATEWAY, 0, 40), status(30, broken), status(40, ONLINE)]
    assert fault_events(messages) == [("deaf", GATEWAY, 0), ("online", GATEWAY, 40)]
    assert "it does not answer" in raised_events(messages)[0].detail


def test_a_status_becomes_vitals_with_the_clocks_offset():
    behind = scan(GATEWAY, 0)._replace(arrival=START + 240)
    clock, vitals = raised_events([behind, status(241, ONLINE | {"uptime_s": 7, "spool_bytes": 0, "t": 5})])
    assert (clock.kind, clock.value) == ("clock", 240)
    assert vitals.figures == {"online": 1, "uptime_s": 7, "spool_bytes": 0, "clock_offset_s": 240}


def test_a_battery_that_wavers_about_the_limit_is_low_once_and_good_when_it_is_changed():
    volts = [2.9, 2.49, 2.55, 2.45, 0, 2.6, 3.0]
    messages = [scan(GATEWAY, n, batteries=[{"id": "tag", "volts": v}]) for n, v in enumerate(volts)]
    assert fault_events(messages) == [("battery_low", "tag", 1), ("battery_good", "tag", 6)]
    assert fault_events(messages, site=replace(SITE, low_battery_volts=2.0)) == []
    assert fault_events(messages, site=replace(SITE, devices=("other",))) == []


def test_an_agent_is_known_by_its_advert_if_it_is_an_anchor_or_has_claimed_it_and_is_otherwise_not_tracked():
    anchor, cart = (advertised_id(advert_key("test", name)) for name in (OTHER, "cart"))
    assert devices(heard({"id": anchor}) + heard({"id": cart})) == set()
    assert devices(heard({"id": anchor}, sender="phone")) == {"phone"}
    assert devices([scan("cart", 0, advertises=cart), *heard({"id": cart})]) == {"cart"}
