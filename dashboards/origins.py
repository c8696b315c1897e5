"""Keep other web origins out: a page that a member of staff has open elsewhere must not read where people are."""

import ipaddress
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


def own_origin_only(names: Iterable[str], public_paths: Iterable[str] = ()) -> Middleware:
    """Browsers let any page open a WebSocket anywhere, so `Origin` is checked here.

    A stranger's DNS name can be pointed at this machine to pass that check, so `Host` must be an address, this
    machine's own name, or one of `names`.
    """
    machine = socket.gethostname().lower()
    known = {"localhost", machine, f"{machine.partition('.')[0]}.local", *(name.lower() for name in names)}
    public = set(public_paths)

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in public:
            host = request.host.lower()
            if not _is_known(host, known):
                raise web.HTTPForbidden(text="This name is not known here. Use the address, or add --http-name.\n")
            # Behind a proxy that ends TLS, an https page makes plain requests.
            own = (f"https://{host}", f"{request.scheme}://{host}")
            if request.headers.get("Origin", own[0]).lower() not in own:
                raise web.HTTPForbidden(text="Pages from other origins may not use this.\n")
        return await handler(request)

    return check


def require_own_page(request: web.Request) -> None:
    """For what changes files: beyond `own_origin_only`, a request must be of a kind that no form or link can send."""
    if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
        raise web.HTTPForbidden(text="Pages from other origins may not change this.\n")
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send it as application/json.\n")


async def add_protective_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    # Where people were is not left on a shared computer's disk.
    response.headers["Cache-Control"] = "no-cache" if request.path.startswith("/static/") else "no-store"


def _is_known(host: str, known: set[str]) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        if name not in known:
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
