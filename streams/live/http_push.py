"""Receives the Sensor Logger app's HTTP push. Each batch becomes a message on the topic that MQTT would have used."""

from collections.abc import Callable, Sequence

from aiohttp import web

from aisleway.payloads import MAX_PAYLOAD_BYTES, PayloadError, decode_leniently
from gateways.formats.sensor_logger import KIND, sensor_logger_topic
from gateways.formats.sensor_logger_records import BATCH


class HttpPushReceiver:
    """The HTTP handlers that pass Sensor Logger batches to `inject`, as a topic and a payload."""

    def __init__(self, sites: Sequence[str], inject: Callable[[str, bytes], bool]) -> None:
        self._sites, self._inject = sites, inject

    def open_routes(self) -> list[web.RouteDef]:
        """Return the routes that name the site and device in the path.

        Like the broker, they let a caller send as any device, so they must not be served on the phones' port.
        """
        return [web.post(f"/{KIND}{tail}", self._receive_by_path) for tail in ("", "/{site}", "/{site}/{device}")]

    async def receive(self, request: web.Request, site: str, device: str) -> web.Response:
        """Accept one posted batch. Answer 400 if it is not a batch, and 503 if the inbox cannot accept it."""
        body = await request.clone(client_max_size=MAX_PAYLOAD_BYTES).read()
        try:
            is_batch = bool(decode_leniently(BATCH, body).device_id or device)
        except PayloadError:
            is_batch = False
        if not is_batch:
            raise web.HTTPBadRequest(
                text="This is not a Sensor Logger batch: JSON with a `deviceId` and a `payload`.\n"
            )
        if not self._inject(sensor_logger_topic(site, device), body):
            raise web.HTTPServiceUnavailable(text="Aisleway cannot take readings just now.\n")
        return web.Response(text="Received.\n")

    async def _receive_by_path(self, request: web.Request) -> web.Response:
        site = request.match_info.get("site", self._sites[0] if len(self._sites) == 1 else "").lower()
        if site not in self._sites:
            raise web.HTTPNotFound(text=f"Post to /{KIND}/SITE. The sites are {', '.join(self._sites)}.\n")
        return await self.receive(request, site, request.match_info.get("device", ""))
