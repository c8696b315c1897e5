"""Who may use the staff's port. A route is closed unless it is listed here.

A browser signs in once and gets a cookie, since not all browsers send a Basic login with a WebSocket. A script sends a
Basic login each time.
"""

import base64
import hmac
import logging
import math
import time
from collections.abc import Callable

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from aisleway.credentials import read_secret
from aisleway.errors import InputError
from dashboards.origins import require_own_page
from dashboards.web import STATIC, json_response

log = logging.getLogger(__name__)

STAFF_VARIABLE = "AISLEWAY_STAFF_PASSWORD"
METRICS_VARIABLE = "AISLEWAY_METRICS_PASSWORD"
MIN_PASSWORD_LENGTH = 12
SESSION_S = 7 * 86_400

_OPEN_ROUTES = ("/healthz", "/static", "/api/login", "/p/{token}/")
"""How they begin. A phone's link is a credential of its own."""
_MAX_GUESSES, _GUESSES_S = 10, 60.0
_MAX_GUESSERS = 10_000


def own_password(variable: str) -> str | None:
    """One that Aisleway itself asks for."""
    password = read_secret(variable)
    if password and len(password) < MIN_PASSWORD_LENGTH:
        raise InputError(f"the password in {variable} needs at least {MIN_PASSWORD_LENGTH} characters")
    return password


class _SignIn(msgspec.Struct):
    password: str


class Passwords:
    """Checks them, and slows down an address that guesses."""

    def __init__(self, clock: Callable[[], float] = time.time, **by_user: str | None) -> None:
        self._by_user, self._clock = by_user, clock
        self._guesses: dict[str | None, int] = {}
        self._forget_at = 0.0

    def is_right(self, request: web.Request, user: str, given: str) -> bool:
        if not 0 < self._forget_at - (now := self._clock()) <= _GUESSES_S:
            self._guesses, self._forget_at = {}, now + _GUESSES_S
        guesses = self._guesses.get(request.remote, 0)
        if guesses >= _MAX_GUESSES or len(self._guesses) >= _MAX_GUESSERS:
            wait = {"Retry-After": str(math.ceil(self._forget_at - now))}
            raise web.HTTPTooManyRequests(text="Too many wrong passwords. Try again in a minute.\n", headers=wait)
        if (password := self._by_user.get(user)) and hmac.compare_digest(given.encode(), password.encode()):
            return True
        self._guesses[request.remote] = guesses + 1
        if guesses + 1 == _MAX_GUESSES:
            log.warning("%d wrong passwords came from %s within a minute", _MAX_GUESSES, request.remote)
        return False

    def basic_user(self, request: web.Request) -> str | None:
        """Whose Basic login the request has, if it has a right one."""
        scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
        try:
            user, _, given = base64.b64decode(encoded).decode().partition(":")
        except ValueError:
            return None
        return user if scheme.lower() == "basic" and self.is_right(request, user, given) else None


class StaffLogin:
    def __init__(
        self, password: str | None, metrics_password: str | None, key: bytes, clock: Callable[[], float] = time.time
    ) -> None:
        """With no `password`, all is open but /metrics, if that has one. A new `key` or password ends sessions."""
        self._is_needed, self._guards_metrics = password is not None, metrics_password is not None
        self._passwords = Passwords(clock, staff=password, metrics=metrics_password)
        self._key, self._clock = hmac.digest(key, (password or "").encode(), "sha256"), clock

    def guard(self, app: web.Application) -> None:
        app.middlewares.append(self._check)
        app.router.add_get("/api/login", self._tell)
        if self._is_needed:
            app.add_routes([web.post("/api/login", self._sign_in), web.delete("/api/login", self._sign_out)])

    @web.middleware
    async def _check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        resource = request.match_info.route.resource
        route = "" if resource is None else resource.canonical
        is_metrics = route == "/metrics"
        if (self._is_needed and not route.startswith(_OPEN_ROUTES)) or (is_metrics and self._guards_metrics):
            user = "staff" if self._has_session(request) else self._passwords.basic_user(request)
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
        if not self._passwords.is_right(request, "staff", given.password):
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


def metrics_refusal() -> web.HTTPUnauthorized:
    return web.HTTPUnauthorized(
        text=f"This needs the user metrics, with the password that the server has in {METRICS_VARIABLE}.\n",
        headers={"WWW-Authenticate": 'Basic realm="Aisleway metrics", charset="UTF-8"'},
    )


def _cookie_name(request: web.Request) -> str:
    """Browsers share a host's cookies among its ports."""
    return f"aisleway-{request.url.port}"
