"""Tests the login of the agent's /metrics."""

import socket

import pytest

from aisleway.net.passwords import MetricsLogin
from gateways.agent.health import serving_health
from testbed.servers import LOOPBACK
from tests.pages import basic, request

PASSWORD = "the metrics' password"
RIGHT, WRONG = basic("metrics", PASSWORD), basic("metrics", "another password")


@pytest.mark.parametrize(
    ("said_to_be_on", "password", "exchanges"),
    [
        ("0.0.0.0", None, [({}, 401), (basic("metrics", ""), 401)]),
        ("0.0.0.0", PASSWORD, [({}, 401), (RIGHT, 200), *[(WRONG, 401)] * 10, (RIGHT, 429)]),
        (LOOPBACK, PASSWORD, [({}, 401), (RIGHT, 200)]),
    ],
)
def test_an_agents_metrics_need_their_password_where_one_is_set_and_off_loopback(said_to_be_on, password, exchanges):
    with (
        socket.create_server((LOOPBACK, 0)) as listener,
        serving_health(listener, lambda: "ready", {}, MetricsLogin(password, said_to_be_on)),
    ):
        url = f"http://{LOOPBACK}:{listener.getsockname()[1]}/"
        assert [request(f"{url}metrics", None, headers)[0] for headers, _ in exchanges] == [
            status for _, status in exchanges
        ]
        assert request(f"{url}healthz")[0] == 200
