"""Authentication on the staff's port. Once a password is set, every route needs it unless it is listed here as open.

A browser signs in once and gets a session cookie, since not all browsers send a Basic login with a WebSocket. A script
sends a Basic login with each request.
"""

import hmac
import time
from collections.abc import Callable

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from aisleway.net.passwords import AccessDeniedError, PasswordChecker, metrics_login_error
from dashboards.origins import require_own_page
from dashboards.web import STATIC, json_response

SESSION_S = 7 * 86_400
"""How long a browser's session lasts after signing in."""

_OPEN_ROUTE_PREFIXES = ("/healthz", "/static", "/api/login", "/p/{token}/")
"""The prefixes of the routes that need no login. A phone link is a credential in itself."""


class _SignIn(msgspec.Struct):
    """The JSON body of a request to sign in."""

    password: str


@web.middleware
async def handle_access_denied(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turn an `AccessDeniedError` from a handler into its HTTP response."""
    try:
        return await handler(request)
    except AccessDeniedError as error:
        return web.Response(status=error.status, text=error.text, headers=error.headers)


class StaffLogin:
    """Requires the staff's password on an application's routes, and issues session cookies.

    The cookies are signed and not stored, so sessions survive a restart. Changing the key or the password ends them.
    """

    def __init__(
        self, password: str | None, metrics_password: str | None, key: bytes, clock: Callable[[], float] = time.time
    ) -> None:
        """Set the passwords, and the `key` that signs sessions.

        With no `password`, every route is open, except /metrics if there is a `metrics_password`.
        """
        self._needs_login, self._guards_metrics = password is not None, metrics_password is not None
        self._passwords = PasswordChecker(clock, staff=password, metrics=metrics_password)
        self._key, self._clock = hmac.digest(key, (password or "").encode(), "sha256"), clock

    def guard(self, app: web.Application) -> None:
        """Add the login check and the /api/login routes to `app`."""
        app.middlewares.extend((handle_access_denied, self._check))
        app.router.add_get("/api/login", self._login_status)
        if self._needs_login:
            app.add_routes([web.post("/api/login", self._sign_in), web.delete("/api/login", self._sign_out)])

    @web.middleware
    async def _check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse a request that lacks a login which its route needs. The metrics password opens only /metrics."""
        resource = request.match_info.route.resource
        route = "" if resource is None else resource.canonical
        is_metrics = route == "/metrics"
        if (self._needs_login and not route.startswith(_OPEN_ROUTE_PREFIXES)) or (is_metrics and self._guards_metrics):
            basic = request.headers.get("Authorization", "")
            user = "staff" if self._has_session(request) else self._passwords.basic_user(request.remote, basic)
            if user != "staff" and not (is_metrics and user):
                if route == "/":  # The page holds no site data, and asks for the password itself.
                    return web.Response(status=401, text=(STATIC / "index.html").read_text(), content_type="text/html")
                raise (
                    metrics_login_error()
                    if is_metrics
                    else web.HTTPUnauthorized(text="This needs the staff's login.\n")
                )
        return await handler(request)

    async def _login_status(self, _request: web.Request) -> web.Response:
        return json_response({"is_needed": self._needs_login})

    async def _sign_in(self, request: web.Request) -> web.Response:
        require_own_page(request)
        try:
            given = msgspec.json.decode(await request.read(), type=_SignIn)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise web.HTTPBadRequest(text='Send {"password": "…"}.\n') from None
        if not self._passwords.verify(request.remote, "staff", given.password):
            raise web.HTTPUnauthorized(text="That is not the password.\n")
        response, session = json_response({}), self._session_token(str(int(self._clock()) + SESSION_S))
        is_secure = request.secure or request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(
            _cookie_name(request), session, max_age=SESSION_S, httponly=True, samesite="Strict", secure=is_secure
        )
        return response

    async def _sign_out(self, request: web.Request) -> web.Response:
        response = json_response({})
        response.del_cookie(_cookie_name(request))
        return response

    def _session_token(self, expiry: str) -> str:
        """Return the cookie's value for a session that ends at `expiry`, in Unix seconds: that time and its HMAC."""
        return f"{expiry}.{hmac.digest(self._key, expiry.encode(), 'sha256').hex()}"

    def _has_session(self, request: web.Request) -> bool:
        given = request.cookies.get(_cookie_name(request), "")
        expiry = given.partition(".")[0]
        is_authentic = self._needs_login and given.isascii() and hmac.compare_digest(given, self._session_token(expiry))
        return is_authentic and self._clock() < int(expiry)


def _cookie_name(request: web.Request) -> str:
    """Return the session cookie's name. It includes the port, since browsers share a host's cookies among its ports."""
    return f"aisleway-{request.url.port}"
