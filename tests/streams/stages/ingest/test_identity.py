"""Tests that a sender cannot use `advertises` to take over an id that belongs to another."""

import pytest

from aisleway.ids import advert_key, advertised_id
from benchmarks.scenes import START, positions_in
from localizers.radio_model import build_radio_model
from streams.pipeline import Pipeline
from streams.stages import tally
from tests.scans import GATEWAY, SITE, devices, heard, run, scan

PHONE = [scan("phone", second, advertises="beacon") for second in range(9)] + heard({"id": "beacon"}, range(9))


def claims(name, seconds=range(1, 9), sender="thief"):
    return [scan(sender, second + 0.1, advertises=name) for second in seconds]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Beacon", "beacon is advertised by phone"),
        ("phone", "phone is a sender itself"),
        (GATEWAY, f"it names the anchor {GATEWAY}"),
        (advertised_id(advert_key(SITE.id, GATEWAY)), f"it names the anchor {GATEWAY}"),
    ],
)
def test_a_claim_on_what_is_anothers_is_refused_with_a_warning(name, cause, caplog):
    outputs, counts = run(PHONE + claims(name))
    assert (outputs, counts[tally.REFUSED_CLAIM]) == (run(PHONE)[0], 8)
    assert f"scan/thief: `advertises` was dropped: {cause}" in caplog.text


def test_of_two_claims_in_one_tick_the_first_holds():
    assert devices(PHONE + claims("beacon", range(9))) == {"phone"}


def test_an_anchor_may_name_its_own_advert_and_a_device_its_own_id():
    own = claims(advertised_id(advert_key(SITE.id, GATEWAY)), sender=GATEWAY) + claims("phone", sender="phone")
    assert run(own)[1][tally.REFUSED_CLAIM] == 0


def test_a_claim_passes_on_once_its_sender_has_been_silent_for_a_minute():
    later = claims("beacon", range(60, 80), "heir") + heard({"id": "beacon"}, range(60, 80))
    first_seen = {p.device: p.t - START for p in reversed(positions_in(run(PHONE + later)[0]))}
    assert 68 < first_seen["heir"] < 73


def test_a_sender_takes_its_own_id_back_from_an_earlier_claim(caplog):
    positions = positions_in(run(claims("phone", range(20)) + heard({"id": GATEWAY}, range(5, 20), "phone"))[0])
    assert {p.device for p in positions} == {"phone"}
    assert "the `advertises` of thief was dropped: phone is a sender itself" in caplog.text


@pytest.mark.parametrize("saved_after", range(15, 20))
def test_a_rotating_advert_is_followed_and_only_the_latest_sixteen_are_kept_also_across_a_restart(saved_after):
    messages = [scan("phone", n / 2, advertises=f"advert-{n}") for n in range(18)]
    messages += [scan(GATEWAY, second, *({"id": f"advert-{n}"} for n in range(18))) for second in range(12, 18)]
    pipeline, outputs = Pipeline(SITE, build_radio_model(SITE)), []
    for number, message in enumerate(messages):
        outputs += pipeline.accept(message)
        if number == saved_after:
            saved, pipeline = pipeline.save(), Pipeline(SITE, build_radio_model(SITE))
            pipeline.restore(saved)
    assert {p.device for p in positions_in(outputs)} == {"phone", "advert-0", "advert-1"}
