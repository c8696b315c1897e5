"""Tests the agent's parts one by one, with no radio and no broker."""

import json
from types import SimpleNamespace

import pytest
from bumble import hci
from hypothesis import given
from hypothesis import strategies as st

from aisleway.errors import InputError
from aisleway.files.spool import Spool
from aisleway.messages import Battery, Listing, Position, Reading
from gateways.adverts.frames import DevicePosition, EddystoneTlm, EddystoneUid
from gateways.agent.advert_schedule import AdvertSchedule
from gateways.agent.batches import ScanBatch
from gateways.agent.device_list import load_device_list
from gateways.agent.hci_reports import advertising_reports
from gateways.agent.listener import AdvertListener
from gateways.agent.settings import AgentSettings
from gateways.agent.uploader import Uploader
from tests.gateways.agent.rig import TAG, TAG_MAC

SETTINGS = AgentSettings("test", "door")
KEY, PRIVATE_MAC = "ec0234a357c8ad05341010a60a397d9b", "70:81:94:0d:fb:aa"


class FakeClocks:
    """Clocks whose times the test sets."""

    def __init__(self, boot="first", steady=100.0, offset=1_800_000_000.0):
        self.boot, self.now, self.offset = boot, steady, offset

    def steady(self):
        return self.now

    def wall(self):
        return self.now + self.offset


class Client:
    """A stand-in for an MQTT client, whose broker acknowledges either at once or never."""

    def __init__(self, answers):
        self.answers, self.sent = answers, []

    def publish(self, _topic, payload, qos):
        self.sent += [reading["id"] for reading in json.loads(payload)["readings"]]
        return SimpleNamespace(rc=0, is_published=lambda: self.answers)


def batch(clocks, name="tag", age_s=0.0):
    return ScanBatch.from_readings(clocks, [Reading(name, -70, clocks.now - age_s)], [])


def test_only_beacons_and_listed_devices_are_forwarded():
    listener = AdvertListener(FakeClocks(), {"phone": bytes.fromhex(KEY), "aa:00:00:00:00:01": None})
    listener.set_listing(Listing(["bb:00:*"], {"pillar": ["cc:00:00:00:00:01"]}))
    listed = ["aa:00:00:00:00:01", "bb:00:00:00:00:09", "cc:00:00:00:00:01"]
    for mac in ("70:81:94:0d:fb:ab", "dd:00:00:00:00:01", PRIVATE_MAC, *listed):
        listener.on_advert(mac, -70, None)
    listener.on_advert(TAG_MAC, -70, TAG)
    listener.on_advert(PRIVATE_MAC, -70, TAG)
    expected = [("phone", None), *((mac, None) for mac in listed), (TAG.id, TAG_MAC), ("phone", None)]
    assert [(reading.id, reading.mac) for reading in listener.drain()[0]] == expected


def test_telemetry_is_attributed_to_the_beacon_at_its_address_and_makes_no_device_of_its_own():
    listener, uid = AdvertListener(FakeClocks(), {}), EddystoneUid("01" * 10, "02" * 6, -59)
    for frame in (EddystoneTlm(2.9, None, 0, 0), uid, EddystoneTlm(2.4, None, 0, 0), EddystoneTlm(None, None, 0, 0)):
        listener.on_advert(TAG_MAC, -70, frame)
    readings, batteries = listener.drain()
    assert [(reading.id, reading.tx) for reading in readings] == [(uid.id, -59)] * 3
    assert batteries == [Battery(uid.id, 2.4, TAG_MAC)]


def test_an_old_position_is_no_longer_advertised():
    clocks = FakeClocks()
    schedule = AdvertSchedule(AgentSettings("test", "cart", mobile=True), clocks)
    schedule.set_position(Position(0, "cart", "1", 1, 2, 3))
    frames = schedule.frames()
    assert sum(isinstance(next(frames), DevicePosition) for _ in range(4)) == 2
    clocks.now += 6
    assert not any(isinstance(next(frames), DevicePosition) for _ in range(4))


@pytest.mark.parametrize("step_s", [0, 1_800_000_000, -3600])
def test_ages_are_right_across_a_clock_step(step_s):
    clocks = FakeClocks(offset=5000)
    waiting = batch(clocks, age_s=0.25)
    clocks.now, clocks.offset = clocks.now + 30, clocks.offset + step_s
    scan = json.loads(waiting.payload(SETTINGS, clocks, True))
    assert (scan["t"], scan["readings"][0]["t"]) == (5130 + step_s, 5099.75 + step_s)


