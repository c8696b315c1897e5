"""The live feed. Every frame is a whole picture, so a slow browser skips frames and nothing queues up for it."""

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

_POLL_S = 0.05
_REPEAT_S = 2.0
"""A frame goes out this often even if nothing has changed, so that the page can tell silence from a lost server."""
_MAX_VIEWERS = 200


class FeedFrame(msgspec.Struct):
    t: float
    health: Health
    positions: list[Position]
    groups: list[int]
    """Of each position's device, as places in `GROUPS`."""
    occupancy: Occupancy | None


class LiveFeed:
    def __init__(self, live_state: LiveState, health: Callable[[], Health]) -> None:
        self._board, self._health = live_state, health
        self._latest: dict[str, tuple[tuple[int, Health], float, bytes]] = {}
        self._viewers: set[web.WebSocketResponse] = set()

    async def serve(self, request: web.Request, site: Site) -> web.WebSocketResponse:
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
        """Encoded once, however many pages are open."""
        state, now = (self._board.version(site.id), self._health()), time.monotonic()
        latest = self._latest.get(site.id)
        if latest is None or latest[0] != state or now - latest[1] > _REPEAT_S:
            positions, occupancy = self._board.positions(site.id), self._board.occupancies.get(site.id)
            groups = [GROUPS.index(site.group_of(position.device)) for position in positions]
            frame = msgspec.json.encode(FeedFrame(time.time(), state[1], positions, groups, occupancy))
            latest = self._latest[site.id] = (state, now, frame)
        return latest[2]
