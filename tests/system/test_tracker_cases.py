"""Tests the tracker on small inputs on which trackers are known to go wrong."""

import numpy as np
import shapely

from aisleway.files.recordings import read_recordings
from aisleway.site.folder import load_site
from benchmarks.scenes import outputs_of, positions_in


def located(shared, case):
    site = load_site(shared / "cases" / case / "site")
    return site, positions_in(outputs_of(site, read_recordings([shared / "cases" / case / "rec.jsonl.gz"])))


def test_tags_behind_the_rail_of_a_mezzanine_are_on_it_and_never_over_the_void(shared):
    site, positions = located(shared, "mezzanine-mid-air")
    assert {position.floor for position in positions} == {"2"}
    assert shapely.contains_xy(site.floors[1].plan.outline, [p.x for p in positions], [p.y for p in positions]).all()
    for x in (8, 14, 20, 24):
        assert np.median([np.hypot(p.x - x, p.y - 11) for p in positions if p.device == f"rail-{x}"]) < 3


def test_a_tag_in_a_house_stays_downstairs_although_a_node_upstairs_hears_it_best(shared):
    _, positions = located(shared, "espresense-wrong-floor")
    assert len(positions) > 100
    assert {position.floor for position in positions} == {"0"}
