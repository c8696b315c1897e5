"""The HTTP API through which staff get a device's phone link. It must be served on the staff's port only."""

import io
import ipaddress
from urllib.parse import urlsplit

import segno
from aiohttp import web

from aisleway.ids import PSEUDONYM_PREFIX, normalize_id
from dashboards.phone_links import Grant
from dashboards.phone_routes import PhoneRoutes
from dashboards.web import json_response


class PhoneLinkRoutes:
    """Serves a device's phone link, as JSON with any warnings and as a QR code."""

    def __init__(self, phone_routes: PhoneRoutes, phone_url: str | None) -> None:
        """Make links that begin with `phone_url`, the address of the phones' port, or else lead to the staff's port."""
        self._phone_routes, self._phone_url = phone_routes, phone_url

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/link", self._link), web.get("/api/link.svg", self._qr_code)]

    async def _link(self, request: web.Request) -> web.Response:
        url, warnings = self._url(request), []
        if self._phone_url is None:
            warnings.append("This link leads to the staff's port. For visitors, start serve with --phone-port.")
        elif _is_loopback(url):
            warnings.append("This link works on this machine only. For phones, start serve with --phone-host.")
        if not self._phone_routes.links.are_persistent:
            warnings.append("It ends when serve stops. To keep links, start serve with --data.")
        if (
            request.query.get("role") == "survey"
            and self._phone_routes.sites[request.query["site"]].site.privacy.pseudonyms
        ):
            warnings.append("A survey stores all that the gateways hear, with no pseudonyms. Walk it outside hours.")
        return json_response({"url": url, "push_url": f"{url}sensor-logger", "warnings": warnings})

    async def _qr_code(self, request: web.Request) -> web.Response:
        image = io.BytesIO()
        segno.make_qr(self._url(request)).save(image, kind="svg", omitsize=True, light="#fff")
        return web.Response(body=image.getvalue(), content_type="image/svg+xml")

    def _url(self, request: web.Request) -> str:
        """Return the phone link for the request's site, device and role. Raises an HTTP error if none is allowed."""
        if (entry := self._phone_routes.sites.get(request.query.get("site", ""))) is None:
            raise web.HTTPNotFound(text="No such site is served.")
        try:
            device = normalize_id(request.query.get("device", ""))
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"That is no device: {error}.") from None
        if device in entry.site.anchor_index:
            raise web.HTTPBadRequest(text=f"{device} is an anchor, not a device.")
        if entry.site.privacy.pseudonyms and device.startswith(PSEUDONYM_PREFIX):
            raise web.HTTPBadRequest(text="That is a pseudonym. Type the device's own id, or a new name for the phone.")
        if not entry.site.admits(device):
            raise web.HTTPBadRequest(text=f"{device} is not among the site's devices. Add it to site.yaml first.")
        is_survey = request.query.get("role") == "survey"
        if is_survey and entry.surveys is None:
            raise web.HTTPBadRequest(text="Surveys need a folder to be kept in. Start serve with --data.")
        token = self._phone_routes.links.token(Grant(entry.site.id, device, "survey" if is_survey else "guide"))
        return f"{self._phone_url or f'{request.scheme}://{request.host}/'}p/{token}/"


def _is_loopback(url: str) -> bool:
    try:
        return ipaddress.ip_address(urlsplit(url).hostname or "").is_loopback
    except ValueError:
        return False
