"""Tests the layout of the simulated store, and the walks of its shoppers."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import shapely

from aisleway.errors import InputError
from aisleway.site.folder import load_site, save_site
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Floor, Site
from gateways.simulator.paths import Walk
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.store import wholesale_store


def first_walks(site, number, count=20, seed=1):
    return list(itertools.islice(shopper_walks(site, count, 1000.0, seed), number))


def line_of(walk):
    return shapely.LineString(np.column_stack([walk.x, walk.y]))


@pytest.fixture(scope="module")
def walks(store):
    return first_walks(store, 120)


def test_the_store_has_the_dimensions_of_dickinsons(store):
    plan = store.floors[0].plan
    assert plan.outline.area == 6000
    assert len(store.anchors) == 136
    assert sum(feature.kind == "aisle" and feature.name is not None for feature in plan.features) == 22
    assert {"Entrance", "Exit", "Till 1", "Till 8", "Bakery"} <= set(plan.zones)


def test_the_store_is_read_back_from_its_folder_with_no_warning(store, tmp_path, caplog):
    save_site(store, tmp_path)
    assert load_site(tmp_path) == store
    assert not caplog.records


@pytest.mark.parametrize(("aisles", "depth_m", "anchors", "expected"), [(4, 25, 3, 3), (44, 120, None, 544)])
def test_a_store_of_another_size_has_its_anchors_and_shoppers_in_the_open(aisles, depth_m, anchors, expected):
    site = wholesale_store(aisles=aisles, depth_m=depth_m, anchors=anchors)
    plan = site.floors[0].plan
    free = plan.outline - shapely.union_all(plan.geometries("obstacle"))
    assert len({anchor.id for anchor in site.anchors}) == expected
    assert all(shapely.contains_xy(free, anchor.x, anchor.y) for anchor in site.anchors)
    assert all(free.contains(line_of(walk)) for walk in first_walks(site, 10, count=2))


def test_shoppers_keep_clear_of_shelves_and_off_the_centre_lines(store, walks):
    plan = store.floors[0].plan
    shelves = shapely.union_all(plan.geometries("obstacle"))
    assert min(shelves.distance(line_of(walk)) for walk in walks) > 0.4
    centre_lines = shapely.union_all(plan.geometries("aisle"))
    assert np.median(shapely.distance(centre_lines, shapely.points(walks[-1].x, walks[-1].y))) > 0.2


def test_the_count_of_shoppers_is_steady_from_the_start(walks):
    starts = [walk.start for walk in walks]
    assert starts == sorted(starts)
    assert len({walk.device for walk in walks}) == len(walks)
    for t in np.linspace(1000, starts[-1] - 1, 50):
        assert sum(walk.start <= t < walk.end for walk in walks) == 20
    assert np.std([walk.x[0] for walk in walks[:20]]) > 15


def test_a_shopper_enters_stops_at_shelves_queues_at_a_till_and_leaves(store, walks):
    for walk in walks[20:]:
        zones = store.floors[0].plan.smallest_zones(walk.x, walk.y)
        stops = [zones[i] for i in np.flatnonzero((np.diff(walk.x) == 0) & (np.diff(walk.y) == 0))]
        assert (zones[0], zones[-1]) == ("Entrance", "Exit")
        assert not (stops[0] or "").startswith("Till")
        assert stops[-1].startswith("Till")


def test_shoppers_walk_at_real_and_varied_speeds(walks):
    usual = []
    for walk in walks[20:]:
        speeds = np.hypot(np.diff(walk.x), np.diff(walk.y)) / np.diff(walk.times)
        assert ((speeds == 0) | ((speeds > 0.59) & (speeds < 1.41))).all()
        usual.append(np.median(speeds[speeds > 0]))
    assert min(usual) < 0.7 < 1.3 < max(usual)


def test_the_seed_decides_the_walks(store, walks):
    assert np.array_equal(first_walks(store, 1)[0].x, walks[0].x)
    assert not np.array_equal(first_walks(store, 1, seed=2)[0].x, walks[0].x)


def test_shoppers_need_aisles_but_no_zones():
    bare = Site("hall", (Floor("g", Plan()),))
    with pytest.raises(InputError, match="aisle"):
        shopper_walks(bare, 1, 0.0, 0)
    cross = [Feature("aisle", shapely.LineString(ends)) for ends in ([(0, 9), (20, 9)], [(9, 0), (9, 20)])]
    walks = first_walks(replace(bare, floors=(Floor("g", Plan(tuple(cross))),)), 10, count=2)
    assert max(walk.x.max() for walk in walks) > 15
    assert max(walk.y.max() for walk in walks) > 15


def test_waypoints_are_walked_at_the_speed_and_with_the_pauses_given():
    walk = Walk.from_waypoints("a", [(0, 0), (3, 4)], start=100, speed_m_s=0.5, pause_s=2)
    assert walk.times.tolist() == [100, 102, 112, 114]
    assert walk.x.tolist() == [0, 0, 3, 3]


@pytest.mark.parametrize("rows", [[], [(2, 0, 0, "1"), (1, 0, 0, "1")], [(1, float("nan"), 0, "1")]])
def test_an_impossible_walk_is_refused_by_name(rows):
    with pytest.raises(InputError, match="the walk of cart"):
        Walk.from_rows("cart", rows)
