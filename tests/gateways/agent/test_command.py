"""Tests `aisleway gateway` as a separate process."""

import asyncio
import json
import math
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from aisleway.net.broker import connect, make_client, parse_broker_url
from aisleway.site.folder import save_site
from aisleway.site.records import Anchor, Site
from benchmarks.scenes import open_site
from testbed.processes import AISLEWAY, Program, health
from testbed.servers import LOOPBACK, Mosquitto, find_program, skipping_if_missing, wait_until
from tests.gateways.agent.rig import TAG, TAG_ADVERT, TAG_MAC, payloads, readings

ROOT = Path(__file__).resolve().parents[3]


@pytest.fixture
def start(tmp_path):
    programs = []

    def start(*command, **environment):
        programs.append(Program(command, tmp_path / f"{len(programs)}.log", environment))
        return programs[-1]

    yield start
    for program in programs:
        program.kill()
        print(program.output[-2000:])


def options(name, url, station, folder):
    return "gateway", "--site", "test", "--id", name, "--mqtt", url, "--radio", station.radio, "--data", folder


def symlink_pi_requirements(folder):
    """Symlink into a folder only what a Pi installs: deploy/pi/requirements.txt, and Aisleway with --no-deps."""
    wanted = [line for line in (ROOT / "deploy/pi/requirements.txt").read_text().splitlines() if line[0] != "#"]
    links = {name: ROOT / name for name in ("aisleway", "dashboards", "gateways", "localizers", "streams")}
    for name in wanted:
        needs = map(Requirement, distribution(name).requires or ())
        wanted += {n.name for n in needs if not n.marker or n.marker.evaluate({"extra": ""})} - set(wanted)
    for name in (*wanted, "aisleway"):
        found = distribution(name)
        links |= {file.parts[0]: found.locate_file(file.parts[0]) for file in found.files if file.parts[0] != ".."}
    folder.mkdir()
    for name, target in links.items():
        (folder / name).symlink_to(target)
    return set(links)


