import subprocess
import sys

import pytest

from aisleway.net.broker import connect, make_client, parse_broker_url
from gateways.simulator.store import wholesale_store


@pytest.fixture(scope="session")
def store():
    return wholesale_store()


@pytest.fixture
def client(mosquitto):
    """A client of Mosquitto whose `.received` lists all that is published under aisleway/, even across a restart."""
    address = parse_broker_url(mosquitto.url)
    client = make_client(address, session="test")
    client.received = []
    client.on_message = lambda _client, _data, message: client.received.append(message)
    connect(client, address, ("aisleway/#",))
    yield client
    client.disconnect()
    client.loop_stop()


@pytest.fixture
def launch(tmp_path):
    """A function that starts `aisleway` with some arguments. The process's `.said()` is its standard error so far."""
    processes = []

    def launch(*arguments):
        log = tmp_path / f"stderr-{len(processes)}.txt"
        with log.open("wb") as file:
            process = subprocess.Popen([sys.executable, "-m", "aisleway", *map(str, arguments)], stderr=file)
        process.said = log.read_text
        processes.append(process)
        return process

    yield launch
    for process in processes:
        process.kill()
        process.wait()