@pytest.mark.parametrize(("offset", "age_s"), [(1_800_000_500, 420), (0, 20)])
def test_a_reading_from_before_a_reboot_is_never_younger_than_the_boot(offset, age_s):
    scan = json.loads(batch(FakeClocks()).payload(SETTINGS, FakeClocks("second", 20, offset), True))
    assert scan["t"] - scan["readings"][0]["t"] == age_s


def test_the_disk_is_untouched_while_the_broker_answers_and_holds_what_a_dead_connection_swallows(tmp_path):
    clocks, spool, client = FakeClocks(), Spool(tmp_path, 1 << 20), Client(answers=True)
    uploader = Uploader(SETTINGS, clocks, spool, True)
    for number in range(60):
        uploader.upload(client, batch(clocks, str(number)))
        assert (spool.size > 0) == (number > 11)
        clocks.now, client.answers = clocks.now + 0.5, number < 10
    spool.close()  # As if killed.

    uploader, client = Uploader(SETTINGS, clocks, spool := Spool(tmp_path, 1 << 20), True), Client(answers=True)
    uploader.upload(client, batch(clocks, "live"))
    for _ in range(10):
        uploader.upload(client, None)
    assert client.sent[0] == "live"
    assert sorted(map(int, client.sent[1:])) == list(range(10, 60))
    assert spool.size == 0
    spool.close()


def test_a_drain_that_is_cut_off_goes_on_and_half_a_line_costs_only_itself(tmp_path):
    clocks, spool = FakeClocks(), Spool(tmp_path, 1 << 20)
    uploader = Uploader(SETTINGS, clocks, spool, True)
    for number in range(40):
        uploader.upload(None, batch(clocks, str(number)))
    spool.append(b'["first",10\0\0\xff')
    uploader.upload(Client(answers=False), None)
    client = Client(answers=True)
    for _ in range(10):
        uploader.upload(client, None)
    assert (client.sent, uploader.dropped, spool.size) == ([str(number) for number in range(40)], 1, 0)
    spool.close()


def test_a_full_spool_drops_its_oldest_lines_and_counts_them(tmp_path):
    spool = Spool(tmp_path, 1 << 20)
    for number in range(3000):
        spool.append(b"%999d" % number)
    files = sorted(tmp_path.glob("0/*.lp"))
    assert len(files) <= 5
    assert sum(path.stat().st_size for path in files) == spool.size <= 1 << 20
    assert [int(line) for path in files for line in path.read_bytes().splitlines()] == list(range(spool.dropped, 3000))
    spool.close()


heard = st.tuples(st.binary(min_size=6, max_size=6), st.integers(-127, 127), st.binary(max_size=31))


@given(st.lists(heard, min_size=1, max_size=4), st.integers(0, 250))
def test_reports_are_read_as_bumble_writes_them_and_a_cut_packet_raises_nothing(adverts, cut):
    legacy, extended = hci.HCI_LE_Advertising_Report_Event, hci.HCI_LE_Extended_Advertising_Report_Event
    nobody = hci.Address.ANY
    for event in (
        legacy([legacy.Report(3, 1, hci.Address(mac), data, rssi) for mac, rssi, data in adverts]),
        extended([extended.Report(16, 1, hci.Address(a), 1, 0, 0, 0, rssi, 0, 0, nobody, d) for a, rssi, d in adverts]),
    ):
        assert advertising_reports(bytes(event)) == [(mac[::-1].hex(":"), rssi, data) for mac, rssi, data in adverts]
        assert len(advertising_reports(bytes(event)[:cut]) or ()) <= len(adverts)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (f"a,{KEY[:-1]}", ":2: an identity key is 16"),
        ("a*,\nA*,", r":3: a\* appears twice"),
        ("1.23E+11,", "is no address and has no `key`"),
        (f"a,{KEY}\nb,{KEY}", "same key"),
    ],
)
def test_a_bad_device_list_names_its_line_and_never_the_key(tmp_path, rows, cause):
    (tmp_path / "devices.csv").write_text(f"id,key\n{rows}\n")
    with pytest.raises(InputError, match=cause) as error:
        load_device_list(tmp_path / "devices.csv")
    assert KEY[:8] not in str(error.value)
