"""TLS and WebSockets for the embedded broker. Each connection is relayed to its plain port, which checks the login.

rumqttd has both, but does each handshake in the loop that accepts connections. So one sender that drops off the Wi-Fi
in mid-handshake would keep all others out for good. Nor does it look at a WebSocket's origin.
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
from dashboards.web import started

_PIECE_BYTES = 256 << 10
_MAX_FRAME_BYTES = 16 << 20
"""Above the broker's own limit on a packet."""


class ProxySettings(Struct, frozen=True):
    broker: tuple[str, int]
    has_login: bool
    certificate: tuple[str, str] | None
    tls_socket: int | None
    websocket_socket: int | None
    """Like `tls_socket`, a descriptor that listens already."""


async def run_proxy(proxy: ProxySettings) -> None:
    """For ever."""
    certificate = Certificate(*map(Path, proxy.certificate)) if proxy.certificate else None
    servers: list[object] = []
    if proxy.tls_socket is not None and certificate:
        listener, context = socket.socket(fileno=proxy.tls_socket), certificate.server_context()
        servers.append(await asyncio.start_server(partial(_relay_stream, proxy), sock=listener, ssl=context))
    if proxy.websocket_socket is not None:
        # A page in a browser on this machine reaches loopback too. With a login, it would need the password.
        app = web.Application(middlewares=[] if proxy.has_login else [own_origin_only(())])
        app.router.add_get("/{path:.*}", partial(_relay_websocket, proxy))
        servers.append(await started(app, socket.socket(fileno=proxy.websocket_socket), certificate))
    await asyncio.Event().wait()


async def _relay_stream(front: ProxySettings, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer):
        await _relay(front, partial(reader.read, _PIECE_BYTES), partial(_write, writer))


async def _relay_websocket(front: ProxySettings, request: web.Request) -> web.WebSocketResponse:
    sender = web.WebSocketResponse(protocols=("mqtt",), compress=False, max_msg_size=_MAX_FRAME_BYTES)
    await sender.prepare(request)

    async def read() -> bytes:
        while (frame := await sender.receive()).type == WSMsgType.BINARY:
            if frame.data:
                return bytes(frame.data)
        return b""

    await _relay(front, read, sender.send_bytes)
    return sender


async def _relay(
    front: ProxySettings, read: Callable[[], Awaitable[bytes]], write: Callable[[bytes], Awaitable[None]]
) -> None:
    """Until either side ends."""
    with suppress(OSError):
        reader, writer = await asyncio.open_connection(*front.broker)
        ways = (_copy(read, partial(_write, writer)), _copy(partial(reader.read, _PIECE_BYTES), write))
        tasks = [asyncio.create_task(way) for way in ways]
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
