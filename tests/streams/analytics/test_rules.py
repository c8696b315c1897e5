"""Tests of the analytics on made-up positions, for which the right results can be counted by hand."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from shapely import box

from aisleway.analytics_messages import DeviceCount, FleetState, Occupancy, Queue, Totals
from aisleway.errors import InputError
from aisleway.files.packing import pack, unpack
from aisleway.messages import Event, Position, output_topic
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site, ZoneRule
from streams.analytics.stage import Analytics, AnalyticsState
from streams.stages.site.fleet_status import FleetStatus

START = 1_800_000_000
PLAN = Plan(
    (
        Feature("outline", box(0, 0, 60, 30)),
        Feature("zone", box(0, 10, 20, 30), "West"),
        Feature("zone", box(20, 10, 40, 30), "East"),
        Feature("zone", box(26, 16, 36, 26), "Offers"),
        Feature("zone", box(10, 0, 14, 6), "Till"),
        Feature("zone", box(54, 0, 60, 6), "Door"),
        Feature("obstacle", box(4, 12, 5, 22.8), "Tea"),
    )
)
SHOP = Site(
    "shop",
    (Floor("G", PLAN), Floor("1", Plan((Feature("zone", box(0, 0, 20, 30), "Cafe"),)))),
    groups=(("trolley", ("trolley-*",)), ("staff", ("staff-*", "trolley-boss"))),
    zone_rules=(ZoneRule("Till", "till", 2), ZoneRule("Door", "exit"), ZoneRule("West", limit=1)),
)


def path(*rows):
    """Return a position for every second, interpolated between rows of seconds, x and y."""
    times, x, y = np.array(rows, float).T
    seconds = np.arange(times[0], times[-1] + 1)
    return {int(t): (float(np.interp(t, times, x)), float(np.interp(t, times, y)), "G") for t in seconds}


def stand(x, y, first, last):
    return path((first, x, y), (last, x, y))


def run(paths, site=SHOP, seconds=range(1, 1000), analytics=None, start=START):
    analytics, outputs = analytics or Analytics(site), []
    for s in seconds:
        here = [Position(start + s, name, p[s][2], *p[s][:2], 2.0) for name, p in paths.items() if s in p]
        gone = {name: start + s - 30 for name, p in paths.items() if max(p) == s - 30}
        outputs += analytics.step(start + s, here, gone)
    return outputs


def events(outputs, *kinds):
    return [output for output in outputs if isinstance(output, Event) and output.kind in kinds]


def visits(outputs):
    return [(event.zone, event.start - START, event.end - START) for event in events(outputs, "exit")]


def occupancy(outputs, second):
    return next(output for output in outputs if isinstance(output, Occupancy) and output.t == START + second)


def totals(outputs):
    return list({output.t: output for output in outputs if isinstance(output, Totals)}.values())


ACROSS = path((1, 0.5, 20), (50, 49.5, 20))


def test_a_visit_is_dated_by_the_crossings_and_nested_zones_each_count_their_own():
    outputs = run({"a": ACROSS})
    assert visits(outputs) == [("West", 1, 21), ("Offers", 27, 37), ("East", 21, 41)]
    assert [event.zone for event in events(outputs, "enter")] == ["West", "East", "Offers"]
    [quarter] = totals(outputs)
    assert (quarter.visitors, quarter.stays, quarter.stay_s) == (1, 1, 50)
    assert {name: (zone.visits, zone.dwell_s) for name, zone in quarter.zones.items() if zone.visits} == {
        "West": (1, 20),
        "East": (1, 20),
        "Offers": (1, 10),
    }
    assert quarter.flows == [("East", "Offers", 1), ("Offers", "East", 1), ("West", "East", 1)]
    assert quarter.zones["Cafe"].visits == 0


def test_positions_that_waver_across_a_border_for_ten_minutes_make_one_visit():
    wavering = {s: (20 + 1.5 * np.sin(s / 9), 13.0, "G") for s in range(1, 601)}
    assert [(end - start) for _, start, end in visits(run({"a": wavering}))] == [600]


def test_a_device_that_creeps_far_into_the_next_zone_gets_there():
    assert visits(run({"a": path((1, 15.05, 13), (101, 25.05, 13))})) == [("West", 1, 51), ("East", 51, 102)]


def test_a_change_of_floor_ends_a_visit_and_a_flicker_does_not():
    places = stand(10, 20, 1, 100)
    places |= dict.fromkeys((30, 31, *range(61, 101)), (10.0, 20.0, "1"))
    outputs = run({"a": places})
    assert visits(outputs) == [("West", 1, 61), ("Cafe", 61, 101)]
    assert occupancy(outputs, 80).floors == {"G": DeviceCount(0, 0, 0), "1": DeviceCount(1, 0, 0)}


@pytest.mark.parametrize(("count_trolleys", "shoppers"), [(False, 1), (True, 2)])
def test_staff_are_in_no_count_of_shoppers(count_trolleys, shoppers):
    paths = {name: stand(31, 21, 1, 100) for name in ("a", "trolley-1", "staff-1", "trolley-boss")}
    outputs = run(paths, replace(SHOP, count_trolleys=count_trolleys))
    assert occupancy(outputs, 50).zones["Offers"] == occupancy(outputs, 50).total == DeviceCount(shoppers, 1, 2)
    [quarter] = totals(outputs)
    assert quarter.visitors == quarter.peak == quarter.zones["East"].visits == shoppers
    # A device is counted for nine seconds after its last position.
    assert quarter.heat == {"G": [(31.0, 21.0, 109 * shoppers)]}
    assert {event.device: event.group for event in events(outputs, "enter")}["trolley-boss"] == "staff"


def test_a_queue_is_who_stands_at_a_till_or_beside_it_and_not_who_walks_through():
    outputs = run(
        {
            "first": stand(12, 2, 1, 60),
            "spilled": stand(12, 7, 1, 200),
            "aside": stand(17, 3, 1, 200),
            "passing": path((90, 0, 3), (130, 30, 3)),
        }
    )
    assert occupancy(outputs, 50).queues == {"Till": Queue(2, 2)}
    assert occupancy(outputs, 110).queues == {"Till": Queue(1, 2, wait_s=60)}
    assert {event.device for event in events(outputs, "enter")} == {"first", "spilled"}


def test_the_wait_of_one_who_steps_up_to_a_till_began_where_it_stopped():
    assert visits(run({"a": path((1, 12, 9.5), (60, 12, 9.5), (65, 12, 4), (100, 12, 4))})) == [("Till", 1, 101)]
    assert visits(run({"a": stand(12, 9.5, 1, 100)})) == []


@pytest.mark.parametrize(
    ("place", "people", "kinds"),
    [((12, 2), 3, ["queue_long", "queue_normal"]), ((9, 25), 2, ["zone_full", "zone_normal"])],
)
def test_a_limit_that_is_passed_for_half_a_minute_raises_one_alert(place, people, kinds):
    def alerts(last):
        outputs = run({f"p{i}": stand(*place, 1, 300 if i else last) for i in range(people)})
        return [event.kind for event in outputs if isinstance(event, Event) and event.detail]

    assert alerts(200) == kinds
    assert alerts(25) == []


@pytest.mark.parametrize(
    ("name", "places", "alerts"),
    [
        ("trolley-1", path((1, 30, 3), (28, 57, 3), (90, 57, 3)), 1),
        ("trolley-1", path((1, 30, 3), (20, 49, 3)), 1),
        ("trolley-1", path((1, 57, 3), (20, 57, 3), (50, 27, 3)), 0),
        ("trolley-1", stand(30, 3, 1, 50), 0),
        ("a", path((1, 30, 3), (28, 57, 3), (90, 57, 3)), 0),
    ],
)
def test_a_trolley_that_reaches_an_exit_or_falls_silent_near_one_is_leaving(name, places, alerts):
    assert [event.zone for event in events(run({name: places}), "trolley_leaving")] == ["Door"] * alerts


def test_a_stop_names_the_shelf_section_beside_it_and_a_walk_past_names_none():
    outputs = run({"a": stand(6, 19, 1, 60), "b": stand(3, 13, 1, 60), "c": path((1, 6, 10), (30, 6, 29))})
    assert [(e.device, e.shelf) for e in events(outputs, "shelf")] == [("a", "Tea, right 3"), ("b", "Tea, left 1")]
    assert totals(outputs)[0].shelves == {"Tea, left 1": 1, "Tea, right 3": 1}


def test_days_and_hours_are_the_sites_own():
    before_midnight = int(datetime.fromisoformat("2026-03-01T23:50:00+05:45").timestamp())
    paths = {"a": stand(9, 25, 1, 60), "b": stand(9, 25, 700, 760)}
    quarters = totals(run(paths, replace(SHOP, timezone="Asia/Kathmandu"), start=before_midnight))
    assert [(q.day, q.hour, q.visitors) for q in quarters] == [("2026-03-01", 23, 1), ("2026-03-02", 0, 1)]


def test_an_empty_site_says_so_once_and_a_device_whose_gone_never_came_is_dropped():
    analytics = Analytics(SHOP)
    outputs = run({"a": stand(9, 25, 1, 60)}, seconds=range(1, 61), analytics=analytics)
    outputs += run({}, seconds=range(61, 2000), analytics=analytics)
    assert visits(outputs) == [("West", 1, 61)]
    assert [o.total.shoppers for o in outputs if isinstance(o, Occupancy)][-3:] == [1, 1, 0]
    assert not analytics.state.trips


def test_after_the_site_is_edited_a_visit_goes_on_only_if_its_zone_does():
    paths, analytics = {"a": stand(9, 25, 1, 200), "b": stand(38, 12, 1, 200)}, Analytics(SHOP)
    run(paths, seconds=range(1, 101), analytics=analytics)
    plan = Plan(tuple(feature for feature in PLAN.features if feature.name != "East"))
    edited = replace(SHOP, floors=(SHOP.floors[1], Floor("G", plan)))
    resumed = Analytics(edited, unpack(pack(analytics.state), AnalyticsState))
    outputs = run(paths, seconds=range(101, 400), analytics=resumed)
    assert visits(outputs) == [("East", 1, 101), ("West", 1, 201)]
    assert totals(outputs)[0].heat == {"G": [(9.0, 25.0, 209), (39.0, 13.0, 209)]}


def test_each_analytics_message_has_its_topic():
    topics = {output_topic("a/b", output) for output in [*run({"a": ACROSS}), FleetState(0, {}, [])]}
    assert topics == {f"aisleway/a%2Fb/{end}" for end in ("event/enter", "event/exit", "occupancy", "totals", "fleet")}


def test_the_fleets_state_holds_each_fault_until_it_clears():
    site, fleet = replace(SHOP, anchors=(Anchor("one", 0, 0, "G"), Anchor("two", 9, 0, "G"))), FleetStatus()
    raised = [("offline", "one", None), ("clock", "one", 9.0), ("silent", "two", None), ("unplaced", "new", None)]
    fleet.record_events(Event("", 0, kind, anchor=anchor, detail=kind, value=value) for kind, anchor, value in raised)
    assert [anchor.is_dead for anchor in fleet.state(site, {}, 100).anchors.values()] == [True, True]
    fleet.record_events([Event("", 0, "online", anchor="one"), Event("", 0, "agrees", anchor="two")])
    state = fleet.state(site, {"one": 90}, 100)
    assert [(a.quiet_s, a.clock_s, list(a.faults)) for a in state.anchors.values()] == [
        (10, 9, ["clock"]),
        (None, None, []),
    ]
    assert state.unplaced == ["new"]


def test_groups_and_rules_are_read_back_from_a_sites_folder(tmp_path):
    site = replace(SHOP, name="Shop", count_trolleys=True)
    save_site(site, tmp_path)
    assert load_site(tmp_path) == site


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("zones: [{name: Til, role: till}]", "no plan has a zone named 'Til'; did you mean 'Till'"),
        ("zones: [{name: Till, role: queue}]", "unknown role 'queue'"),
        ("zones: [{name: Till, limit: 2.5}]", "whole number"),
        ("zones: [{name: Till}, {name: Till}]", "appears twice"),
        ("groups: {staf: [a]}", "unknown key 'staf'"),
        ("groups: [staff]", "with keys among shopper, trolley, staff"),
        ("groups: {staff: a}", "staff must be a list"),
    ],
)
def test_a_bad_group_or_rule_is_refused_with_its_cause(tmp_path, lines, cause):
    save_site(replace(SHOP, groups=(), zone_rules=()), tmp_path)
    with (tmp_path / "site.yaml").open("a") as file:
        file.write(lines)
    with pytest.raises(InputError, match=cause):
        load_site(tmp_path)


def test_a_stop_on_a_floor_with_no_plan_at_all_is_only_heat():
    [quarter] = totals(run({"a": stand(-3, 5, 1, 60)}, Site("bare", (Floor("G", Plan()),))))
    assert (quarter.zones, quarter.shelves, quarter.heat) == ({}, {}, {"G": [(-3.0, 5.0, 69)]})
