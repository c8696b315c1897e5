"""What the walk sampler keeps of a site's batches, and what it leaves out."""

from collections import Counter
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest

from aisleway.files.packing import pack
from aisleway.pseudonyms import KEY_VARIABLE
from aisleway.site.records import Privacy
from localizers.interface import Estimates
from localizers.radio_model import build_radio_model
from streams.learning.sampling import SampleLimits, WalkSampler
from streams.learning.sampling.limits import DAY_S
from streams.learning.sampling.open_walk import walk_bytes
from streams.learning.sampling.retention import retained
from streams.learning.walks import Walk, WalkReadings
from streams.pipeline import Pipeline
from tests.streams.learning.batches import T, batches_of, heard_in_room, message
from tests.streams.live.room import CORNERS, room

SITE, LIVE, UNLIMITED = room(), SampleLimits(), SampleLimits.unlimited()


def sampler_of(messages, limits=LIVE, site=SITE, known=(), shards=1):
    sampler = WalkSampler(site, known, limits)
    for batch in batches_of(site, messages, shards):
        sampler.accept(batch)
    return sampler


def walks_of(*given, **named):
    return sampler_of(*given, **named).sample().walks


def stay(phone, first, last, every=1, also=()):
    return [heard_in_room(T + second, phone, also) for second in range(first, last + 1, every)]


def spans(walks):
    return [(walk.start - T, walk.seconds) for walk in walks]


def emitters(walks):
    return {name for walk in walks for name in walk.names} - set(CORNERS)


class Witness:
    """A localizer that only notes what the track stage gives it."""

    seen: ClassVar = []

    def __init__(self, site, model):
        self.seen.clear()

    def start(self, *_):
        pass

    correct = ease = start

    def step(self, observations):
        self.seen.append(observations)
        nowhere = np.zeros(len(observations.slots), np.float32)
        return Estimates(nowhere.astype(np.int32) - 1, nowhere, nowhere, nowhere)


def test_a_walk_holds_just_the_readings_and_steps_that_the_track_stage_gives_its_localizer():
    messages = []
    for second in range(30):
        late, delayed = {"id": "sw", "t": T + second - 9}, {"id": "ne", "t": T + second - 2.5, "rssi": -80 - second}
        messages += [heard_in_room(T + second, also=(late, delayed))] * 2
        if 5 <= second < 15:
            messages.append(message("steps", "phone", T + second, steps=[{"t": T + second - 0.2, "heading": second}]))
    pipeline, sampler = Pipeline(SITE, build_radio_model(SITE), Witness), WalkSampler(SITE, (), LIVE)
    pipeline.on_batch = sampler.accept
    for each in messages:
        pipeline.accept(each)
        pipeline.classify_pending()
    pipeline.finish()

    (walk,) = sampler.sample().walks
    assert (walk.start, walk.seconds, len(walk.readings.rssi), len(walk.steps)) == (T, 30, 30 * 5, 10)
    for second, seen in enumerate(Witness.seen[:30]):
        _, _, heard, _, steps, _ = seen
        rows = walk.readings.second == second
        assert [walk.names[i] for i in walk.readings.other[rows]] == [SITE.anchors[i].id for i in heard.source]
        assert walk.readings.rssi[rows].tolist() == heard.rssi.tolist()
        assert walk.readings.age_s[rows].tolist() == heard.age_s.tolist()
        assert walk.steps[walk.step_second == second].tolist() == steps.steps.tolist()
        assert walk.sensed[second] == steps.sensed[0]


def test_a_silence_or_four_minutes_end_a_walk_and_the_visitor_stays_the_same():
    walks = walks_of(stay("a", 0, 19) + stay("a", 30, 39) + stay("a", 60, 359) + stay("b", 400, 409))
    assert spans(walks) == [(0, 40), (60, 240), (300, 60), (400, 10)]
    assert [walk.visitor for walk in walks] == [0, 0, 0, 1]


def test_a_phone_that_sends_its_motion_may_scan_rarely():
    scans = stay("a", 0, 90, every=30)
    steps = [message("steps", "a", T + second, steps=[{"t": T + second}]) for second in range(91)]
    assert spans(walks_of(scans + steps)) == [(0, 91)]
    assert walks_of(scans) == []


def test_a_walk_that_is_short_or_hears_nothing_known_is_dropped_and_is_not_new():
    lost = [message("scan", "lost", T + second, readings=[{"id": "ap", "rssi": -60}]) for second in range(30)]
    sampler = sampler_of(stay("brief", 0, 5) + lost)
    assert (sampler.sample().walks, sampler.recorded_s, sampler.size()) == ([], 0, (0, 0))
    assert spans(walks_of(lost, known={"ap"})) == [(0, 30)]


