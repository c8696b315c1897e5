"""Keeps the agent's radio scanning and advertising."""

import asyncio
import logging

from aisleway.errors import InputError
from gateways.adverts.codec import encode_advert
from gateways.agent.advert_schedule import AdvertSchedule
from gateways.agent.backoff import Backoff
from gateways.agent.clocks import Clocks
from gateways.agent.listener import AdvertListener
from gateways.agent.radio import Radio
from gateways.agent.settings import AgentSettings

log = logging.getLogger(__name__)

SCANNING = "scanning"
"""The watchdog's state while the radio works."""


class Watchdog:
    """Runs the radio: it changes the advertised frame, and restarts the radio after a fault or a long silence."""

    def __init__(
        self, settings: AgentSettings, clocks: Clocks, radio: Radio, listener: AdvertListener, schedule: AdvertSchedule
    ) -> None:
        self.state = "starting"
        """The radio's state: `SCANNING`, "starting", or the cause of its latest failure."""
        self.restarts = 0
        self._settings, self._clocks, self._radio, self._listener = settings, clocks, radio, listener
        self._frames = schedule.frames()
        self._backoff = Backoff(*self._settings.retry_s)
        self._warned_at_count = -1
        """The count of adverts at the last warning of silence, so that one silence is logged only once."""

    async def run(self) -> None:
        """Run the radio until cancelled, and restart it with back-off. Only an InputError is raised, not retried."""
        while True:
            try:
                async with self._radio.scanning(self._listener.on_advert):
                    await self._scan_until_silent()
            except InputError:
                raise
            except Exception as error:  # Bumble, Bleak and the drivers under them share no exception type.
                cause = "it does not answer" if isinstance(error, TimeoutError) else str(error) or repr(error)
                if cause != self.state:
                    log.warning("the radio cannot be used, and will be tried again: %s", cause)
                self.state = cause
            await _pause(self._backoff.pause_s())
            self.restarts += 1

    async def _scan_until_silent(self) -> None:
        """Advertise one frame after another, and return once nothing has been heard for `silence_s`."""
        settings, listener, started = self._settings, self._listener, self._clocks.steady()
        while self._clocks.steady() - max(started, listener.heard_at) < settings.silence_s:
            await self._radio.advertise(self._next_advert())
            if self.state != SCANNING:
                log.info(
                    "scanning, and advertising %s", settings.advertises if self._radio.can_advertise else "nothing"
                )
                self.state = SCANNING
            await _pause(settings.frame_s)
            self._backoff.reset()
        if listener.adverts != self._warned_at_count:
            self._warned_at_count = listener.adverts
            log.warning("nothing was heard for %g s, so the scan is restarted until something is", settings.silence_s)

    def _next_advert(self) -> bytes:
        """Encode the next frame of the schedule, skipping any that does not fit an advert."""
        while True:
            try:
                return encode_advert(next(self._frames))
            except ValueError:
                continue  # A model or position is out of range. The iBeacon comes next, and always fits.


async def _pause(seconds: float) -> None:
    """Sleep, but first raise any cancellation of this task that was swallowed.

    Python 3.11's `wait_for`, which Bumble uses, swallows a cancellation that arrives together with the result.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    await asyncio.sleep(seconds)
