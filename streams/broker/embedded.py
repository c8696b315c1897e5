"""Starts and supervises the embedded broker: iotcore's rumqttd, in a child process that cannot outlive this one."""

import json
import logging
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import msgspec

from aisleway.errors import InputError
from aisleway.net.broker import EMBEDDED_USER, BrokerAddress
from aisleway.net.certificates import Certificate
from aisleway.net.ports import authority, listen, reachable_at
from aisleway.payloads import MAX_PAYLOAD_BYTES
from streams.broker.proxy import ProxySettings

log = logging.getLogger(__name__)

_MAX_PACKET_BYTES = 2 * MAX_PAYLOAD_BYTES
"""The largest packet that the broker accepts.

It is above the pipeline's limit on a payload, because the pipeline logs a reason where the broker only disconnects.
"""
_START_TIMEOUT_S = 60.0
_LOOPBACK = "127.0.0.1"

# Only MQTT 3.1.1 is offered: in rumqttd an MQTT 5 message with properties disconnects its 3.1.1 subscribers.
# rumqttd keeps a log for each topic filter, read or not, of up to max_segment_count segments of max_segment_size bytes.
_SETTINGS = """
id = 0

[router]
max_connections = 10000
max_outgoing_packet_count = 200
max_segment_size = 4194304
max_segment_count = 8

[v4.1]
name = "aisleway"
listen = "{listen}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {max_packet_bytes}
max_inflight_count = 100
dynamic_filters = true
"""


class EmbeddedBroker:
    """An MQTT broker in a child process. Creating it chooses the ports, and `start` launches the process.

    rumqttd listens on the plain port. With a certificate, that is a private port on loopback, and the TLS proxy in
    `streams.broker.proxy` has the public one.
    """

    def __init__(
        self,
        host: str,
        port: int,
        or_any_port: bool = False,
        websocket_port: int | None = None,
        password: str | None = None,
        certificate: Certificate | None = None,
    ) -> None:
        self._certificate = certificate
        with ExitStack() as stack:
            advice = "--mqtt-port, or use that broker with --mqtt"
            public = stack.enter_context(listen(host, port, "the embedded broker", advice, or_any_port))
            self._tls = public if certificate else None
            self._websockets = self.websocket_port = None
            if websocket_port is not None:
                self._websockets = listen(host, websocket_port, "MQTT over WebSockets", "--mqtt-ws-port")
                self.websocket_port = stack.enter_context(self._websockets).getsockname()[1]
            host, port = public.getsockname()[:2]
            self.public_address = BrokerAddress(reachable_at(host), port, tls=certificate is not None)
            with listen(_LOOPBACK, 0, "the embedded broker", advice) if certificate else public as plain:
                host, port = plain.getsockname()[:2]
            self._listener = authority(host, port)
            self.address = BrokerAddress(reachable_at(host), port, False, password and EMBEDDED_USER, password)
            """The plain address, with the login, by which this process connects. Senders use `public_address`."""
            self._sockets = stack.pop_all()
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Launch the broker and wait until it listens. Raises InputError if it exits or takes too long."""
        # Only this user can enter the folder, and it is gone as soon as the broker has read its password.
        with tempfile.TemporaryDirectory(prefix="aisleway-") as folder:
            settings = Path(folder, "rumqttd.toml")
            settings.touch(mode=0o600)
            settings.write_text(self._settings(), encoding="utf-8")
            proxy_fds = [listener.fileno() for listener in (self._tls, self._websockets) if listener]
            # A new session shields the child from the terminal's Ctrl-C. -P keeps it from importing the user's files.
            command = [sys.executable, "-P", str(Path(__file__).with_name("process.py")), str(settings)]
            command += [msgspec.json.encode(self._proxy_settings()).decode()] if proxy_fds else []
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, pass_fds=proxy_fds)
            deadline = time.monotonic() + _START_TIMEOUT_S
            while not self._is_listening():
                if self._process.poll() is not None or time.monotonic() > deadline:
                    self._end_process()
                    raise InputError(f"the embedded broker could not start on {self._listener}")
                time.sleep(0.02)

    def keep_running(self) -> None:
        """Restart the broker if its process has ended. The owner calls this regularly."""
        if self._process and (status := self._process.poll()) is not None:
            log.warning("the embedded broker ended with status %d; starting it again", status)
            self._end_process()
            if self._certificate:
                self._certificate.server_context()  # Raises for an unusable certificate, which no restart would fix.
            self.start()

    def stop(self) -> None:
        self._end_process()
        self._sockets.close()

    def _end_process(self) -> None:
        """Kill the broker's process. It stores nothing, so it needs no clean shutdown."""
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _settings(self) -> str:
        settings = _SETTINGS.format(listen=self._listener, max_packet_bytes=_MAX_PACKET_BYTES)
        if password := self.address.password:
            settings += f"auth = {{ {EMBEDDED_USER} = {json.dumps(password, ensure_ascii=False)} }}\n"
        return settings

    def _proxy_settings(self) -> ProxySettings:
        certificate = self._certificate
        return ProxySettings(
            (self.address.host, self.address.port),
            self.address.password is not None,
            (str(certificate.chain), str(certificate.key)) if certificate else None,
            self._tls.fileno() if self._tls else None,
            self._websockets.fileno() if self._websockets else None,
        )

    def _is_listening(self) -> bool:
        try:
            socket.create_connection((self.address.host, self.address.port), timeout=1).close()
        except OSError:
            return False
        return True
