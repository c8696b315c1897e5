"""Tests that the radio's watchdog can always be cancelled."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest

from gateways.agent.advert_schedule import AdvertSchedule
from gateways.agent.clocks import Clocks
from gateways.agent.listener import AdvertListener
from gateways.agent.settings import AgentSettings
from gateways.agent.watchdog import Watchdog


class SwallowingRadio:
    """A radio that is cancelled once, at the given step, and swallows the cancellation."""

    can_advertise = True

    def __init__(self, step):
        self.step = step

    async def at(self, step):
        if step == self.step:
            self.step = None
            asyncio.current_task().cancel()
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(0)
            if step == "failing":
                raise OSError("the adapter is gone")

    @asynccontextmanager
    async def scanning(self, _hear):
        await self.at("starting")
        await self.at("failing")
        yield
        await self.at("stopping")

    async def advertise(self, _advert):
        await self.at("advertising")


@pytest.mark.parametrize("step", ["starting", "failing", "advertising", "stopping"])
def test_the_watchdog_ends_though_the_radio_swallows_its_cancellation(step):
    settings, clocks = AgentSettings("test", "door", frame_s=0.01, silence_s=0.2, retry_s=(0.01, 0.01)), Clocks()
    watchdog = Watchdog(
        settings, clocks, SwallowingRadio(step), AdvertListener(clocks, {}, None), AdvertSchedule(settings, clocks)
    )

    async def ends():
        running = asyncio.create_task(watchdog.run())
        while not running.done() and watchdog.restarts < 3:
            await asyncio.sleep(0.01)
        return running.cancelled()

    assert asyncio.run(ends())
