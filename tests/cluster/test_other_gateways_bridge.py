from dataclasses import replace

import pytest

from aisleway.site.folder import save_site
from tests.cluster.rig import Rig
from tests.other_gateways import expect_other_gateways_tracked, listing_room

pytestmark = pytest.mark.cluster


def test_a_bridge_of_two_sites_gives_each_its_own_gateways_and_relays_the_positions(kafka, mosquitto, join, tmp_path):
    site = listing_room()
    other = replace(site, id="other", anchors=tuple(replace(a, id=f"x{a.id}", aliases=()) for a in site.anchors))
    for each in (site, other):
        save_site(each, tmp_path / each.id)
    with Rig(tmp_path, "makers", [tmp_path / "room", tmp_path / "other"], kafka.url) as rig:
        rig.bridge(mosquitto, "--omlox", "--home-assistant"), rig.worker()
        peer = join(mosquitto.url)
        expect_other_gateways_tracked(peer)
    assert not [payload for topic, payload in peer.received if topic.startswith("aisleway/other/event")]
