"""One run of a small simulated store through the whole pipeline, shared by the tests that need its outputs."""

import json
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

from aisleway.messages import Message
from aisleway.site.records import ZoneRule
from aisleway.topics import topic
from benchmarks.analytics import START, off_the_walkway, shoppers, tracked
from benchmarks.true_visits import true_zones
from gateways.simulator.store import wholesale_store

SECONDS = 900


def _health_messages(site):
    """Return one gateway's status, a tag's battery level, and at the very end another gateway's MQTT will."""
    battery = {"t": START + 100, "readings": [], "batteries": [{"id": "shopper-00001", "volts": 2.9}]}
    messages = [
        ("status", "anchor-001", {"online": True, "uptime_s": 90}, 90),
        ("scan", "anchor-001", battery, 100),
        ("status", "anchor-002", {"online": False}, SECONDS - 3),
    ]
    return [
        Message(topic(site.id, kind, name), json.dumps(payload).encode(), START + s)
        for kind, name, payload, s in messages
    ]


@cache
def simulated_run():
    """Return the run's site, the shoppers' walks, the true zone visits and the pipeline's outputs."""
    site = off_the_walkway(wholesale_store("o'neill's (north), a/b=c", aisles=8))
    site = replace(site, timezone="Asia/Kathmandu", zone_rules=(*site.zone_rules, ZoneRule("Produce", limit=2)))
    walks = shoppers(site, 40, SECONDS, seed=2)
    truth = true_zones(site, walks, START, START + SECONDS)
    return SimpleNamespace(
        site=site, walks=walks, truth=truth, outputs=tracked(site, walks, SECONDS, seed=2, more=_health_messages(site))
    )
