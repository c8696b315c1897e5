"""The routes of the phone page, which are all that a phone may request.

Each route takes its site and its device from the phone link's token, and from nowhere else.
"""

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

_LAST_BATCH_DELAY_S = 2.0
"""How long after a survey's last mark saving waits, since the readings taken there may still be in transit."""
_MAX_LABELS_PER_PLACE = 3
"""The most separate pieces that a named obstacle may have and still be labelled, once on each piece."""


class PhoneSite(NamedTuple):
    """A site, with what the phone page can offer in it."""

    site: Site
    can_locate: bool
    """Whether the site has the anchors or the survey that locating a device needs."""
    surveys: SurveyRecorder | None
    """The site's survey recorder. None if there is no data folder to keep surveys in."""


class PhoneRoutes:
    """Serves the phone page and its API: the device's own position, directions, uploads of readings, and surveys."""

    def __init__(
        self,
        sites: Sequence[PhoneSite],
        links: PhoneLinks,
        live_state: LiveState,
        health: Callable[[], Health],
        receive_push: Callable[[web.Request, str, str], Awaitable[web.Response]],
    ) -> None:
        """Serve `sites`. `receive_push` handles a Sensor Logger batch, given the request, the site and the device."""
        self.sites: Mapping[str, PhoneSite] = {entry.site.id: entry for entry in sites}
        self.links = links
        self._live_state, self._health, self._receive_push = live_state, health, receive_push
        self._wayfinders = {name: Wayfinder(entry.site) for name, entry in self.sites.items()}
        self._pseudonyms = {entry.site.id: Pseudonyms(entry.site) for entry in sites if entry.site.privacy.pseudonyms}
        self._floors = cache(lambda name: [_describe_for_phone(floor) for floor in self.sites[name].site.floors])

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/p/{token}/", self._with_grant(self._page)),
            web.get("/p/{token}/site", self._with_grant(self._site)),
            web.get("/p/{token}/state", self._with_grant(self._state)),
            web.post("/p/{token}/sensor-logger", self._with_grant(self._push)),
            web.get("/p/{token}/survey", self._with_grant(self._marks)),
            web.post("/p/{token}/survey/{action:start|marks|save|discard}", self._with_grant(self._change_survey)),
        ]

    def make_app(self) -> web.Application:
        """Return an application with only these routes, for the phones' own port.

        It accepts any host name, since it reveals nothing about a site without a valid phone link.
        """
        app = web.Application(middlewares=[web.normalize_path_middleware()])
        app.add_routes([*self.routes(), web.static("/static", STATIC)])
        app.on_response_prepare.append(add_protective_headers)
        return app

    def _with_grant(self, handler: Callable[[web.Request, Grant], Awaitable[web.StreamResponse]]) -> Handler:
        """Wrap a handler so that it is called with the grant of a valid token, and bad input gives a 400 response."""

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
        directions = await self._wayfinders[grant.site].directions(position, place) if position and place else None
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
        return await self._receive_push(request, grant.site, grant.device)

    async def _marks(self, _request: web.Request, grant: Grant) -> web.Response:
        return json_response(self._recorder(grant).marks(grant.device))

    async def _change_survey(self, request: web.Request, grant: Grant) -> web.Response:
        """Start, save or discard the device's survey, or replace its marks, as the URL's `action` says."""
        recorder, device, action = self._recorder(grant), grant.device, request.match_info["action"]
        given = msgspec.json.decode(await request.read(), type=Marks)
        try:
            if action == "marks":
                await asyncio.to_thread(recorder.set_marks, device, given)
                return json_response({})
            if action == "save" and recorder.progress(device):
                await asyncio.to_thread(recorder.set_marks, device, given)
                last = max((mark.t for mark in given.marks), default=0.0)
                await asyncio.sleep(last + _LAST_BATCH_DELAY_S - time.time())
            work = {"start": recorder.start, "save": recorder.save, "discard": recorder.discard}[action]
            await asyncio.to_thread(work, device, given.name)
        except OSError as error:
            raise web.HTTPInsufficientStorage(text=f"The server cannot store the survey: {error.strerror}.") from None
        return json_response({})

    def _position(self, grant: Grant) -> Position | None:
        """Return the latest position of the grant's device under its own id, or None if it is not present.

        A grant holds the device's own id. With pseudonyms, the live state holds today's pseudonym instead, or
        yesterday's just after midnight.
        """
        names = [grant.device]
        if pseudonyms := self._pseudonyms.get(grant.site):
            today = pseudonyms.day(time.time())
            names += pseudonyms.between(grant.device, today, today)
        found = [position for name in names if (position := self._live_state.position(grant.site, name))]
        return msgspec.structs.replace(max(found, key=lambda p: p.t), device=grant.device) if found else None

    def _recorder(self, grant: Grant) -> SurveyRecorder:
        """Return the site's survey recorder. Raises a 403 response unless the grant allows surveys."""
        surveys = self.sites[grant.site].surveys
        if grant.role != "survey" or surveys is None:
            raise web.HTTPForbidden(text="This link is not for surveys.\n")
        return surveys


def _describe_for_phone(floor: Floor) -> dict[str, object]:
    """Return a floor as JSON for the phone page. Anchors are left out, since visitors must not learn of them."""
    labels = []
    for name, area in floor.plan.places.items():
        pieces = shapely.get_parts(area) if name not in floor.plan.zones else [area]
        labels += [label_of(name, piece) for piece in pieces if len(pieces) <= _MAX_LABELS_PER_PLACE]
    return describe_floor(floor) | {"anchors": [], "labels": labels, "places": list(floor.plan.places)}
