"""The aisle graph, and the walking routes that are planned on it."""

import math
import random

import numpy as np
import pytest
import shapely
from shapely import LineString, Point, box

from aisleway.site.aisle_graph import AisleGraph
from aisleway.site.folder import load_site
from aisleway.site.plan import Feature, Plan
from aisleway.site.routes import RoutePlanner
from aisleway.site.truth import load_truth


def plan(*features):
    return Plan(tuple(Feature(*feature) for feature in features))


def test_aisle_lines_are_joined_where_they_cross():
    graph = AisleGraph(plan(("aisle", LineString([(0, 5), (10, 5)])), ("aisle", LineString([(4, 0), (4, 8), (6, 8)]))))
    assert graph.nodes.tolist() == [[0, 5], [4, 0], [4, 5], [6, 8], [10, 5]]
    assert sorted(branch.length_m for branch in graph.branches) == [4, 5, 5, 6]
    point = graph.nearest(7, 4)
    branch = graph.branches[point.branch]
    assert (point.x, point.y, point.along_m, branch.length_m) == (7, 5, 3, 6)
    assert graph.nodes[[branch.start, branch.end]].tolist() == branch.line[[0, -1]].tolist()


def test_the_skeleton_of_a_corridor_round_a_block_is_one_loop_along_its_middle():
    graph = AisleGraph(plan(("outline", box(0, 0, 30, 20)), ("obstacle", box(4, 4, 26, 16))))
    (loop,) = graph.branches
    assert loop.start == loop.end
    assert LineString(loop.line).hausdorff_distance(box(2, 2, 28, 18).boundary) < 0.6


def test_an_empty_plan_has_an_empty_graph():
    assert AisleGraph(Plan()).nearest(0, 0) is None


@pytest.mark.parametrize("outline", [[("outline", box(0, 0, 20, 20))], []])
def test_a_route_across_an_open_room_is_straight(outline):
    routes = RoutePlanner(plan(*outline, ("zone", box(0, 0, 2, 20), "West"), ("zone", box(18, 0, 20, 20), "East")))
    route = routes.route(3, 10, "East")
    assert len(route.line) == 2
    assert 15 <= route.length_m < 19
    assert routes.route(19, 3, "East").length_m == 0


@pytest.mark.parametrize("barrier", [("obstacle", box(9.5, 0, 10.5, 16)), ("wall", LineString([(10, 0), (10, 16)]))])
def test_a_route_goes_round_a_barrier(barrier):
    route = RoutePlanner(plan(("outline", box(0, 0, 20, 20)), barrier, ("zone", box(14, 0, 16, 2), "Milk"))).route(
        5, 2, "Milk"
    )
    assert LineString(route.line).distance(barrier[1]) > 0.4
    assert 1 < route.length_m / (math.hypot(5, 14) + math.hypot(4, 14)) < 1.25


def test_of_two_places_with_one_name_the_one_nearer_on_foot_is_chosen():
    toilets = [("obstacle", box(x, y, x + 2, y + 2), "Toilets") for x, y in ((11, 0), (0, 12))]
    routes = RoutePlanner(plan(("outline", box(0, 0, 20, 20)), ("wall", LineString([(10, 0), (10, 17)])), *toilets))
    assert toilets[1][1].distance(Point(routes.route(8, 1, "Toilets").line[-1])) < 0.01


def test_there_is_no_route_to_another_building():
    routes = RoutePlanner(
        plan(("outline", box(0, 0, 9, 9)), ("outline", box(60, 0, 99, 9)), ("zone", box(90, 0, 99, 9), "A"))
    )
    assert routes.route(4, 4, "A") is None


@pytest.mark.parametrize("floor", ["B1", "F2", "F4"])
@pytest.mark.slow
def test_in_the_real_mall_routes_lead_from_where_people_walked_to_shops_and_through_none(shared, floor):
    site = load_site(shared / "data/mall")
    drawn = site.floors[site.floor_index(floor)].plan
    routes, choose = RoutePlanner(drawn), random.Random(0).choice
    truth = load_truth(shared / f"data/mall/walks/{floor}.truth.csv", site)
    shops = shapely.union_all(drawn.geometries("obstacle")).buffer(-0.05)
    gaps_m = []
    for row, name in ((choose(truth), choose(list(drawn.places))) for _ in range(30)):
        route = routes.route(row.x, row.y, name)
        assert not route.length_m or not shops.intersects(LineString(route.line))
        gaps_m.append(drawn.places[name].distance(Point(route.line[-1])))
    assert np.mean(np.array(gaps_m) < 0.1) > 0.9
