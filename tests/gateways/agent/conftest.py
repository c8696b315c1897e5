from contextlib import ExitStack

import pytest

from benchmarks.virtual_radio import VirtualRadio
from tests.gateways.agent.rig import running_agent


@pytest.fixture
def virtual_radio():
    with VirtualRadio() as virtual_radio:
        yield virtual_radio


@pytest.fixture
def start_agent(virtual_radio, mosquitto, tmp_path):
    with ExitStack() as stack:
        yield lambda name, radio, **more: stack.enter_context(
            running_agent(name, mosquitto.url, radio, tmp_path, **more)
        )
