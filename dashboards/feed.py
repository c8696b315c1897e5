"""The live feed, a WebSocket that streams a site's positions and occupancy to the staff page.

Every frame is a complete snapshot, so a slow browser skips frames and nothing queues up for it.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import msgspec
from aiohttp import WSCloseCode, web

from aisleway.analytics_messages import Occupancy
from aisleway.messages import Position
from aisleway.site.records import GROUPS, Site
from dashboards.live_state import LiveState

Health = Literal["starting", "ready", "no_broker", "stuck", "failed", "stopping"]
"""The state of `serve`, as /healthz and both pages report it."""

_POLL_S = 0.05
_REPEAT_S = 2.0
"""The interval between frames while nothing changes. It lets the page tell a quiet site from a lost server."""
_MAX_VIEWERS = 200


class FeedFrame(msgspec.Struct):
    """One message of the live feed: a snapshot of a site at the server's time `t`."""

    t: float
    health: Health
    positions: list[Position]
    groups: list[int]
    """The group of each position's device, as an index into `GROUPS`."""
    occupancy: Occupancy | None


class LiveFeed:
    """Sends a frame to every open staff page whenever its site's live state or the server's health changes."""

    def __init__(self, live_state: LiveState, health: Callable[[], Health]) -> None:
        self._live_state, self._health = live_state, health
        self._latest: dict[str, tuple[tuple[int, Health], float, bytes]] = {}
        """The latest frame of each site, as ((live state version, health), monotonic time, encoded frame)."""
        self._viewers: set[web.WebSocketResponse] = set()

    async def serve(self, request: web.Request, site: Site) -> web.WebSocketResponse:
        """Upgrade `request` to a WebSocket, and send it the frames of `site` until it closes."""
        if len(self._viewers) >= _MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{_MAX_VIEWERS} pages are open already.\n")
        viewer = web.WebSocketResponse(timeout=1, heartbeat=30, compress=False, max_msg_size=1024)
        await viewer.prepare(request)
        self._viewers.add(viewer)
        sending = asyncio.create_task(self._send(viewer, site))
        try:
            async for _ in viewer:
                pass
        finally:
            sending.cancel()
            self._viewers.discard(viewer)
        return viewer

    async def close(self, _app: web.Application) -> None:
        """Close every WebSocket, waiting at most a second. This is the application's shutdown hook."""
        closings = [viewer.close(code=WSCloseCode.GOING_AWAY, drain=False) for viewer in self._viewers]
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*closings), 1)

    async def _send(self, viewer: web.WebSocketResponse, site: Site) -> None:
        sent = None
        with suppress(ConnectionError):
            while True:
                if (frame := self._frame(site)) is not sent:
                    await viewer.send_bytes(sent := frame)
                await asyncio.sleep(_POLL_S)

    def _frame(self, site: Site) -> bytes:
        """Return the site's current frame. It is encoded once, however many pages are open."""
        state, now = (self._live_state.version(site.id), self._health()), time.monotonic()
        latest = self._latest.get(site.id)
        if latest is None or latest[0] != state or now - latest[1] > _REPEAT_S:
            positions, occupancy = self._live_state.positions(site.id), self._live_state.occupancies.get(site.id)
            groups = [GROUPS.index(site.group_of(position.device)) for position in positions]
            frame = msgspec.json.encode(FeedFrame(time.time(), state[1], positions, groups, occupancy))
            latest = self._latest[site.id] = (state, now, frame)
        return latest[2]
