"""The separate HTTP port on which `serve` offers the phone page."""

import ipaddress
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from aisleway.errors import InputError
from aisleway.net.ports import authority, listen


@dataclass(frozen=True)
class PhonePort:
    """The address of a port that serves only the phone page, apart from the staff's port."""

    host: str
    port: int
    url: str | None = None
    """The URL by which phones reach the port, if that is not its own address, as behind a reverse proxy."""

    def open(self) -> tuple[socket.socket, str]:
        """Start listening, and return the socket and the base URL of every phone link."""
        if self.url is not None and not _is_plain_url(self.url):
            raise InputError("--phone-url must look like https://guide.example or http://192.0.2.7:8081")
        listener = listen(self.host, self.port, "the phones", "--phone-port", host_option="--phone-host")
        address, port = listener.getsockname()[:2]
        if self.url is None and ipaddress.ip_address(address).is_unspecified:
            listener.close()
            raise InputError(f"a link cannot lead to {address}; give --phone-host one address, or add --phone-url")
        return listener, f"{(self.url or f'http://{authority(address, port)}').rstrip('/')}/"


def _is_plain_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0 and not url.query + url.fragment
    except ValueError:
        return False
