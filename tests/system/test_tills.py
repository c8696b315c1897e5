"""Tests that shoppers who wait on the open floor of the simulated store stay there."""

import numpy as np
import shapely

from benchmarks.scenes import START, outputs_of, positions_in, simulate
from gateways.simulator.settings import SimulationSettings
from gateways.simulator.shoppers import shopper_walks
from gateways.simulator.store import wholesale_store


def test_shoppers_at_the_tills_are_not_drawn_into_the_shadow_of_the_shelves():
    site = wholesale_store()
    scene = simulate(site, shopper_walks(site, 60, START, 1), 300, SimulationSettings(anchor_links=True))
    tills = shapely.union_all([one.geometry for one in site.floors[0].plan.features if "Till" in (one.name or "")])
    waiting = {(row.t, row.device) for row in scene.truth if shapely.contains_xy(tills, row.x, row.y)}
    places = [(p.x, p.y) for p in positions_in(outputs_of(site, scene.messages)) if (p.t, p.device) in waiting]
    assert len(places) > 1000
    assert shapely.contains_xy(tills, *np.transpose(places)).mean() > 0.65
