"""Parsing of an MQTT broker's URL, and the setting up and connecting of a paho client for that broker."""

import os
import ssl
import threading
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from aisleway.errors import InputError
from aisleway.net.credentials import check_login_in_url, read_secret

PASSWORD_VARIABLE = "AISLEWAY_MQTT_PASSWORD"
CA_VARIABLE = "AISLEWAY_MQTT_CA"
EMBEDDED_USER = "aisleway"
"""The user name of the embedded broker's only login."""

_HANG_UP_ADVICE = (
    f"it hung up. If it needs a login, name the user in the URL, as mqtt://{EMBEDDED_USER}@host, and check "
    f"{PASSWORD_VARIABLE}. If it needs TLS, write mqtts://"
)
_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_CONNECT_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class BrokerAddress:
    """Where an MQTT broker is, and how to log in to it."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        """Return the URL without credentials, which is safe to log."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_broker_url(url: str) -> BrokerAddress:
    """Parse `mqtt://[user[:password]@]host[:port]`, `mqtts://…` or just `host[:port]`. Raises InputError.

    If the URL has no password, it is read from the variable `PASSWORD_VARIABLE`.
    """
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
    except ValueError:
        raise InputError("the broker's URL has a bad host or port; write it as mqtt://host:1883") from None
    if parts.scheme not in _PORTS or not parts.hostname:
        raise InputError("the broker's URL must look like mqtt://host:1883 or mqtts://host:8883")
    check_login_in_url(parts, "the broker's", PASSWORD_VARIABLE)
    return BrokerAddress(
        host=parts.hostname,
        port=port or _PORTS[parts.scheme],
        tls=_PORTS[parts.scheme] == _PORTS["mqtts"],
        username=unquote(parts.username) if parts.username else None,
        password=unquote(parts.password) if parts.password else read_secret(PASSWORD_VARIABLE),
    )


def make_client(
    address: BrokerAddress, session: str | None = None, manual_ack: bool = False, clean: bool = False
) -> mqtt.Client:
    """Return an MQTT 3.1.1 client that is not yet connected.

    With a `session` name, the broker queues messages for the client while it is away. With `clean` too, connecting ends
    that session instead.
    """
    client = mqtt.Client(
        CallbackAPIVersion.VERSION2, session or "", clean_session=clean or session is None, manual_ack=manual_ack
    )
    client.reconnect_delay_set(1, 5)
    if address.username:
        client.username_pw_set(address.username, address.password)
    if address.tls:
        try:
            client.tls_set_context(ssl.create_default_context(cafile=os.environ.get(CA_VARIABLE)))
        except OSError as error:
            raise InputError(f"{CA_VARIABLE} does not name a usable certificate file: {error}") from None
    return client


def connect(client: mqtt.Client, address: BrokerAddress, filters: tuple[str, ...] = (), keepalive_s: int = 60) -> None:
    """Connect, subscribe to `filters` and start the client's thread, or raise an InputError that says why not.

    From then on the client reconnects and subscribes again by itself.
    """
    answered = threading.Event()
    refusals: list[str] = []

    def on_connect(client: mqtt.Client, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            refusals.append(str(reason))
        elif filters:
            client.subscribe([(topic_filter, 1) for topic_filter in filters])
            return
        answered.set()

    def on_disconnect(*details: Any) -> None:
        # The embedded broker answers a wrong login by closing the connection, with no CONNACK.
        if not answered.is_set():
            refusals.append(_HANG_UP_ADVICE)
            answered.set()
        if previous_on_disconnect:
            previous_on_disconnect(*details)

    previous_on_disconnect = client.on_disconnect
    client.on_connect, client.on_disconnect = on_connect, on_disconnect
    client.on_subscribe = lambda *_: answered.set()
    try:
        client.connect(address.host, address.port, keepalive_s)
    except ssl.SSLCertVerificationError as error:
        advice = f"it must be for {address.host}, and a private CA goes in {CA_VARIABLE}"
        raise InputError(f"the broker at {address} is not trusted: {error.verify_message}; {advice}") from None
    except OSError as error:
        raise InputError(f"cannot reach the broker at {address}: {error.strerror or error}") from None
    client.loop_start()
    if not answered.wait(_CONNECT_TIMEOUT_S) or refusals:
        client.disconnect()
        client.loop_stop()
        raise InputError(f"the broker at {address} " + (f"refused: {refusals[0]}" if refusals else "did not answer"))
