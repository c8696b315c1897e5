"""The settings that `serve` refuses before it opens a port, and the logins of the embedded broker without TLS."""

import socket
import subprocess

import paho.mqtt.client as mqtt
import pytest
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.errors import InputError
from aisleway.net.broker import connect, make_client, parse_broker_url
from aisleway.net.certificates import Certificate
from aisleway.site.folder import save_site
from streams.broker.embedded import EmbeddedBroker
from streams.live.access import AccessSettings
from testbed.servers import LOOPBACK, make_certificate
from tests.streams.live.room import room

STAFF, BROKER, LONG = "AISLEWAY_STAFF_PASSWORD", "AISLEWAY_MQTT_PASSWORD", "long-enough-to-be-taken"


@pytest.mark.parametrize(
    ("options", "given", "named"),
    [
        ("--host 0.0.0.0", {}, {STAFF, BROKER}),
        ("--host ::", {STAFF: LONG}, {BROKER}),
        ("--host 0.0.0.0 --read-only", {BROKER: LONG, STAFF: ""}, {STAFF}),
        ("--host 0.0.0.0", {BROKER: "short", STAFF: LONG}, {BROKER}),
        (f"--host 0.0.0.0 --mqtt mqtt://{LOOPBACK}", {}, {STAFF}),
        ("--http-name store.example", {}, {STAFF}),
    ],
)
def test_serve_opens_no_port_to_other_machines_without_a_login(tmp_path, monkeypatch, options, given, named):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it would have listened"))
    save_site(room(), tmp_path)
    environment = {STAFF: None, BROKER: None} | given
    result = CliRunner().invoke(main, ["serve", str(tmp_path), *options.split()], env=environment)
    assert (result.exit_code, {name for name in (STAFF, BROKER) if name in result.stderr}) == (1, named)


def test_only_the_logins_of_what_listens_off_loopback_are_needed():
    for access, host, has_broker in (
        (AccessSettings(), "localhost", True),
        (AccessSettings(LONG), "0.0.0.0", False),
        (AccessSettings(LONG, LONG), "0.0.0.0", True),
    ):
        assert access.check(host, (), has_broker) is None
        assert LONG not in repr(access)


def test_a_certificate_that_cannot_be_used_is_refused_with_the_cause(tmp_path):
    (chain, key), (_, other_key) = make_certificate(tmp_path), make_certificate(tmp_path / "other")
    locked = tmp_path / "locked.pem"
    subprocess.run(["openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:word", "-out", locked], check=True)
    for files, cause in (
        ((chain, other_key), "is not the key of the certificate"),
        ((chain, locked), "has a passphrase"),
        ((key, chain), "must be a certificate and its key"),
        ((chain, tmp_path / "missing"), "missing: cannot be read"),
    ):
        with pytest.raises(InputError, match=cause):
            AccessSettings(certificate=Certificate(*files)).check(LOOPBACK, (), True)


def over_websockets(broker, **headers):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, transport="websockets")
    client.ws_set_options(headers=headers)
    return client, parse_broker_url(f"{LOOPBACK}:{broker.websocket_port}")


def is_let_in(client, address):
    try:
        connect(client, address)
    except InputError:
        return False
    client.disconnect()
    client.loop_stop()
    return True


@pytest.fixture
def start_broker(request):
    def start(password=None):
        broker = EmbeddedBroker(LOOPBACK, 0, websocket_port=0, password=password)
        request.addfinalizer(broker.stop)
        broker.start()
        return broker

    return start


def test_with_no_login_a_page_of_another_origin_cannot_use_the_brokers_websockets(start_broker):
    broker = start_broker()
    assert is_let_in(*over_websockets(broker))
    assert not is_let_in(*over_websockets(broker, Origin="https://other.example"))
    assert not is_let_in(*over_websockets(broker, Host="rebound.example", Origin="http://rebound.example"))


def test_the_login_holds_on_the_plain_port_and_on_websockets(start_broker):
    broker = start_broker(LONG)
    assert is_let_in(make_client(broker.address), broker.address)
    assert not is_let_in(make_client(broker.public_address), broker.public_address)
    assert not is_let_in(*over_websockets(broker))
