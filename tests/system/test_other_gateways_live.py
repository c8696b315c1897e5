"""`aisleway serve` as a process, fed by other makers' gateways."""

from aisleway.site.folder import save_site
from tests.other_gateways import expect_other_gateways_tracked, listing_room


def test_serve_tracks_by_other_makers_gateways_and_relays_the_positions(launch, join, tmp_path):
    save_site(listing_room(), tmp_path / "room")
    serve = launch("serve", tmp_path / "room", "--mqtt-port", 0, "--http-port", 0, "--omlox", "--home-assistant")
    expect_other_gateways_tracked(join(serve.wait_until_ready().broker_url))
