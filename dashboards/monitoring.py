"""The port of a process that has no page: /healthz for anyone, and /metrics for this machine or with a password."""

import logging

from aiohttp import web
from aiohttp.typedefs import Handler

from aisleway.ports import is_loopback
from dashboards.logins import METRICS_VARIABLE, Passwords, metrics_refusal
from dashboards.origins import own_origin_only

log = logging.getLogger(__name__)


def monitoring_app(health: Handler, metrics: Handler, password: str | None, address: str) -> web.Application:
    """`address` is where it will listen."""
    passwords, is_open = Passwords(metrics=password), password is None and is_loopback(address)
    if password is None and not is_open:
        log.warning("/metrics is closed: on %s it needs a password in %s", address, METRICS_VARIABLE)

    async def guarded(request: web.Request) -> web.StreamResponse:
        if not (is_open or passwords.basic_user(request)):
            raise metrics_refusal()
        return await metrics(request)

    app = web.Application(middlewares=[own_origin_only((), ["/healthz"])] if is_open else [])
    app.add_routes([web.get("/healthz", health), web.get("/metrics", guarded)])
    return app
