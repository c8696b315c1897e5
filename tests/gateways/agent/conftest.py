from contextlib import ExitStack

import pytest

from benchmarks.virtual_radio import VirtualRadio
from tests.gateways.agent.rig import running_agent


@pytest.fixture
def air():
    with VirtualRadio() as air:
        yield air


@pytest.fixture
def start_agent(air, mosquitto, tmp_path):
    with ExitStack() as stack:
        yield lambda name, radio, **more: stack.enter_context(
            running_agent(name, mosquitto.url, radio, tmp_path, **more)
        )
