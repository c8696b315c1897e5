"""Protection against requests from other web origins.

A web page that a member of staff has open in another tab must not be able to read where people are.
"""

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
    """Return a middleware that refuses requests from other origins, except those for `public_paths`.

    Browsers let any page open a WebSocket to any server, so the server must check `Origin` itself. DNS rebinding would
    pass that check, so `Host` must also be an IP address, this machine's own name, or one of `names`.
    """
    machine = socket.gethostname().lower()
    known = {"localhost", machine, f"{machine.partition('.')[0]}.local", *(name.lower() for name in names)}
    public = set(public_paths)

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in public:
            host = request.host.lower()
            if not _is_known_host(host, known):
                raise web.HTTPForbidden(text="This name is not known here. Use the address, or add --http-name.\n")
            # Behind a proxy that terminates TLS, the requests of an https page arrive as plain http.
            own = (f"https://{host}", f"{request.scheme}://{host}")
            if request.headers.get("Origin", own[0]).lower() not in own:
                raise web.HTTPForbidden(text="Pages from other origins may not use this.\n")
        return await handler(request)

    return check


def require_own_page(request: web.Request) -> None:
    """Refuse a request that a form or a link could have sent, as protection against cross-site request forgery.

    Handlers that change something call it, in addition to the checks of `own_origin_only`.
    """
    if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
        raise web.HTTPForbidden(text="Pages from other origins may not change this.\n")
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send it as application/json.\n")


async def add_protective_headers(request: web.Request, response: web.StreamResponse) -> None:
    """Add the security and cache headers to a response. This is an `on_response_prepare` hook."""
    response.headers.update(_HEADERS)
    # No position may be left in the browser's cache on a shared computer.
    response.headers["Cache-Control"] = "no-cache" if request.path.startswith("/static/") else "no-store"


def _is_known_host(host: str, known: set[str]) -> bool:
    """Return whether a `Host` header is an IP address or one of the `known` names."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        if name not in known:
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
