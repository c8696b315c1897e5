"""All that a phone may ask for. Each route takes its site and device from the link, and from nowhere else."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import msgspec
import shapely
from aiohttp import web
from aiohttp.typedefs import Handler

from aisleway.errors import InputError
from aisleway.messages import Position
from aisleway.pseudonyms import Pseudonyms
from aisleway.site.records import Floor, Site
from dashboards.directions import Wayfinder
from dashboards.feed import Health
from dashboards.live_state import LiveState
from dashboards.origins import add_protective_headers
from dashboards.phone_links import Grant, PhoneLinks
from dashboards.survey_recorder import Marks, SurveyRecorder
from dashboards.web import STATIC, describe_floor, json_response, label_of

_LAST_BATCH_S = 2.0
"""Readings taken at the last mark may be this long on their way."""
_MAX_LABELS_OF_A_NAME = 3


class PhoneSite(NamedTuple):
    site: Site
    can_locate: bool
    surveys: SurveyRecorder | None
    """None where there is no folder to keep them in."""


class PhoneRoutes:
    def __init__(
        self,
        sites: Sequence[PhoneSite],
        links: PhoneLinks,
        live_state: LiveState,
        health: Callable[[], Health],
        take_push: Callable[[web.Request, str, str], Awaitable[web.Response]],
    ) -> None:
        """`take_push` takes a Sensor Logger batch for a site and a device."""
        self.sites: Mapping[str, PhoneSite] = {entry.site.id: entry for entry in sites}
        self.links = links
        self._board, self._health, self._take_push = live_state, health, take_push
        self._guides = {name: Wayfinder(entry.site) for name, entry in self.sites.items()}
        self._pseudonyms = {entry.site.id: Pseudonyms(entry.site) for entry in sites if entry.site.privacy.pseudonyms}
        self._floors = cache(lambda name: [_describe(floor) for floor in self.sites[name].site.floors])

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/p/{token}/", self._linked(self._page)),
            web.get("/p/{token}/site", self._linked(self._site)),
            web.get("/p/{token}/state", self._linked(self._state)),
            web.post("/p/{token}/sensor-logger", self._linked(self._push)),
            web.get("/p/{token}/survey", self._linked(self._marks)),
            web.post("/p/{token}/survey/{action:start|marks|save|discard}", self._linked(self._survey)),
        ]

    def make_app(self) -> web.Application:
        """For a port of its own. It answers to any name, since nothing in it is open to one who has no link."""
        app = web.Application(middlewares=[web.normalize_path_middleware()])
        app.add_routes([*self.routes(), web.static("/static", STATIC)])
        app.on_response_prepare.append(add_protective_headers)
        return app

    def _linked(self, handler: Callable[[web.Request, Grant], Awaitable[web.StreamResponse]]) -> Handler:
        async def check(request: web.Request) -> web.StreamResponse:
            grant = self.links.grant(request.match_info["token"])
            if grant is None or grant.site not in self.sites:
                raise web.HTTPNotFound(text="This link is not valid. Ask the staff for a new one.\n")
            try:
                return await handler(request, grant)
            except (InputError, msgspec.DecodeError, UnicodeDecodeError) as error:
                raise web.HTTPBadRequest(text=str(error)) from None

        return check

    async def _page(self, _request: web.Request, _grant: Grant) -> web.FileResponse:
        return web.FileResponse(STATIC / "phone.html")

    async def _site(self, _request: web.Request, grant: Grant) -> web.Response:
        site = self.sites[grant.site].site
        name, floors = site.name or site.id, self._floors(site.id)
        response = json_response({"name": name, "device": grant.device, "role": grant.role, "floors": floors})
        response.enable_compression()
        return response

    async def _state(self, request: web.Request, grant: Grant) -> web.Response:
        _, can_locate, surveys = self.sites[grant.site]
        position, place = self._position(grant), request.query.get("to")
        directions = await self._guides[grant.site].directions(position, place) if position and place else None
        return json_response(
            {
                "t": time.time(),
                "health": self._health(),
                "can_locate": can_locate,
                "position": position,
                "directions": directions,
                "survey": surveys.progress(grant.device) if surveys and grant.role == "survey" else None,
            }
        )

    async def _push(self, request: web.Request, grant: Grant) -> web.Response:
        return await self._take_push(request, grant.site, grant.device)

    async def _marks(self, _request: web.Request, grant: Grant) -> web.Response:
        return json_response(self._book(grant).marks(grant.device))

    async def _survey(self, request: web.Request, grant: Grant) -> web.Response:
        book, device, action = self._book(grant), grant.device, request.match_info["action"]
        given = msgspec.json.decode(await request.read(), type=Marks)
        try:
            if action == "marks":
                await asyncio.to_thread(book.set_marks, device, given)
                return json_response({})
            if action == "save" and book.progress(device):
                await asyncio.to_thread(book.set_marks, device, given)
                last = max((mark.t for mark in given.marks), default=0.0)
                await asyncio.sleep(last + _LAST_BATCH_S - time.time())
            work = {"start": book.start, "save": book.save, "discard": book.discard}[action]
            await asyncio.to_thread(work, device, given.name)
        except OSError as error:
            raise web.HTTPInsufficientStorage(text=f"The server cannot store the survey: {error.strerror}.") from None
        return json_response({})

    def _position(self, grant: Grant) -> Position | None:
        """A link holds the device's own id, and the board today's pseudonym, or just after midnight yesterday's."""
        names = [grant.device]
        if pseudonyms := self._pseudonyms.get(grant.site):
            today = pseudonyms.day(time.time())
            names += pseudonyms.between(grant.device, today, today)
        found = [position for name in names if (position := self._board.position(grant.site, name))]
        return msgspec.structs.replace(max(found, key=lambda p: p.t), device=grant.device) if found else None

    def _book(self, grant: Grant) -> SurveyRecorder:
        surveys = self.sites[grant.site].surveys
        if grant.role != "survey" or surveys is None:
            raise web.HTTPForbidden(text="This link is not for surveys.\n")
        return surveys


def _describe(floor: Floor) -> dict[str, object]:
    """Without the anchors, whose ids and places are not a visitor's business."""
    labels = []
    for name, area in floor.plan.places.items():
        pieces = shapely.get_parts(area) if name not in floor.plan.zones else [area]
        labels += [label_of(name, piece) for piece in pieces if len(pieces) <= _MAX_LABELS_OF_A_NAME]
    return describe_floor(floor) | {"anchors": [], "labels": labels, "places": list(floor.plan.places)}
