"""The staff page's web application, the server that runs it, and the JSON responses that all routes share."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from shapely.geometry.base import BaseGeometry

from aisleway.net.certificates import Certificate
from aisleway.site.records import Floor, Site
from dashboards.feed import Health, LiveFeed
from dashboards.live_state import LiveState
from dashboards.origins import add_protective_headers, own_origin_only

STATIC = Path(__file__).with_name("static")
"""The folder with the HTML, CSS and JavaScript of both pages."""

_server_log = logging.getLogger(f"{__name__}.server")
# aiohttp would log a malformed request with its bytes, which may hold a password or a link. The client is told why.
_server_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))


def make_app(
    sites: Sequence[Site],
    live_state: LiveState,
    health: Callable[[], Health],
    names: Iterable[str] = (),
    unsurveyed: Collection[str] = (),
) -> web.Application:
    """Return the staff's application, with the page, /healthz, the list of sites, their floors and the live feed.

    `names` are the DNS names by which browsers may reach it. `unsurveyed` holds the ids of the sites in which nothing
    can be located yet.
    """
    by_id = {site.id: site for site in sites}
    feed = LiveFeed(live_state, health)

    async def page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html")

    async def healthz(_: web.Request) -> web.Response:
        state = health()
        return json_response({"health": state}, 200 if state == "ready" else 503)

    async def site_list(_: web.Request) -> web.Response:
        return json_response(
            [
                {
                    "id": site.id,
                    "name": site.name or site.id,
                    "timezone": site.timezone,
                    "can_locate": site.id not in unsurveyed,
                }
                for site in sites
            ]
        )

    async def floors(request: web.Request) -> web.Response:
        site = requested_site(request, by_id)
        return json_response([describe_floor(floor) | {"anchors": _anchors_on(site, floor)} for floor in site.floors])

    async def live(request: web.Request) -> web.WebSocketResponse:
        return await feed.serve(request, requested_site(request, by_id))

    app = web.Application(middlewares=[own_origin_only(names, public_paths=["/healthz"])])
    app.add_routes(
        [
            web.get("/", page),
            web.get("/healthz", healthz),
            web.get("/api/sites", site_list),
            web.get("/api/floors", floors),
            web.get("/api/live", live),
            web.static("/static", STATIC),
        ]
    )
    app.on_response_prepare.append(add_protective_headers)
    app.on_shutdown.append(feed.close)
    return app


class WebServer:
    """Serves an application on a listening socket, in whichever thread calls `run`, until `stop`."""

    def __init__(self, app: web.Application, listener: socket.socket, certificate: Certificate | None = None) -> None:
        self._app, self._listener, self._certificate = app, listener, certificate
        self._stop = threading.Event()

    def run(self) -> None:
        """Serve in the calling thread, and return once `stop` has been called."""
        asyncio.run(self._serve())

    def stop(self) -> None:
        """Ask `run` to return. Any thread may call it."""
        self._stop.set()

    async def _serve(self) -> None:
        runner = await start_server(self._app, self._listener, self._certificate)
        try:
            while not self._stop.is_set():
                await asyncio.sleep(0.1)
        finally:
            await runner.cleanup()


async def start_server(app: web.Application, listener: socket.socket, certificate: Certificate | None) -> web.AppRunner:
    """Start serving `app` on `listener`, with TLS if there is a certificate. The caller must clean up the runner."""
    runner = web.AppRunner(app, access_log=None, logger=_server_log, shutdown_timeout=1)
    await runner.setup()
    await web.SockSite(runner, listener, ssl_context=certificate.server_context() if certificate else None).start()
    return runner


def requested_site(request: web.Request, sites: Mapping[str, Site]) -> Site:
    """Return the site that the request's `site` parameter names. An unknown one is a 404 response."""
    if (site := sites.get(request.query.get("site", ""))) is None:
        raise web.HTTPNotFound(text="No such site is served.\n")
    return site


def json_response(document: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(document), status=status, content_type="application/json")


def label_of(name: str, area: BaseGeometry) -> dict[str, object]:
    """Return a map label as JSON: the name, a point inside `area`, and the area's width in metres."""
    middle = area.representative_point()
    left, _, right, _ = area.bounds
    return {"name": name, "x": middle.x, "y": middle.y, "width": right - left}


def describe_floor(floor: Floor) -> dict[str, object]:
    """Return a floor as JSON for the pages: its id, its plan as GeoJSON, and a label for each zone."""
    zones = [label_of(name, area) for name, area in floor.plan.zones.items()]
    return {"id": floor.id, "plan": floor.plan.to_geojson(), "zones": zones}


def _anchors_on(site: Site, floor: Floor) -> list[dict[str, object]]:
    return [{"id": anchor.id, "x": anchor.x, "y": anchor.y} for anchor in site.anchors if anchor.floor == floor.id]
