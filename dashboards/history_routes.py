"""The staff page's questions, over HTTP. These routes are for the staff's port alone."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from aiohttp import web

from aisleway.ids import normalize_id
from aisleway.site.records import Site
from dashboards.history import exports, reports
from dashboards.history.database import HistoryDatabase
from dashboards.history.periods import Period, parse_period
from dashboards.history.sink import HistorySink
from dashboards.live_state import LiveState
from dashboards.web import json_response, site_of

_ALERTS, _ALERTS_S = 20, 86_400


class HistoryRoutes:
    def __init__(self, sites: Sequence[Site], live_state: LiveState, history: HistorySink) -> None:
        self._sites, self._board, self._history = {site.id: site for site in sites}, live_state, history

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/report", self._report),
            web.get("/api/heat", self._heat),
            web.get("/api/devices", self._devices),
            web.get("/api/trail", self._trail),
            web.get("/api/export/{table}.csv", self._export),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        site, database = self._about(request)
        return json_response(
            {
                "fleet": self._board.fleets.get(site.id),
                "queues": self._board.queue_lengths(site.id),
                "alerts": await asyncio.to_thread(reports.alerts, database, time.time() - _ALERTS_S, _ALERTS),
                "is_lasting": self._history.is_persistent,
            }
        )

    async def _report(self, request: web.Request) -> web.Response:
        site, database = self._about(request)
        return json_response(await asyncio.to_thread(reports.report, database, site, _period(request, site)))

    async def _heat(self, request: web.Request) -> web.Response:
        site, database = self._about(request)
        floor = request.query.get("floor", site.floors[0].id)
        cell_m, cells = await asyncio.to_thread(reports.heat, database, floor, _period(request, site))
        return json_response({"cell_m": cell_m, "cells": cells})

    async def _devices(self, request: web.Request) -> web.Response:
        _, database = self._about(request)
        return json_response(await asyncio.to_thread(reports.find_devices, database, _device(request)))

    async def _trail(self, request: web.Request) -> web.Response:
        _, database = self._about(request)
        return json_response(await asyncio.to_thread(reports.trail, database, _device(request)))

    async def _export(self, request: web.Request) -> web.StreamResponse:
        site, database = self._about(request)
        table, period = request.match_info["table"], _period(request, site)
        if table not in exports.TABLES:
            raise web.HTTPNotFound(text=f"The tables are {', '.join(exports.TABLES)}.")
        name = f"{table}-{datetime.fromtimestamp(period.start, period.zone):%Y-%m-%d}.csv"
        response = web.StreamResponse(
            headers={"Content-Type": "text/csv; charset=utf-8", "Content-Disposition": f'attachment; filename="{name}"'}
        )
        await response.prepare(request)
        pieces = exports.csv_pieces(await asyncio.to_thread(exports.TABLES[table], database, site, period))
        with suppress(ConnectionError):
            while piece := await asyncio.to_thread(lambda: next(pieces, b"")):
                await response.write(piece)
        return response

    def _about(self, request: web.Request) -> tuple[Site, HistoryDatabase]:
        site = site_of(request, self._sites)
        return site, self._history.databases[site.id]


def _period(request: web.Request, site: Site) -> Period:
    try:
        return parse_period(request.query.get("period", "today"), site.timezone, time.time())
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"That is no period: {error}.") from None


def _device(request: web.Request) -> str:
    try:
        return normalize_id(request.query.get("device", ""))
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"That is no device: {error}.") from None
