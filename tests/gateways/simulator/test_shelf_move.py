"""Tests that moved shelves change the radio and the shoppers' walks, from their time on and only near them."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
from click.testing import CliRunner

from aisleway.errors import InputError
from aisleway.files.recordings import read_recordings
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site
from gateways.commands.simulate import simulate
from gateways.simulator.paths import Walk
from gateways.simulator.shelf_move import MovedShelf, ShelfMove, move_shelves
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.simulation import Simulation, SimulationSettings

START = 1_700_000_000.0
NOISELESS = SimulationSettings(
    level_dbm=-30, gateway_gain_db=0, device_gain_db=0, shadowing_db=0, fading_db=0, jitter_db=0, packet_loss=0
)


def hall(*features):
    return Site("hall", (Floor("1", Plan(features)),), (Anchor("gateway", 0, 0, "1"),))


def change_db(before, after, loss_factor, places, settings):
    """Return by how much the RSSI of a device at each place changes when one shelf moves."""
    site = hall(Feature("obstacle", before))
    move = ShelfMove(START + 3, hall(Feature("obstacle", after)), 0, (MovedShelf(before, after, loss_factor),))
    walks = [Walk.from_waypoints(f"d{i}", [place], START, pause_s=6) for i, place in enumerate(places)]
    rssi = np.full((2, len(places)), np.nan)
    for second in Simulation(site, walks, settings, move=move).run(START):
        for message in second.messages:
            for reading in json.loads(message.payload)["readings"]:
                device = message.topic.rsplit("/", 1)[1] if settings.phone_share else reading["id"]
                rssi[int(reading["t"] >= move.t), int(device[1:])] = reading["rssi"]
    return rssi[1] - rssi[0]


def test_a_shelf_takes_its_loss_with_it_and_new_goods_change_that_loss():
    east, north = shapely.box(4, -1, 6, 1), shapely.box(-1, 4, 1, 6)
    changes = change_db(east, north, 1.5, [(10, 0), (0, 10), (-10, 0)], NOISELESS)
    assert changes == pytest.approx([2 * 7.5, -2 * 7.5 * 1.5, 0], abs=2.3)  # The grid's cells are 0.2 m wide.
    assert changes[2] == 0


@pytest.mark.parametrize("phone_share", [0, 1])
def test_the_shadowing_is_new_beside_a_moved_shelf_and_unchanged_far_from_it(phone_share):
    settings = replace(NOISELESS, shadowing_db=3.3, obstacle_db_per_m=0, exponent=1, phone_share=phone_share)
    along = np.arange(0, 600, 3.0)
    places = [(x, y) for y in (12.5, 16.5) for x in along]
    near, far = change_db(shapely.box(0, 10, 600, 11), shapely.box(0, 11, 600, 12), 1, places, settings).reshape(2, -1)
    assert near.std() == pytest.approx(3.3 * 2**0.5, rel=0.25)
    assert not far.any()


def test_a_quarter_of_the_stores_shelves_move_onto_free_floor(store):
    move = move_shelves(store, 0.25, START, seed=1)
    before, after = (site.floors[0].plan for site in (store, move.site))
    changed = [new for old, new in zip(before.features, after.features, strict=True) if old != new]
    assert len(changed) == len(move.shelves) == 12
    assert all(feature.name.startswith("Shelf") for feature in changed)
    assert all(0.49 < shelf.before.centroid.distance(shelf.after.centroid) < 2.01 for shelf in move.shelves)
    assert after.free_space.area == pytest.approx(before.free_space.area)
    assert all(after.free_space.covers(aisle) for aisle in after.geometries("aisle"))
    assert all(after.free_space.covers(shapely.Point(anchor.x, anchor.y)) for anchor in store.anchors)


@pytest.mark.slow
def test_shoppers_who_enter_after_the_move_keep_out_of_the_moved_shelves(store):
    move = move_shelves(store, 1, START + 300, seed=1)
    shelves = shapely.union_all([shelf.after for shelf in move.shelves])

    def collisions(**options):
        walks = itertools.islice(shopper_walks(store, 10, START, **options), 40)
        return [shapely.LineString(np.c_[w.x, w.y]).intersects(shelves) for w in walks if w.start >= move.t]

    assert any(collisions())
    assert set(collisions(move=move)) == {False}


def test_a_site_whose_shelves_cannot_move_is_refused():
    with pytest.raises(InputError, match="no shelves to move"):
        move_shelves(hall(), 0.5, START)
    boxed_in = hall(Feature("outline", shapely.box(1, 1, 3.2, 3.2)), Feature("obstacle", shapely.box(1, 1, 3, 3)))
    with pytest.raises(InputError, match="no shelf on floor 1 has room"):
        move_shelves(boxed_in, 0.5, START)


def test_the_command_changes_the_recording_from_the_move_on_and_leaves_the_plan(tmp_path):
    for folder, more in (("still", []), ("moved", ["--move-shelves", "0.5"])):
        options = ["--out", str(tmp_path / folder), "--aisles", "6", "--shoppers", "8", "--minutes", "0.2", *more]
        assert CliRunner().invoke(simulate, options).exit_code == 0
    still, moved = (list(read_recordings([tmp_path / name / "shoppers.jsonl.gz"])) for name in ("still", "moved"))
    first_change = next(one for one, other in zip(moved, still, strict=False) if one != other)
    assert 6 <= first_change.arrival - int(still[0].arrival) < 8
    assert (tmp_path / "still/floor-1.geojson").read_bytes() == (tmp_path / "moved/floor-1.geojson").read_bytes()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--move-at 1", "--move-at needs shelves"),
        ("--move-shelves 0.2 --move-at 10", "not within the run, which lasts 10 minutes"),
        ("--move-shelves 1.5", "--move-shelves"),
    ],
)
def test_the_command_refuses_a_move_that_would_not_happen(tmp_path, options, cause):
    result = CliRunner().invoke(simulate, ["--out", str(tmp_path), *options.split()])
    assert result.exit_code == 2
    assert cause in result.stderr
