"""Who may use the staff's port. A route is closed unless it is listed here.

A browser signs in once and gets a cookie, since not all browsers send a Basic login with a WebSocket. A script sends a
Basic login each time.
"""

import hmac
import time
from collections.abc import Callable

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from aisleway.net.passwords import AccessDeniedError, PasswordChecker, metrics_refusal
from dashboards.origins import require_own_page
from dashboards.web import STATIC, json_response

SESSION_S = 7 * 86_400

_OPEN_ROUTES = ("/healthz", "/static", "/api/login", "/p/{token}/")
"""How they begin. A phone's link is a credential of its own."""


class _SignIn(msgspec.Struct):
    password: str


@web.middleware
async def handle_access_denied(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except AccessDeniedError as refusal:
        return web.Response(status=refusal.status, text=refusal.text, headers=refusal.headers)


class StaffLogin:
    def __init__(
        self, password: str | None, metrics_password: str | None, key: bytes, clock: Callable[[], float] = time.time
    ) -> None:
        """With no `password`, all is open but /metrics, if that has one. A new `key` or password ends sessions."""
        self._is_needed, self._guards_metrics = password is not None, metrics_password is not None
        self._passwords = PasswordChecker(clock, staff=password, metrics=metrics_password)
        self._key, self._clock = hmac.digest(key, (password or "").encode(), "sha256"), clock

    def guard(self, app: web.Application) -> None:
        app.middlewares.extend((handle_access_denied, self._check))
        app.router.add_get("/api/login", self._tell)
        if self._is_needed:
            app.add_routes([web.post("/api/login", self._sign_in), web.delete("/api/login", self._sign_out)])

    @web.middleware
    async def _check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        resource = request.match_info.route.resource
        route = "" if resource is None else resource.canonical
        is_metrics = route == "/metrics"
        if (self._is_needed and not route.startswith(_OPEN_ROUTES)) or (is_metrics and self._guards_metrics):
            basic = request.headers.get("Authorization", "")
            user = "staff" if self._has_session(request) else self._passwords.basic_user(request.remote, basic)
            if user != "staff" and not (is_metrics and user):
                if route == "/":  # The page holds nothing of the store, and asks for the password itself.
                    return web.Response(status=401, text=(STATIC / "index.html").read_text(), content_type="text/html")
                raise metrics_refusal() if is_metrics else web.HTTPUnauthorized(text="This needs the staff's login.\n")
        return await handler(request)

    async def _tell(self, _request: web.Request) -> web.Response:
        return json_response({"is_needed": self._is_needed})

    async def _sign_in(self, request: web.Request) -> web.Response:
        require_own_page(request)
        try:
            given = msgspec.json.decode(await request.read(), type=_SignIn)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise web.HTTPBadRequest(text='Send {"password": "…"}.\n') from None
        if not self._passwords.verify(request.remote, "staff", given.password):
            raise web.HTTPUnauthorized(text="That is not the password.\n")
        response, session = json_response({}), self._session(str(int(self._clock()) + SESSION_S))
        is_secure = request.secure or request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(
            _cookie_name(request), session, max_age=SESSION_S, httponly=True, samesite="Strict", secure=is_secure
        )
        return response

    async def _sign_out(self, request: web.Request) -> web.Response:
        response = json_response({})
        response.del_cookie(_cookie_name(request))
        return response

    def _session(self, end: str) -> str:
        return f"{end}.{hmac.digest(self._key, end.encode(), 'sha256').hex()}"

    def _has_session(self, request: web.Request) -> bool:
        given = request.cookies.get(_cookie_name(request), "")
        end = given.partition(".")[0]
        is_ours = self._is_needed and given.isascii() and hmac.compare_digest(given, self._session(end))
        return is_ours and self._clock() < int(end)


def _cookie_name(request: web.Request) -> str:
    """Browsers share a host's cookies among its ports."""
    return f"aisleway-{request.url.port}"
