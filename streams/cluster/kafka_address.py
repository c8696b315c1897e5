"""Parses Kafka's address, and reads the TLS and SASL settings that go with it from the environment."""

import os
import re
import ssl
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from aisleway.errors import InputError
from aisleway.net.credentials import read_secret

PASSWORD_VARIABLE = "AISLEWAY_KAFKA_PASSWORD"
MECHANISM_VARIABLE = "AISLEWAY_KAFKA_MECHANISM"
CA_VARIABLE = "AISLEWAY_KAFKA_CA"
CERTIFICATE_VARIABLE = "AISLEWAY_KAFKA_CERT"
KEY_VARIABLE = "AISLEWAY_KAFKA_KEY"

_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_ADDRESS = re.compile(r"(?:(?P<scheme>kafkas?)://)?(?:(?P<user>[^:@/]+)(?::(?P<password>.*))?@)?(?P<servers>[^@/]+)/?")
_SERVER = re.compile(r"(?P<host>[\w.-]+|\[[0-9a-fA-F:]+\])(?::(?P<port>\d{1,5}))?")
_DEFAULT_PORT = 9092


@dataclass(frozen=True)
class KafkaAddress:
    """The bootstrap servers of a Kafka cluster, with the TLS context and the SASL login for them."""

    servers: tuple[str, ...]
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    mechanism: str = _MECHANISMS[0]

    def __str__(self) -> str:
        """Return the address without credentials, so that it is safe to log."""
        return f"{'kafkas' if self.tls else 'kafka'}://{','.join(self.servers)}"

    def client_settings(self) -> dict[str, Any]:
        """Return the keyword arguments that connect any of aiokafka's clients to this address."""
        transport = "SSL" if self.tls else "PLAINTEXT"
        return {
            "bootstrap_servers": list(self.servers),
            "security_protocol": f"SASL_{transport}" if self.username else transport,
            "ssl_context": self.tls,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
        }


def parse_kafka_address(text: str) -> KafkaAddress:
    """Parse `[kafka://][user[:password]@]host[:port][,host[:port]…]`, or `kafkas://…` for TLS."""
    match = _ADDRESS.fullmatch(text.strip())
    found = [_SERVER.fullmatch(server.strip()) for server in match["servers"].split(",")] if match else []
    servers = [f"{s['host']}:{s['port'] or _DEFAULT_PORT}" for s in found if s and 0 < int(s["port"] or 1) < 65536]
    if not match or len(servers) < len(found):
        raise InputError("Kafka's address must look like host:9092, or kafkas://user@host:9093,other:9093")
    username = unquote(match["user"]) if match["user"] else None
    password = unquote(match["password"]) if match["password"] else read_secret(PASSWORD_VARIABLE)
    if username and not password:
        raise InputError(f"Kafka's address names the user {username}, so set the password in {PASSWORD_VARIABLE}")
    mechanism = os.environ.get(MECHANISM_VARIABLE, _MECHANISMS[0]).upper()
    if mechanism not in _MECHANISMS:
        raise InputError(f"{MECHANISM_VARIABLE} must be one of {', '.join(_MECHANISMS)}")
    return KafkaAddress(tuple(servers), _tls() if match["scheme"] == "kafkas" else None, username, password, mechanism)


def _tls() -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=os.environ.get(CA_VARIABLE))
    except OSError as error:
        raise InputError(f"{CA_VARIABLE} does not name a usable certificate file: {error}") from None
    if certificate := os.environ.get(CERTIFICATE_VARIABLE):
        try:
            context.load_cert_chain(certificate, os.environ.get(KEY_VARIABLE))
        except OSError as error:
            raise InputError(f"{CERTIFICATE_VARIABLE} and {KEY_VARIABLE} are not a usable pair: {error}") from None
    return context