def test_the_agent_runs_on_the_pi_requirements_alone_over_tls_with_a_login(virtual_radio, start, tmp_path, monkeypatch):
    assert not {"numba", "numpy", "scipy", "shapely", "aiohttp"} & symlink_pi_requirements(tmp_path / "packages")
    key, certificate, logins = (tmp_path / name for name in ("key.pem", "certificate.pem", "logins"))
    with skipping_if_missing():
        request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=broker -addext subjectAltName=IP:{LOOPBACK}"
        subprocess.run([find_program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
        subprocess.run([find_program("mosquitto_passwd"), "-b", "-c", logins, "pi", "hunter2"], check=True)
    monkeypatch.setenv("AISLEWAY_MQTT_CA", str(certificate))
    monkeypatch.setenv("AISLEWAY_MQTT_PASSWORD", "hunter2")
    settings = [f"certfile {certificate}", f"keyfile {key}", f"password_file {logins}"]
    virtual_radio.tag(TAG_MAC, TAG_ADVERT)
    with (
        Mosquitto(tmp_path / "broker", settings=settings) as broker,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(str(tmp_path / "n"))
        address = parse_broker_url(url := f"mqtts://pi@{LOOPBACK}:{broker.port}")
        client = make_client(address)
        client.received = []
        client.on_message = lambda _client, _data, message: client.received.append(message)
        connect(client, address, ("aisleway/#",))
        agent = start(
            *(
                sys.executable,
                "-S",
                "-m",
                "aisleway",
                *options("door", url, virtual_radio.station(), tmp_path),
                "--show",
            ),
            PYTHONPATH=str(tmp_path / "packages"),
            NOTIFY_SOCKET=str(tmp_path / "n"),
            AISLEWAY_GATEWAY_HTTP_PORT="0",
        )
        page = agent.wait_for(r"(http://\S+/)healthz")[1]
        wait_until(lambda: readings(client, "door") and health(page) == (200, "ready"), "readings")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{page}metrics") as response:
            assert b"aisleway_gateway_connected 1.0" in response.read()
        assert [systemd.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
        assert agent.end() == 0
        wait_until(lambda: not payloads(client, "status", "door")[-1]["online"], "its offline status")
        client.disconnect()
        client.loop_stop()
    shown = json.loads(next(line for line in agent.output.splitlines() if line.startswith("{")))
    assert (shown["id"], shown["frame"], shown["minor"]) == (TAG.id, "ibeacon", 7)
    assert "hunter2" not in agent.output


def test_with_the_broker_away_for_30_s_and_the_agent_killed_under_2_s_are_lost_and_no_position_jumps_back(
    virtual_radio, mosquitto, client, start, tmp_path
):
    """A tag stands by the west gateway, and moves to the east one late in the outage. Its MAC numbers its adverts."""
    anchors = (Anchor("west", 1, 2, "1"), Anchor("east", 29, 2, "1"))
    save_site(Site("test", open_site(30, 4, 10).floors, anchors, calibration="off"), tmp_path / "site")
    serve = start(*AISLEWAY, "serve", tmp_path / "site", "--mqtt", mosquitto.url, "--http-port", 0)
    stations = {"west": virtual_radio.station(), "east": virtual_radio.station()}
    commands = {n: (*AISLEWAY, *options(n, mosquitto.url, s, tmp_path), "--http-port", 0) for n, s in stations.items()}
    agents = {name: start(*command, "--show") for name, command in commands.items()}
    near, sent_at = ["west"], {}

    async def advertise():
        while True:
            sent_at[mac := (0xC1 << 40 | len(sent_at)).to_bytes(6).hex(":")] = time.time()
            for name, station in stations.items():
                station.report(mac, -58 if name == near[0] else -88, TAG_ADVERT)
            await asyncio.sleep(0.1)

    def heard_by(agent):
        lines = agent.output.splitlines(keepends=True)
        return {json.loads(line)["mac"] for line in lines if line.startswith("{") and line.endswith("}\n")} & set(
            sent_at
        )

    def arrived():
        return {reading["mac"]: reading["t"] for reading in readings(client, "west") if reading["id"] == TAG.id}

    def positions():
        return payloads(client, "position", TAG.id)

    advertising = asyncio.run_coroutine_threadsafe(advertise(), virtual_radio.loop)
    serve.wait_until_ready()
    wait_until(positions, "a position")
    mosquitto.stop()
    stopped = time.time()
    time.sleep(12)
    killed, killed_at = agents["west"], time.time()
    killed.end(signal.SIGKILL)
    restarted = start(*commands["west"], "--show")
    time.sleep(max(0, stopped + 23 - time.time()))
    near[0] = "east"
    time.sleep(max(0, stopped + 30 - time.time()))
    mosquitto.start()
    back = time.time()

    wait_until(lambda: heard_by(restarted), "the restarted agent to hear")
    expected = {mac for mac in heard_by(killed) if sent_at[mac] < killed_at - 2} | heard_by(restarted)
    wait_until(lambda: expected <= arrived().keys(), "all but the last 2 s before the kill")
    assert sum(stopped < sent_at[mac] < back for mac in expected) > 100
    assert max(abs(t - sent_at[mac]) for mac, t in arrived().items()) < 2
    drained = time.time()
    wait_until(lambda: positions()[-1]["t"] > drained + 1, "positions after the spool has drained")
    advertising.cancel()
    times = list(dict.fromkeys(position["t"] for position in positions()))
    assert times == sorted(times)
    assert positions()[0]["x"] < 10
    assert set(range(math.ceil(stopped), math.floor(back))) <= set(times)
    assert min(position["x"] for position in positions() if position["t"] > back) > 20
    print(
        "lost at the kill:", [round(sent_at[mac] - killed_at, 1) for mac in sorted(heard_by(killed) - arrived().keys())]
    )
