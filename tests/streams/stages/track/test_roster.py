"""The limit on the number of devices that a shard tracks."""

from dataclasses import replace

from aisleway.messages import Event
from benchmarks import scenes
from benchmarks.scenes import outputs_of, positions_in
from streams.stages.track import roster


def test_past_the_limit_of_devices_one_event_says_so_and_those_tracked_are_unchanged(monkeypatch):
    scene = scenes.simulate(replace(scenes.open_site(24, 24, 8), calibration="off"), scenes.wandering(24, 24, 5), 30)
    unlimited = outputs_of(scene.site, scene.messages)
    monkeypatch.setattr(roster, "MAX_DEVICES", 3)
    limited = outputs_of(scene.site, scene.messages)
    tracked = {position.device for position in positions_in(limited)}
    assert len(tracked) == 3
    assert positions_in(limited) == [position for position in positions_in(unlimited) if position.device in tracked]
    details = [[o.detail for o in run if isinstance(o, Event) and o.kind == "full"] for run in (unlimited, limited)]
    assert details == [[], ["3 devices are tracked, which is the limit; more wait for a place"]]