def test_shards_give_the_same_walks_even_if_one_runs_far_ahead_and_batches_come_twice():
    messages = [each for n in range(8) for each in stay(f"phone-{n}", 3 * n, 40 + 5 * n)]
    sampler = WalkSampler(SITE, (), LIVE)
    for batch in sorted(batches_of(SITE, messages, shards=3) * 2, key=lambda batch: (batch.shard, batch.tick)):
        sampler.accept(batch)
    assert spans(sampler.sample().walks) == [(3 * n, 41 + 2 * n) for n in range(8)]
    assert [len(walk.readings.rssi) for walk in sampler.sample().walks] == [4 * (41 + 2 * n) for n in range(8)]


def test_in_a_crowd_few_are_recorded_and_sending_more_often_does_not_help():
    """Half of the devices send each second, and half at seconds that never fall on a draw."""
    eager = [each for n in range(100) for each in stay(f"eager-{n}", 1, 40)]
    calm = [each for n in range(100) for each in stay(f"calm-{n}", 1, 40, every=5)]
    walks = walks_of(eager + calm, replace(LIVE, max_devices=60))
    assert len(walks) == 60
    assert 20 <= sum(len(walk.readings.rssi) < 2 * walk.seconds for walk in walks) <= 40
    assert len(walks_of(eager + calm, UNLIMITED)) == 200


def test_devices_take_turns_but_a_lone_one_is_recorded_without_a_pause():
    limits = replace(LIVE, max_devices=2)
    crowd = walks_of([each for n in range(8) for each in stay(f"cart-{n}", 0, 4 * 240 - 1, every=4)], limits)
    assert sorted(walk.visitor for walk in crowd) == list(range(8))
    assert spans(walks_of(stay("tag", 0, 719), limits)) == [(0, 240), (240, 240), (480, 240)]


def test_a_flood_from_one_device_is_capped_and_its_anchors_are_kept():
    junk = [{"id": f"junk-{n}", "rssi": -50} for n in range(200)]
    flood = [message("scan", "a", T + s, readings=[*junk, {"id": "sw", "rssi": -70}]) for s in range(30)]
    limits = replace(UNLIMITED, max_readings_per_tick=50, max_walk_bytes=20_000)
    walks = walks_of(flood, limits)
    assert len(walks) == 2
    for walk in walks:
        assert set(np.bincount(walk.readings.second)) == {50}
        assert np.count_nonzero(walk.readings.other == walk.names.index("sw")) == walk.seconds
        assert walk_bytes(walk) < 22_000


def made_up(visitor, start, seconds=100, readings=0):
    columns = WalkReadings(*[np.zeros(readings)] * 7)
    return Walk(visitor, start, [], columns, np.zeros(seconds, np.bool_), np.zeros(0), np.zeros(0))


def seconds_by_visitor(walks):
    return Counter(walk.visitor for walk in walks for _ in range(walk.seconds))


def test_the_newest_walks_displace_the_oldest_by_seconds_and_by_bytes():
    walks = [made_up(n, n, readings=1000) for n in range(1, 101)]
    assert [walk.start for walk in retained(walks, replace(LIVE, max_seconds=350), 0)] == [98, 99, 100]
    assert [walk.start for walk in retained(walks, replace(LIVE, max_bytes=60_000), 0)] == [99, 100]


def test_a_parked_trolley_does_not_displace_the_days_shoppers():
    shoppers = [made_up(n, n, 200) for n in range(1, 301)]
    overnight = [made_up(0, 1000 + 240 * n, 240) for n in range(300)]
    held = seconds_by_visitor(retained(shoppers + overnight, LIVE, 0))
    assert held[0] == 480
    assert len(held) > 295


def test_a_sites_only_tag_fills_its_sample_despite_a_few_passers_by():
    tag = [made_up(0, 1 + 240 * n, 240) for n in range(300)]
    assert 59_000 < seconds_by_visitor(retained(tag, LIVE, 0))[0] <= 60_000
    assert seconds_by_visitor(retained(tag + [made_up(n, 70_000, 10) for n in range(1, 11)], LIVE, 0))[0] > 50_000


