"""Tests the radio map, the ground map and the surveyor's path on small made-up surveys."""

import numpy as np
import pytest
from msgspec.structs import replace

from aisleway.errors import InputError
from aisleway.site.plan import Plan
from aisleway.site.records import Floor, Site
from localizers.mapping.ground import MagneticSamples, fit_ground_map
from localizers.mapping.radio_map import build_ground_grids, build_radio_map
from localizers.mapping.stored import AWAY, FIELD_SPREAD, LEVEL_STEP, UP, WIFI
from localizers.mapping.survey_paths import walked_path
from localizers.mapping.survey_readings import EmitterReadings, fit_maps
from localizers.reckoning.gait import HEADING, LENGTH, STEP_COLUMNS, T

SITE = Site("test", (Floor("1", Plan()),))
NAMES = ["phone", "beacon", "mac-1", "mac-2", "access-point"]
NO_STEPS = MagneticSamples(np.zeros(0, np.int32), np.zeros((0, 2)), np.zeros((0, 2)))


def maps_of(emitter, address, rssi=-60.0):
    """Fit the maps of a walk along y = 0 at 1 m/s, with one reading a second."""
    x = np.arange(len(address))
    zeros, emitters = np.zeros(len(x), np.int32), np.full(len(x), emitter, np.int32)
    places = np.column_stack((x, zeros)).astype(float)
    heard = EmitterReadings(
        zeros, emitters, np.array(address), emitters == 4, x, np.float32(zeros + rssi), zeros, places
    )
    return fit_maps(SITE, NAMES, heard, NO_STEPS, lambda: None)


def test_beacons_that_share_an_id_go_by_their_addresses_and_one_that_rotates_its_address_by_its_id():
    assert maps_of(1, [2, 3] * 20).emitters == ["mac-1", "mac-2"]
    assert maps_of(1, [2] * 20 + [3] * 20).emitters == ["beacon"]
    assert maps_of(1, [2] * 60 + [3] * 60).emitters == ["mac-1", "mac-2"]


def test_the_map_has_the_surveyed_strength_on_the_path_and_more_variance_away_from_it():
    radio_map = build_radio_map(SITE, maps_of(4, [4] * 60, -50 - np.arange(60) / 2))
    x, y, _ = radio_map.cells
    on_path, away = (np.argmin(np.hypot(x - 31, y - north)) for north in (0, 20))
    offset, first, _ = radio_map.spans[0, 0]
    amplitude = np.expm1(LEVEL_STEP * float(radio_map.levels[offset + on_path - first]))
    assert radio_map.faint_db[WIFI] + 20 * np.log10(amplitude) == pytest.approx(-50 - x[on_path] / 2, abs=1)
    assert radio_map.log_variance[WIFI, away] > radio_map.log_variance[WIFI, on_path] + 1


def test_a_map_whose_parts_do_not_fit_is_refused():
    maps = maps_of(4, [4] * 10)
    maps.floors[0].layers[0] = replace(layer := maps.floors[0].layers[0], levels=layer.levels[:-1])
    with pytest.raises(InputError, match="is damaged"):
        build_radio_map(SITE, maps)


def test_a_map_whose_cells_lie_beyond_the_range_of_an_integer_is_refused():
    maps = maps_of(4, [4] * 10)
    maps.floors[0].layers[0].first_cell[:] = 2**31 - 1
    with pytest.raises(InputError, match="is damaged"):
        build_radio_map(SITE, maps)


@pytest.mark.parametrize(("part", "build"), [("floors", build_radio_map), ("grounds", build_ground_grids)])
def test_a_map_whose_corner_is_not_a_number_is_refused(part, build):
    ground = fit_ground_map("1", np.array([[0.0, 0], [1, 0], [2, 0]]), np.full((3, 2), 20.0))
    maps = replace(maps_of(4, [4] * 10), grounds=[ground])
    build(SITE, maps)
    with pytest.raises(InputError, match="is damaged"):
        build(SITE, replace(maps, **{part: [replace(getattr(maps, part)[0], left=np.nan)]}))


def test_the_ground_map_has_the_field_where_it_was_measured_and_the_distance_from_there():
    x = np.tile(np.arange(0, 40, 0.5), 5)
    ground = fit_ground_map("1", np.column_stack((x, 0 * x)), np.column_stack((-40 - 10.0 * (x > 30), 0 * x + 20)))
    assert ground.usual_ut == (-40, 20)
    on_path, beside = (ground.cells[round((y - ground.bottom) * 2), round((36 - ground.left) * 2)] for y in (0, 6))
    assert (on_path[UP] / 2, on_path[AWAY], beside[AWAY] / 10) == pytest.approx((-10, 0, 6), abs=0.6)
    assert beside[FIELD_SPREAD] > 3 * on_path[FIELD_SPREAD]


def steps_at(times, headings):
    steps = np.zeros((len(times), STEP_COLUMNS))
    steps[:, T], steps[:, LENGTH], steps[:, HEADING] = times, 1.0, headings
    return steps


def test_a_surveyors_steps_show_a_pause_and_a_corner_between_two_marks():
    steps = steps_at(10.5 + np.arange(20) / 2, [90] * 10 + [0] * 10)
    times, places = walked_path(np.array([0.0, 20]), np.array([[0.0, 0], [10, 10]]), steps, np.zeros(2))
    at = [[np.interp(t, times, column) for column in places.T] for t in (10, 15, 20)]
    assert at == pytest.approx(np.array([[0, 0], [10, 0], [10, 10]]), abs=0.1)


def test_steps_that_go_the_wrong_way_only_time_the_straight_line():
    steps = steps_at(0.5 + np.arange(20) / 2, [270] * 10 + [180] * 10)
    _, places = walked_path(np.array([0.0, 10]), np.array([[0.0, 0], [10, 10]]), steps, np.zeros(2))
    assert places[:, 0] == pytest.approx(places[:, 1])
