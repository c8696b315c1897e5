"""Checking of the passwords that Aisleway's servers ask for. It imports no web framework, so a gateway can use it."""

import base64
import hmac
import logging
import math
import time
from collections.abc import Callable

from aisleway.errors import InputError
from aisleway.net.credentials import read_secret
from aisleway.net.ports import is_loopback

log = logging.getLogger(__name__)

STAFF_VARIABLE = "AISLEWAY_STAFF_PASSWORD"
METRICS_VARIABLE = "AISLEWAY_METRICS_PASSWORD"
MIN_PASSWORD_LENGTH = 12

_MAX_GUESSES, _GUESS_WINDOW_S = 10, 60.0
_MAX_CLIENTS = 10_000


def read_server_password(variable: str) -> str | None:
    """Return the password that one of Aisleway's servers asks for, if set. Raises InputError if it is too short."""
    password = read_secret(variable)
    if password and len(password) < MIN_PASSWORD_LENGTH:
        raise InputError(f"the password in {variable} needs at least {MIN_PASSWORD_LENGTH} characters")
    return password


class AccessDeniedError(Exception):
    """An HTTP request is refused. It holds the status, text and headers of the response."""

    def __init__(self, status: int, text: str, headers: dict[str, str]) -> None:
        super().__init__(text)
        self.status, self.text, self.headers = status, text, headers


class PasswordChecker:
    """Checks users' passwords, and raises AccessDeniedError for a client address that has guessed wrong too often."""

    def __init__(self, clock: Callable[[], float] = time.time, **by_user: str | None) -> None:
        self._by_user, self._clock = by_user, clock
        self._guesses: dict[str | None, int] = {}
        self._window_ends_at = 0.0

    def verify(self, client: str | None, user: str, given: str) -> bool:
        """Return whether `given` is the user's password, and count a wrong one against the client's address."""
        if not 0 < self._window_ends_at - (now := self._clock()) <= _GUESS_WINDOW_S:
            self._guesses, self._window_ends_at = {}, now + _GUESS_WINDOW_S
        guesses = self._guesses.get(client, 0)
        if guesses >= _MAX_GUESSES or len(self._guesses) >= _MAX_CLIENTS:
            wait = {"Retry-After": str(math.ceil(self._window_ends_at - now))}
            raise AccessDeniedError(429, "Too many wrong passwords. Try again in a minute.\n", wait)
        if (password := self._by_user.get(user)) and hmac.compare_digest(given.encode(), password.encode()):
            return True
        self._guesses[client] = guesses + 1
        if guesses + 1 == _MAX_GUESSES:
            log.warning("%d wrong passwords came from %s within a minute", _MAX_GUESSES, client)
        return False

    def basic_user(self, client: str | None, authorization: str) -> str | None:
        """Return the user of an Authorization header that holds a correct Basic login, and otherwise None."""
        scheme, _, encoded = authorization.partition(" ")
        try:
            user, _, given = base64.b64decode(encoded).decode().partition(":")
        except ValueError:
            return None
        return user if scheme.lower() == "basic" and self.verify(client, user, given) else None


class MetricsLogin:
    """Guards /metrics in a process that has no staff page.

    With a password, every request needs it. Without one, /metrics is open on loopback and closed on any other address.
    """

    def __init__(self, password: str | None, address: str) -> None:
        """Warn if /metrics will be closed. `address` is where the process listens."""
        self.is_open = password is None and is_loopback(address)
        self._passwords = PasswordChecker(metrics=password)
        if password is None and not self.is_open:
            log.warning("/metrics is closed: on %s it needs a password in %s", address, METRICS_VARIABLE)

    def check(self, client: str | None, authorization: str) -> None:
        """Raise AccessDeniedError unless the request may read /metrics."""
        if not (self.is_open or self._passwords.basic_user(client, authorization)):
            raise metrics_login_error()


def metrics_login_error() -> AccessDeniedError:
    """Return the 401 error that asks for the login of /metrics."""
    text = f"This needs the user metrics, with the password that the server has in {METRICS_VARIABLE}.\n"
    return AccessDeniedError(401, text, {"WWW-Authenticate": 'Basic realm="Aisleway metrics", charset="UTF-8"'})
