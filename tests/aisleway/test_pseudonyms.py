"""How pseudonyms are computed, who gets one, and where their key comes from."""

from dataclasses import replace
from datetime import UTC, date, datetime

import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives import hashes, hmac

from aisleway.cli import main
from aisleway.errors import InputError
from aisleway.pseudonyms import KEY_VARIABLE, Pseudonyms, pseudonyms_of
from aisleway.site.plan import Plan
from aisleway.site.records import Anchor, Floor, Site

KEY, MAC, DAY = "a key for the tests alone", "c1:a2:b3:c4:d5:e6", date(2027, 3, 1)
SITE = Site("shop", (Floor("1", Plan()),), (Anchor("door", 0, 0, "1"),), groups=(("staff", ("badge-*",)),))


@pytest.fixture(autouse=True)
def _key(monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, KEY)


def test_a_pseudonym_is_an_hmac_of_the_site_the_day_and_the_id():
    expected = hmac.HMAC(KEY.encode(), hashes.SHA256())
    expected.update(b"shop\n2027-03-01\nc1:a2:b3:c4:d5:e6")
    assert Pseudonyms(SITE).published_id(MAC, DAY) == f"anon-{expected.finalize().hex()[:20]}"


def test_a_range_of_days_has_a_pseudonym_for_each_and_for_the_day_before():
    days = [date(2027, 2, 28), DAY, date(2027, 3, 2)]
    names = pseudonyms_of(SITE, "C1A2B3C4D5E6", DAY, days[-1])
    assert names == [Pseudonyms(SITE).published_id(MAC, day) for day in days]
    assert len(set(names)) == 3


def test_the_day_ends_at_the_sites_own_midnight():
    pseudonyms = Pseudonyms(replace(SITE, timezone="Asia/Kathmandu"))
    midnight = datetime(2027, 2, 28, 18, 15, tzinfo=UTC).timestamp()
    assert (pseudonyms.day(midnight - 1), pseudonyms.day(midnight)) == (date(2027, 2, 28), DAY)


@pytest.mark.parametrize("name", ["door", "badge-3", "access-point"])
def test_anchors_staff_and_mapped_emitters_keep_their_ids(name):
    assert Pseudonyms(SITE, {"access-point"}).published_id(name, DAY) == name


def test_the_key_may_be_in_a_file(monkeypatch, tmp_path):
    expected = pseudonyms_of(SITE, MAC, DAY, DAY)
    (tmp_path / "key").write_text(f"{KEY}\n")
    monkeypatch.delenv(KEY_VARIABLE)
    monkeypatch.setenv(f"{KEY_VARIABLE}_FILE", str(tmp_path / "key"))
    assert pseudonyms_of(SITE, MAC, DAY, DAY) == expected


@pytest.mark.parametrize(("key", "cause"), [("", "there is no key"), ("hunter2", "shorter than 16")])
def test_a_missing_or_short_key_is_refused_and_not_shown(monkeypatch, key, cause):
    monkeypatch.setenv(KEY_VARIABLE, key)
    with pytest.raises(InputError, match=f"shop uses pseudonyms.*{cause}.*{KEY_VARIABLE}_FILE") as refusal:
        Pseudonyms(SITE)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(("key", "said"), [(None, "there is no key"), ("short", "shorter than 16"), (KEY, None)])
def test_check_warns_of_a_key_that_serve_would_refuse(tmp_path, key, said):
    (tmp_path / "site.yaml").write_text("id: shop\nprivacy: {pseudonyms: true}\nfloors: [{id: 1}]\n")
    result = CliRunner().invoke(main, ["check", str(tmp_path)], env={KEY_VARIABLE: key})
    assert result.exit_code == 0
    assert said in result.stderr if said else KEY_VARIABLE not in result.stderr
