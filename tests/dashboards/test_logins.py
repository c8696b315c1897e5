"""The staff's sessions, the limit on wrong passwords, and the port of a process that has no page."""

import json
import socket
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from aiohttp import web

from dashboards.live_state import LiveState
from dashboards.logins import SESSION_S, StaffLogin
from dashboards.monitoring import monitoring_app
from dashboards.web import WebServer, make_app
from testbed.servers import LOOPBACK
from tests.made_up_shop import SHOP
from tests.pages import basic, headers_of, request

PASSWORD = "the staff's password"


@pytest.fixture
def run():
    def start(app):
        listener = socket.create_server((LOOPBACK, 0))
        url, server = f"http://{LOOPBACK}:{listener.getsockname()[1]}/", WebServer(app, listener)
        (thread := threading.Thread(target=server.run)).start()
        stack.callback(thread.join)
        stack.callback(server.stop)
        return url

    with ExitStack() as stack:
        yield start


@pytest.fixture
def clock():
    return SimpleNamespace(now=1.8e9)


@pytest.fixture
def staff_port(run, clock):
    def start(password=PASSWORD, key=b"key"):
        app = make_app([SHOP], LiveState(["shop"]), lambda: "ready")
        StaffLogin(password, None, key, lambda: clock.now).guard(app)
        return run(app)

    return start


def session(url):
    headers = {"Content-Type": "application/json", "Host": "localhost"}
    answer = headers_of(f"{url}api/login", json.dumps({"password": PASSWORD}).encode(), headers)
    return answer["Set-Cookie"].partition(";")[0]


def status(url, cookie):
    return request(f"{url}api/sites", None, {"Cookie": cookie, "Host": "localhost"})[0]


def test_a_session_outlasts_a_restart_and_ends_on_expiry_or_with_a_new_key_or_password(staff_port, clock):
    cookie = session(url := staff_port())
    assert [status(staff_port(*given), cookie) for given in ((), ("new",), (PASSWORD, b"new"))] == [200, 401, 401]
    assert {status(url, altered) for altered in (cookie.replace("=1", "=2"), cookie[:-1], f"{cookie}é")} == {401}
    clock.now += SESSION_S
    assert status(url, cookie) == 401


def test_ten_wrong_passwords_block_logins_for_a_minute_but_end_no_session(staff_port, clock):
    cookie = session(url := staff_port())
    assert {request(f"{url}api/sites", None, basic("staff", n))[0] for n in range(10)} == {401}
    assert (request(f"{url}api/sites", None, basic("staff", PASSWORD))[0], status(url, cookie)) == (429, 200)
    clock.now += 60
    assert request(f"{url}api/sites", None, basic("staff", PASSWORD))[0] == 200


def test_a_login_that_is_malformed_or_comes_from_a_form_is_refused(staff_port):
    url = staff_port()
    for header in ("Basic", "Basic é", "Basic /w==", f"Bearer {PASSWORD}"):
        assert request(f"{url}api/sites", None, {"Authorization": header})[0] == 401
    assert request(f"{url}api/login", b"{", {"Content-Type": "application/json"})[0] == 400
    assert request(f"{url}api/login", json.dumps({"password": PASSWORD}).encode())[0] == 415


def test_the_page_cannot_be_framed_runs_only_its_own_scripts_and_is_not_cached(staff_port):
    headers = headers_of(staff_port(None))
    assert {"default-src 'self'", "frame-ancestors 'none'"} <= set(headers["Content-Security-Policy"].split("; "))
    assert (headers["Cross-Origin-Resource-Policy"], headers["Cache-Control"]) == ("same-origin", "no-store")


@pytest.mark.parametrize(
    ("claimed_address", "password", "headers", "expected"),
    [
        (LOOPBACK, None, {}, 200),
        (LOOPBACK, None, {"Host": "rebound.example"}, 403),
        (LOOPBACK, PASSWORD, {}, 401),
        ("0.0.0.0", None, basic("metrics", ""), 401),
        ("0.0.0.0", PASSWORD, basic("metrics", PASSWORD) | {"Host": "worker-3.example"}, 200),
    ],
)
def test_metrics_are_for_this_machine_or_for_their_password(run, claimed_address, password, headers, expected):
    async def answer(_):
        return web.Response()

    url = run(monitoring_app(answer, answer, password, claimed_address))
    assert [request(url + path, None, headers)[0] for path in ("healthz", "metrics")] == [200, expected]
