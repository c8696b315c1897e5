"""Opening of listening sockets, with errors that tell the user what to do."""

import errno
import ipaddress
import os
import socket
from typing import Any

from aisleway.errors import InputError


def listen(
    host: str, port: int, purpose: str, option: str, or_any: bool = False, host_option: str = "--host"
) -> socket.socket:
    """Open a listening TCP socket. Port 0 means any free port, and with `or_any` so does a port that cannot be opened.

    `purpose`, `option` and `host_option` are for the InputError: what the port is for, and the flags that change it.
    """
    family, address = _resolve(host, port, host_option)
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        if error.errno == errno.EADDRNOTAVAIL:
            raise InputError(f"{host_option} {host} is not an address of this machine") from None
        if or_any and port:
            return listen(host, 0, purpose, option)
        cause = "it is in use" if error.errno == errno.EADDRINUSE else os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot open port {port} for {purpose}: {cause}; choose another with {option}") from None


def is_loopback(host: str) -> bool:
    """Return whether `listen` on this host would open a port that only this machine can reach."""
    return ipaddress.ip_address(_resolve(host, 0, "--host")[1][0]).is_loopback


def reachable_at(address: str) -> str:
    """Return the address at which this machine can reach a socket that is bound to `address`."""
    parsed = ipaddress.ip_address(address)
    if parsed.is_unspecified:
        return "127.0.0.1" if parsed.version == 4 else "::1"
    return address


def authority(address: str, port: int) -> str:
    """Return `address:port` as a URL writes it, with an IPv6 address in brackets."""
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _resolve(host: str, port: int, option: str) -> tuple[socket.AddressFamily, tuple[Any, ...]]:
    try:
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM), key=lambda a: a[0])
    except (socket.gaierror, UnicodeError):
        raise InputError(f"{option} {host} is neither an address nor a known name") from None
    return family, address
