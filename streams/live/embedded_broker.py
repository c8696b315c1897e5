"""The embedded broker: iotcore's rumqttd, in a child process that cannot outlive this one."""

import logging
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from aisleway.broker import BrokerAddress
from aisleway.errors import InputError
from aisleway.payloads import MAX_PAYLOAD_BYTES
from aisleway.ports import authority, listen, reachable_at

log = logging.getLogger(__name__)

_MAX_PACKET_BYTES = 2 * MAX_PAYLOAD_BYTES
"""Above the pipeline's limit, which gives a reason where the broker would only hang up."""
_START_TIMEOUT_S = 60.0

# Only MQTT 3.1.1 is offered: in rumqttd an MQTT 5 message with properties disconnects its 3.1.1 subscribers.
# It keeps a log for each topic filter, whether or not that has been read, of at most so many segments of this size.
_SETTINGS = """
id = 0

[router]
max_connections = 10000
max_outgoing_packet_count = 200
max_segment_size = 4194304
max_segment_count = 8
"""
_LISTENER = """
[{kind}.1]
name = "aisleway-{kind}"
listen = "{listen}"
next_connection_delay_ms = 1

[{kind}.1.connections]
connection_timeout_ms = 60000
max_payload_size = {max_packet_bytes}
max_inflight_count = 100
dynamic_filters = true
"""


class EmbeddedBroker:
    def __init__(self, host: str, port: int, or_any_port: bool = False, websocket_port: int | None = None) -> None:
        with listen(host, port, "the embedded broker", "--mqtt-port, or use that broker with --mqtt", or_any_port) as s:
            self._host, port = s.getsockname()[:2]
            self._ports = {"v4": port}
            if websocket_port is not None:
                with listen(host, websocket_port, "MQTT over WebSockets", "--mqtt-ws-port") as other:
                    self._ports["ws"] = other.getsockname()[1]
        self.websocket_port = self._ports.get("ws")
        self.address = BrokerAddress(reachable_at(self._host), port)
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with tempfile.TemporaryDirectory(prefix="aisleway-") as folder:
            settings = Path(folder, "rumqttd.toml")
            listener = authority(self._host, self.address.port)
            listeners = (
                _LISTENER.format(kind=kind, listen=authority(self._host, port), max_packet_bytes=_MAX_PACKET_BYTES)
                for kind, port in self._ports.items()
            )
            settings.write_text(_SETTINGS + "".join(listeners))
            # In a session of its own, it is spared the terminal's Ctrl-C. -P keeps it from importing the user's files.
            command = [sys.executable, "-P", str(Path(__file__).with_name("broker_process.py")), str(settings)]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            deadline = time.monotonic() + _START_TIMEOUT_S
            while not self._is_listening():
                if self._process.poll() is not None or time.monotonic() > deadline:
                    self.stop()
                    raise InputError(f"the embedded broker could not start on {listener}")
                time.sleep(0.02)

    def keep_running(self) -> None:
        if self._process and (status := self._process.poll()) is not None:
            log.warning("the embedded broker ended with status %d; starting it again", status)
            self.stop()
            self.start()

    def stop(self) -> None:
        """It stores nothing, so there is nothing to be gentle about."""
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _is_listening(self) -> bool:
        try:
            for port in self._ports.values():
                socket.create_connection((self.address.host, port), timeout=1).close()
        except OSError:
            return False
        return True
