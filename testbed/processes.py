"""Runs the `aisleway` command as a process, and provides an MQTT client that talks to it."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

import pytest

from aisleway.net.broker import connect, make_client, parse_broker_url
from testbed.servers import wait_until

AISLEWAY = (sys.executable, "-m", "aisleway")


def health(page_url):
    """Return the HTTP status and the state that /healthz reports, or None if nothing is listening."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"{page_url}healthz", timeout=30) as response:
            return response.status, json.load(response)["health"]
    except urllib.error.HTTPError as error:
        with error:
            return error.code, json.load(error)["health"]
    except OSError:
        return None


class Program:
    """A running command, with all its output in one log file. It has its own process group, as in a terminal."""

    def __init__(self, command, log, environment=None):
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=log.parent,
                env=os.environ | (environment or {}),
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, pattern):
        """Wait until the output matches `pattern`, and return the match. Fails if the process ends first."""
        wait_until(lambda: self.process.poll() is not None or re.search(pattern, self.output), repr(pattern), 240)
        match = re.search(pattern, self.output)
        assert match, self.output
        return match

    def wait_until_ready(self):
        """Wait for the ready line of `serve`, and set `page_url` and `broker_url` from it. Returns this program."""
        self.page_url, self.broker_url = self.wait_for(r"ready: .*(https?://\S+) .*(mqtts?://\S+)\n").groups()
        return self

    def send(self, number):
        """Send a signal to the whole process group."""
        os.killpg(self.process.pid, number)

    def end(self, number=signal.SIGTERM):
        """Send a signal, wait for the process to end, and return its exit status."""
        self.send(number)
        return self.process.wait(60)

    def kill(self):
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                self.end(signal.SIGKILL)


@pytest.fixture
def launch(tmp_path):
    """Provide a function that starts `aisleway`, or another `program`. Whatever still runs after the test is killed."""
    programs = []

    def start(*arguments, program=AISLEWAY, environment=None):
        programs.append(Program([*program, *arguments], tmp_path / f"program-{len(programs)}.log", environment))
        return programs[-1]

    yield start
    for program in programs:
        program.kill()
        print(program.output[-3000:])


class Peer:
    """An MQTT client that publishes messages, and collects every site's positions and events as (topic, payload)."""

    def __init__(self, client):
        self.client, self.received = client, []
        client.on_message = lambda _, __, message: self.received.append((message.topic, json.loads(message.payload)))

    def publish(self, topic, payload):
        self.client.publish(topic, payload if isinstance(payload, bytes) else json.dumps(payload), qos=1)

    def payloads(self, topic):
        """Return the decoded payloads received so far on exactly this topic."""
        return [payload for name, payload in list(self.received) if name == topic]


@contextmanager
def connected_peer(url, session=None):
    address = parse_broker_url(url)
    peer = Peer(make_client(address, session))
    connect(peer.client, address, ("aisleway/+/position/#", "aisleway/+/event/#"))
    try:
        yield peer
    finally:
        peer.client.disconnect()
        peer.client.loop_stop()


@pytest.fixture
def join():
    """Provide a function that connects a `Peer` to the broker at a URL, until the test ends."""
    with ExitStack() as stack:
        yield lambda url, session=None: stack.enter_context(connected_peer(url, session))
