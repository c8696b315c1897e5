"""One run of a small simulated store through the whole pipeline, shared by the tests that need its answers."""

from functools import cache
from types import SimpleNamespace

from benchmarks.analytics import START, off_the_walkway, shoppers, tracked
from benchmarks.true_visits import true_zones
from gateways.simulator.store import wholesale_store

SECONDS = 900


@cache
def simulated_run():
    site = off_the_walkway(wholesale_store("o'neill's (north), a/b=c", aisles=8))
    walks = shoppers(site, 40, SECONDS, seed=2)
    truth = true_zones(site, walks, START, START + SECONDS)
    return SimpleNamespace(site=site, walks=walks, truth=truth, outputs=tracked(site, walks, SECONDS, seed=2))
