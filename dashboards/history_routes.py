"""The HTTP API through which the staff page reads a site's history. It must be served on the staff's port only."""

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
from dashboards.web import json_response, requested_site

_MAX_ALERTS = 20
_MAX_ALERT_AGE_S = 86_400


class HistoryRoutes:
    """Serves a site's status, reports, heat maps, device search, trails and CSV exports.

    Queries run in worker threads, so that a long one does not block the web server.
    """

    def __init__(self, sites: Sequence[Site], live_state: LiveState, history: HistorySink) -> None:
        self._sites, self._live_state, self._history = {site.id: site for site in sites}, live_state, history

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
        site, database = self._site_and_database(request)
        return json_response(
            {
                "fleet": self._live_state.fleets.get(site.id),
                "learning": self._live_state.learning.get(site.id),
                "learns": site.learns,
                "queues": self._live_state.queue_lengths(site.id),
                "alerts": await asyncio.to_thread(
                    reports.alerts, database, time.time() - _MAX_ALERT_AGE_S, _MAX_ALERTS
                ),
                "is_lasting": self._history.is_persistent,
            }
        )

    async def _report(self, request: web.Request) -> web.Response:
        site, database = self._site_and_database(request)
        return json_response(await asyncio.to_thread(reports.report, database, site, _period(request, site)))

    async def _heat(self, request: web.Request) -> web.Response:
        site, database = self._site_and_database(request)
        floor = request.query.get("floor", site.floors[0].id)
        cell_m, cells = await asyncio.to_thread(reports.heat, database, floor, _period(request, site))
        return json_response({"cell_m": cell_m, "cells": cells})

    async def _devices(self, request: web.Request) -> web.Response:
        _, database = self._site_and_database(request)
        return json_response(await asyncio.to_thread(reports.find_devices, database, _device(request)))

    async def _trail(self, request: web.Request) -> web.Response:
        _, database = self._site_and_database(request)
        return json_response(await asyncio.to_thread(reports.trail, database, _device(request)))

    async def _export(self, request: web.Request) -> web.StreamResponse:
        site, database = self._site_and_database(request)
        table, period = request.match_info["table"], _period(request, site)
        if table not in exports.TABLES:
            raise web.HTTPNotFound(text=f"The tables are {', '.join(exports.TABLES)}.")
        name = f"{table}-{datetime.fromtimestamp(period.start, period.timezone):%Y-%m-%d}.csv"
        response = web.StreamResponse(
            headers={"Content-Type": "text/csv; charset=utf-8", "Content-Disposition": f'attachment; filename="{name}"'}
        )
        await response.prepare(request)
        chunks = exports.csv_chunks(await asyncio.to_thread(exports.TABLES[table], database, site, period))
        with suppress(ConnectionError):
            while chunk := await asyncio.to_thread(lambda: next(chunks, b"")):
                await response.write(chunk)
        return response

    def _site_and_database(self, request: web.Request) -> tuple[Site, HistoryDatabase]:
        site = requested_site(request, self._sites)
        return site, self._history.databases[site.id]


def _period(request: web.Request, site: Site) -> Period:
    """Return the period that the request names, or today if it names none. An invalid one is a 400 response."""
    try:
        return parse_period(request.query.get("period", "today"), site.timezone, time.time())
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"That is no period: {error}.") from None


def _device(request: web.Request) -> str:
    """Return the request's `device` parameter as a normalized id. An invalid one is a 400 response."""
    try:
        return normalize_id(request.query.get("device", ""))
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"That is no device: {error}.") from None