@pytest.mark.parametrize(
    ("keep_days", "limits", "starts"), [(30, LIVE, [3, 8]), (2, LIVE, [8]), (2, UNLIMITED, [0, 3, 8])]
)
def test_walks_expire_after_a_week_or_with_the_sites_positions(keep_days, limits, starts):
    site = replace(SITE, privacy=Privacy(keep_positions_days=keep_days))
    messages = [each for day in (0, 3, 8) for each in stay("a", day * DAY_S, day * DAY_S + 20)]
    assert [(walk.start - T) // DAY_S for walk in walks_of(messages, limits, site)] == starts


def visits(also, every_s=1900):
    return [each for n in range(3) for each in stay(f"shopper-{n}", n * every_s, n * every_s + 20, also=also)]


def test_an_unknown_emitter_is_kept_once_three_visitors_have_heard_it_over_an_hour():
    assert [emitters([walk]) for walk in walks_of(visits(["ap"]))] == [{"ap"}] * 3
    assert emitters(walks_of(visits(["passer-by"], every_s=600))) == set()
    assert emitters(walks_of(stay("a", 0, 4000, every=10, also=["own-watch"]))) == set()
    assert emitters(walks_of(stay("a", 0, 20, also=["ap"]), UNLIMITED)) == {"ap"}


@pytest.mark.parametrize("limits", [LIVE, UNLIMITED])
def test_no_id_of_a_device_is_in_the_sample(limits):
    site = replace(SITE, groups=(("staff", ("badge-*",)),))
    by_mac = {"id": "shared-id", "mac": "c1:00:00:00:00:01"}
    messages = visits(["ap", "badge-1", "shopper-0", "cart-7", by_mac])
    for tag in ("cart-7", by_mac["mac"]):  # Gateways hear these only after the phones have.
        messages += [message("scan", "sw", T + 5000 + s, readings=[{"id": tag, "rssi": -70}]) for s in range(10)]
    sample = sampler_of(messages, limits, site).sample()
    assert emitters(sample.walks) == {"ap"}
    assert len(sample.walks) == 5
    assert not [word for word in (b"shopper", b"badge", b"cart", b"c1:00") if word in pack(sample)]


def test_a_fixed_beacons_passing_address_is_replaced_by_its_id():
    beacon = {"id": "beacon", "mac": "c1:00:00:00:00:02"}
    (walk,) = walks_of(stay("a", 0, 20, also=[beacon]), known={"beacon"})
    assert emitters([walk]) == {"beacon"}
    assert walk.readings.address.tolist() == walk.readings.other.tolist()


def test_with_pseudonyms_no_unknown_emitter_is_kept(monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, "a key that is long enough")
    walks = walks_of(visits(["ap"]), site=replace(SITE, privacy=Privacy(pseudonyms=True)))
    assert (len(walks), emitters(walks)) == (3, set())


def test_a_device_that_comes_back_after_ten_minutes_is_a_new_visitor():
    closed_store = [message("scan", "sw", T + second, readings=[]) for second in range(0, 800, 20)]
    messages = stay("a", 0, 20) + stay("a", 800, 820) + closed_store
    assert [walk.visitor for walk in walks_of(messages)] == [0, 1]
    assert [walk.visitor for walk in walks_of(messages, UNLIMITED)] == [0, 0]


def test_each_link_between_anchors_keeps_its_latest_five_readings():
    messages = [message("scan", "sw", T + s, readings=[{"id": "ne", "rssi": -1 - s / 2}]) for s in range(200)] * 2
    links = sampler_of([message("scan", "ne", T, readings=[{"id": "sw", "rssi": -5}]), *messages]).sample().links
    rows = [
        (links.names[a], links.names[b], rssi)
        for a, b, rssi in zip(links.subject, links.other, links.rssi, strict=True)
    ]
    assert sorted(rows) == [("ne", "sw", -5), *(("sw", "ne", -1 - s / 2) for s in range(199, 194, -1))]


def test_a_restored_sample_keeps_its_fixed_emitters_and_gives_new_visitors_new_numbers():
    sampler = WalkSampler(SITE, (), LIVE)
    sample = sampler_of(visits(["ap"])).sample()
    del sample.walks[:2]  # The walks that showed the emitter to be fixed have been displaced.
    sampler.restore(sample, T + 4000)
    for batch in batches_of(SITE, stay("later", 4000, 4020, also=["ap"])):
        sampler.accept(batch)
    assert [(walk.visitor, emitters([walk])) for walk in sampler.sample().walks] == [(2, {"ap"}), (3, {"ap"})]
    assert sampler.size() == (2, 2 * 21)
