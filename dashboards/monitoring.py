"""The web application of a process that has no page, which serves only /healthz and /metrics."""

from aiohttp import web
from aiohttp.typedefs import Handler

from aisleway.net.passwords import MetricsLogin
from dashboards.logins import handle_access_denied
from dashboards.origins import own_origin_only


def monitoring_app(health: Handler, metrics: Handler, password: str | None, address: str) -> web.Application:
    """Return an application that serves /healthz to anyone, and /metrics to those who may read it.

    /metrics needs `password`. Without one, it is open if `address`, where the application will listen, is a loopback
    address, and is closed otherwise.
    """
    login = MetricsLogin(password, address)

    async def guarded(request: web.Request) -> web.StreamResponse:
        login.check(request.remote, request.headers.get("Authorization", ""))
        return await metrics(request)

    app = web.Application(middlewares=[own_origin_only((), ["/healthz"]) if login.is_open else handle_access_denied])
    app.add_routes([web.get("/healthz", health), web.get("/metrics", guarded)])
    return app
