"""The options that `Service` refuses, and how it ends when one of its threads fails."""

import socket
import threading
import time

import pytest

from aisleway.errors import InputError
from streams.live.options import ServeOptions
from streams.live.service import Service
from testbed.servers import LOOPBACK, is_listening
from tests.streams.live.room import room, scan


def test_two_sites_with_one_id_are_refused():
    with pytest.raises(InputError, match="two sites have the id room"):
        Service([room(), room("hall"), room()], ServeOptions(LOOPBACK, 0, 0))


def test_one_model_for_several_sites_is_refused(tmp_path):
    with pytest.raises(InputError, match="--model is for a single site"):
        Service([room(), room("hall")], ServeOptions(LOOPBACK, 0, 0, model=tmp_path / "a.model"))


def test_a_file_cannot_be_the_data_folder(tmp_path):
    (tmp_path / "data").touch()
    with pytest.raises(InputError, match="data: cannot be the data folder"):
        Service([room()], ServeOptions(LOOPBACK, 0, 0, data=tmp_path / "data"))


@pytest.mark.parametrize("option", ["http", "mqtt"])
def test_a_port_in_use_is_named_with_its_option(option):
    with socket.create_server((LOOPBACK, 0)) as other:
        port = other.getsockname()[1]
        options = ServeOptions(LOOPBACK, **{"http_port": 0, "mqtt_port": 0, f"{option}_port": port})
        with pytest.raises(InputError, match=f"port {port} .* in use.* --{option}-port"), Service([room()], options):
            pass


@pytest.mark.server
def test_an_exception_in_the_pipelines_thread_ends_the_service_and_saves_nothing(tmp_path, join):
    class Broken:
        def add(self, site, outputs):
            raise ZeroDivisionError

    def send():
        assert service.health() == "ready"
        peer = join(str(service.connection.address))
        peer.publish("aisleway/room/scan/phone", scan(time.time()))

    def run():
        with service:
            assert service.health() == "starting"
            try:
                service.run(threading.Event(), send)
            finally:
                assert service.health() == "failed"

    service = Service([room()], ServeOptions(LOOPBACK, 0, 0, data=tmp_path), [Broken()])
    with pytest.raises(ZeroDivisionError):
        run()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["learning", "links.key", "room.sqlite"]
    assert not is_listening(service.connection.address.port)
