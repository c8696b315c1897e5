"""Opens the HTTP ports of `serve`: one for the staff page, and optionally one for phones."""

import logging
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace

from aiohttp import web

from aisleway.net.ports import authority, is_loopback, listen, reachable_at
from dashboards.link_routes import PhoneLinkRoutes
from dashboards.logins import StaffLogin
from dashboards.phone_routes import PhoneRoutes
from dashboards.web import WebServer
from streams.live.options import ServeOptions

log = logging.getLogger(__name__)


class WebPorts:
    """The listening HTTP sockets of `serve`, and the URLs that lead to them."""

    def __init__(self, options: ServeOptions, stack: ExitStack) -> None:
        """Open the ports. They stay open until `stack` closes."""
        self._access, phones = options.access, options.phones
        self._staff = stack.enter_context(
            listen(options.host, options.http_port, "the page", "--http-port", options.or_any_ports)
        )
        address, port = self._staff.getsockname()[:2]
        self.page_url = f"http{'s' * self._has_tls('page')}://{authority(reachable_at(address), port)}/"
        self._phones, self._phone_url = None, None
        if phones:
            self._phones, self._phone_url = phones.open()
            stack.enter_context(self._phones)
            if phones.url is None and self._has_tls("phones"):
                self._phone_url = self._phone_url.replace("http:", "https:", 1)
            log.info("phone links lead to %s", self._phone_url)
            phones = replace(phones, port=self._phones.getsockname()[1])
        self.options = replace(options, http_port=port, phones=phones)
        """The given options, with the port numbers that were really opened."""
        if not is_loopback(address) and not self._access.certificate:
            log.warning("on %s, passwords and positions cross the network unencrypted; see --tls-cert", address)

    def servers(self, staff: web.Application, phones: PhoneRoutes) -> Iterable[tuple[str, WebServer]]:
        """Add the phone routes and the login to the staff's app, and yield a thread name and a server for each port."""
        staff.add_routes([*phones.routes(), *PhoneLinkRoutes(phones, self._phone_url).routes()])
        access = self._access
        StaffLogin(access.staff_password, access.metrics_password, phones.links.key_for_sessions).guard(staff)
        yield "web", WebServer(staff, self._staff, access.certificate_of("page"))
        if self._phones:
            yield "phones", WebServer(phones.make_app(), self._phones, access.certificate_of("phones"))

    def _has_tls(self, port: str) -> bool:
        return self._access.certificate_of(port) is not None
