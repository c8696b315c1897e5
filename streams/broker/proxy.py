"""A proxy that adds TLS and WebSockets to the embedded broker, whose plain port then checks the login.

rumqttd supports both, but does each handshake in the loop that accepts connections. So one sender that drops off the
Wi-Fi in mid-handshake would block all others for good. Nor does rumqttd check a WebSocket's origin.
"""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from aiohttp import WSMsgType, web
from msgspec import Struct

from aisleway.net.certificates import Certificate
from dashboards.origins import own_origin_only
from dashboards.web import start_server

_READ_BYTES = 256 << 10
_MAX_FRAME_BYTES = 16 << 20
"""The largest WebSocket message that is accepted. It is above the broker's own limit on a packet."""


class ProxySettings(Struct, frozen=True):
    """What the proxy listens on and forwards to. The parent passes it to the broker's process as JSON."""

    broker: tuple[str, int]
    """The host and port of rumqttd's plain listener."""
    has_login: bool
    certificate: tuple[str, str] | None
    """The paths of the certificate chain and of its key."""
    tls_socket: int | None
    """The file descriptor of the listening socket for MQTT over TLS."""
    websocket_socket: int | None
    """The file descriptor of the listening socket for MQTT over WebSockets."""


async def run_proxy(proxy: ProxySettings) -> None:
    """Accept connections and forward them to the broker. This never returns."""
    certificate = Certificate(*map(Path, proxy.certificate)) if proxy.certificate else None
    servers: list[object] = []
    if proxy.tls_socket is not None and certificate:
        listener, context = socket.socket(fileno=proxy.tls_socket), certificate.server_context()
        servers.append(await asyncio.start_server(partial(_forward_tls, proxy), sock=listener, ssl=context))
    if proxy.websocket_socket is not None:
        # Any web page open on this machine can reach loopback, so without a login its origin must be checked.
        app = web.Application(middlewares=[] if proxy.has_login else [own_origin_only(())])
        app.router.add_get("/{path:.*}", partial(_forward_websocket, proxy))
        servers.append(await start_server(app, socket.socket(fileno=proxy.websocket_socket), certificate))
    await asyncio.Event().wait()


async def _forward_tls(proxy: ProxySettings, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer):
        await _forward(proxy, partial(reader.read, _READ_BYTES), partial(_write, writer))


async def _forward_websocket(proxy: ProxySettings, request: web.Request) -> web.WebSocketResponse:
    websocket = web.WebSocketResponse(protocols=("mqtt",), compress=False, max_msg_size=_MAX_FRAME_BYTES)
    await websocket.prepare(request)

    async def read() -> bytes:
        while (frame := await websocket.receive()).type == WSMsgType.BINARY:
            if frame.data:
                return bytes(frame.data)
        return b""

    await _forward(proxy, read, websocket.send_bytes)
    return websocket


async def _forward(
    proxy: ProxySettings, read: Callable[[], Awaitable[bytes]], write: Callable[[bytes], Awaitable[None]]
) -> None:
    """Copy bytes both ways between one client and the broker, until either side closes."""
    with suppress(OSError):
        reader, writer = await asyncio.open_connection(*proxy.broker)
        directions = (_copy(read, partial(_write, writer)), _copy(partial(reader.read, _READ_BYTES), write))
        tasks = [asyncio.create_task(direction) for direction in directions]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            writer.close()


async def _copy(read: Callable[[], Awaitable[bytes]], write: Callable[[bytes], Awaitable[None]]) -> None:
    with suppress(OSError):
        while data := await read():
            await write(data)


async def _write(writer: asyncio.StreamWriter, data: bytes) -> None:
    writer.write(data)
    await writer.drain()
