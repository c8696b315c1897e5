"""Uses one `serve` as staff, senders and phones do, on loopback, with every login and TLS turned on."""

import json
import re
import socket
import ssl
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt
import pytest
from playwright.sync_api import expect

from aisleway.errors import InputError
from aisleway.messages import Message
from aisleway.net.broker import connect, make_client, parse_broker_url
from aisleway.site.folder import load_site, save_site
from testbed.processes import AISLEWAY, Program
from testbed.servers import LOOPBACK, make_certificate, wait_until
from tests.pages import basic, request
from tests.sensor_logger import as_sensor_logger
from tests.streams.live.room import room, scan

STAFF, BROKER, METRICS = "staff: şifre 12345", 'broker "pass\\word" ü{0}', "metrics-password"
AS_STAFF = basic("staff", STAFF)
CLOSED = (
    *("", "metrics", "api/sites", "api/floors", "api/live", "api/status", "api/report", "api/heat", "api/devices"),
    *("api/trail", "api/export/visits.csv", "api/site", "api/site/picture", "api/link", "api/link.svg", "no-such"),
)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    save_site(room(), folder / "room")
    chain, key = make_certificate(folder)
    (folder / "staff").touch(mode=0o600)
    (folder / "staff").write_text(f"{STAFF}\n")
    ports = ("--http-port", 0, "--mqtt-port", 0, "--mqtt-ws-port", 0, "--phone-port", 0)
    command = [*AISLEWAY, "serve", "room", "--data", "data", *ports, "--tls-cert", chain, "--tls-key", key]
    secrets = {"STAFF_PASSWORD_FILE": "staff", "MQTT_PASSWORD": BROKER, "METRICS_PASSWORD": METRICS}
    serve = Program(command, folder / "serve.log", {f"AISLEWAY_{name}": value for name, value in secrets.items()})
    try:
        serve.wait_until_ready()
        yield SimpleNamespace(
            program=serve,
            folder=folder,
            ca=chain,
            url=serve.page_url,
            ws_port=int(serve.wait_for(r"WebSockets on port (\d+)")[1]),
            ask=lambda path, *rest, **named: request(serve.page_url + path, *rest, **named, ca=chain),
        )
    finally:
        serve.kill()
        print(serve.output)


@pytest.fixture
def as_sender(served, monkeypatch):
    monkeypatch.setenv("AISLEWAY_MQTT_CA", str(served.ca))
    monkeypatch.setenv("AISLEWAY_MQTT_PASSWORD", BROKER)
    return served.program.broker_url.replace("mqtts://", "mqtts://aisleway@")


def test_without_the_login_only_health_answers_and_no_site_is_saved(served):
    assert served.ask("healthz")[0] == 200
    assert {served.ask(f"{path}?site=room&device=a")[0] for path in CLOSED} == {401}
    assert served.ask("sensor-logger", b"{}")[0] == 401
    draft = json.loads(served.ask("api/site?site=room", None, AS_STAFF)[1])["draft"] | {"name": "Mine"}
    assert (
        served.ask("api/site?site=room", json.dumps(draft).encode(), {"Content-Type": "application/json"}, "PUT")[0]
        == 401
    )
    assert load_site(served.folder / "room").name != "Mine"


def test_the_metrics_password_opens_nothing_else_and_the_login_is_no_use_to_another_origin(served):
    assert served.ask("metrics", None, basic("metrics", METRICS))[0] == 200
    assert served.ask("api/sites", None, basic("metrics", METRICS))[0] == 401
    assert served.ask("api/sites", None, basic("staff", BROKER))[0] == 401
    assert served.ask("api/sites", None, AS_STAFF)[0] == 200
    for origin in ("https://other.example", served.url.rstrip("/").replace("https", "http")):
        assert served.ask("api/sites", None, AS_STAFF | {"Origin": origin})[0] == 403


def test_a_phone_needs_only_its_phone_link(served):
    link = json.loads(served.ask("api/link?site=room&device=guest", None, AS_STAFF)[1])["url"]
    assert link.startswith("https://")

    def is_located():
        message = Message("aisleway/room/scan/x", json.dumps(scan(time.time())).encode(), time.time())
        assert (
            request(f"{link}sensor-logger", as_sensor_logger([message], "android")[0].payload, ca=served.ca)[0] == 200
        )
        return json.loads(request(f"{link}state", ca=served.ca)[1])["position"]

    assert wait_until(is_located, "the phone's position")["device"] == "guest"
    assert served.ask(urlsplit(link).path[1:])[0] == 200
    assert request(f"{link.partition('/p/')[0]}/api/sites", None, AS_STAFF, ca=served.ca)[0] == 404


