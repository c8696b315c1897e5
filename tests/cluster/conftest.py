import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest

from testbed.cluster_servers import InfluxDB, Kafka
from testbed.servers import Mosquitto, skipping_if_missing
from tests.cluster.office_run import LOGIN, play_office
from tests.cluster.rig import in_background


@pytest.fixture(scope="package")
def kafka(tmp_path_factory):
    """One Kafka for all tests, so each uses its own cluster name. The kernels are compiled while it starts."""
    with (
        subprocess.Popen([sys.executable, "-m", "tests.kernels"]) as warming,
        skipping_if_missing(),
        Kafka(tmp_path_factory.mktemp("kafka"), login=LOGIN) as server,
    ):
        assert warming.wait() == 0
        yield server


@pytest.fixture(scope="package")
def office_future(shared, kafka, tmp_path_factory):
    folder = tmp_path_factory.mktemp("office")
    with skipping_if_missing(), ExitStack() as stack:
        servers = [stack.enter_context(kind(folder / kind.__name__)) for kind in (Mosquitto, InfluxDB)]
        yield in_background(lambda: play_office(stack, shared, folder, kafka, *servers))


@pytest.fixture(scope="package", autouse=True)
def _office_walks_play_meanwhile(request):
    """Start the office walks before the first test here, since they take two and a half minutes and little CPU."""
    if any("office_future" in test.fixturenames for test in request.session.items):
        with suppress(pytest.skip.Exception):
            request.getfixturevalue("office_future")
