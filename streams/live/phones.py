"""The phones' side of `serve`: their port, and what their surveys record."""

import ipaddress
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote, urlsplit

from aisleway.errors import InputError
from aisleway.messages import Message
from aisleway.ports import authority, listen
from aisleway.site import Site
from dashboards.phone import PhoneSite
from dashboards.survey_book import SurveyBook
from gateways.formats.routing import sender_of


@dataclass(frozen=True)
class PhonePort:
    host: str
    port: int
    url: str | None = None
    """How phones reach it, where that is not by its own address."""

    def open(self) -> tuple[socket.socket, str]:
        """The listening socket, and the start of every link."""
        if self.url is not None and not _is_plain_url(self.url):
            raise InputError("--phone-url must look like https://guide.example or http://192.0.2.7:8081")
        listener = listen(self.host, self.port, "the phones", "--phone-port", host_option="--phone-host")
        address, port = listener.getsockname()[:2]
        if self.url is None and ipaddress.ip_address(address).is_unspecified:
            listener.close()
            raise InputError(f"a link cannot lead to {address}; give --phone-host one address, or add --phone-url")
        return listener, f"{(self.url or f'http://{authority(address, port)}').rstrip('/')}/"


def phone_site(site: Site, can_locate: bool, data: Path | None) -> PhoneSite:
    if data is None:
        return PhoneSite(site, can_locate, None)
    folder = data / "surveys" / quote(site.id, safe="")
    return PhoneSite(site, can_locate, SurveyBook(site, folder, partial(_concerns, site)))


def _concerns(site: Site, message: Message, device: str) -> bool:
    """What the device sends, and what the gateways do, since they may hear it. Nothing that other phones send."""
    sender = sender_of(message)
    return sender == device or sender in site.anchor_index


def _is_plain_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0 and not url.query + url.fragment
    except ValueError:
        return False