@pytest.mark.parametrize("user", ["", "aisleway:not-the-password@", "staff@"])
def test_the_broker_turns_a_wrong_login_away_and_the_sender_is_told_what_to_check(served, as_sender, user):
    address = parse_broker_url(as_sender.replace("aisleway@", user))
    with pytest.raises(InputError, match=r"hung up.*AISLEWAY_MQTT_PASSWORD"):
        connect(make_client(address), address)


def test_a_sender_that_does_not_trust_the_certificate_is_told_what_to_check(as_sender, monkeypatch):
    monkeypatch.delenv("AISLEWAY_MQTT_CA")
    address = parse_broker_url(as_sender)
    with pytest.raises(InputError, match=r"not trusted: self.signed certificate.*AISLEWAY_MQTT_CA"):
        connect(make_client(address), address)


def test_senders_are_tracked_over_tls_and_secure_websockets_while_others_stall_in_their_handshakes(
    served, as_sender, join
):
    with (
        socket.create_connection((LOOPBACK, urlsplit(as_sender).port)),
        socket.create_connection((LOOPBACK, served.ws_port)),
    ):
        peer = join(as_sender)
        app = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, transport="websockets")
        app.tls_set(str(served.ca))
        app.username_pw_set("aisleway", BROKER)
        connect(app, parse_broker_url(f"{LOOPBACK}:{served.ws_port}"))
        peer.publish("aisleway/room/scan/cart", scan(time.time()) | {"padding": "x" * 200_000})
        app.publish("aisleway/room/scan/app", json.dumps(scan(time.time()) | {"padding": "x" * 200_000}))
        wait_until(lambda: all(peer.payloads(f"aisleway/room/position/{d}") for d in ("cart", "app")), "positions")
        app.disconnect()
        app.loop_stop()


def test_staff_sign_in_watch_save_and_sign_out(served, as_sender, browser, join):
    with browser.new_context(ignore_https_errors=True) as context:
        page = context.new_page()

        def sign_in(password):
            page.get_by_label("The staff's password").fill(password)
            page.get_by_role("button", name="Sign in").click()

        page.goto(served.url)
        sign_in("not the password")
        expect(page.get_by_role("alert")).to_contain_text("not the password")
        sign_in(STAFF)
        join(as_sender).publish("aisleway/room/scan/basket", scan(time.time()))
        expect(page.locator("#device-list")).to_contain_text("basket")
        [cookie] = context.cookies()
        assert (cookie["httpOnly"], cookie["secure"], cookie["sameSite"]) == (True, True, "Strict")

        page.get_by_role("button", name="Set up").click()
        page.get_by_label("Store's name").fill("Corner shop")
        context.clear_cookies()
        page.evaluate("document.onvisibilitychange(), 0")
        sign_in(STAFF)
        page.get_by_role("button", name="Save", exact=True).click()
        served.program.wait_for(r"(?s)ready: .*ready: ")
        assert load_site(served.folder / "room").name == "Corner shop"
        expect(page.locator("#site")).to_have_text("Corner shop")

        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("The staff's password")).to_be_visible()


def test_no_secret_is_in_the_log_a_command_line_or_a_file_that_others_can_read(served):
    tls = ssl.create_default_context(cafile=served.ca)
    with tls.wrap_socket(
        socket.create_connection((LOOPBACK, urlsplit(served.url).port)), server_hostname=LOOPBACK
    ) as s:
        s.sendall(f"GET / HTTP/1.1\r\nAuthorization : {METRICS}\r\n\r\n".encode())
        assert b" 400 " in s.recv(100)
    pid = served.program.process.pid
    [child] = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    arguments = Path(f"/proc/{child}/cmdline").read_text()
    assert not Path(re.search(r"[^\0]*\.toml", arguments)[0]).exists()
    for secret in (STAFF, BROKER, METRICS, "not the password"):
        assert secret not in served.program.output + arguments
    assert "Traceback" not in served.program.output
    assert (served.folder / "data").stat().st_mode & 0o077 == 0
