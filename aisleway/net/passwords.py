"""The passwords that Aisleway itself asks for. No web framework is imported here, so a gateway can use them too."""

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

_MAX_GUESSES, _GUESSES_S = 10, 60.0
_MAX_GUESSERS = 10_000


def own_password(variable: str) -> str | None:
    password = read_secret(variable)
    if password and len(password) < MIN_PASSWORD_LENGTH:
        raise InputError(f"the password in {variable} needs at least {MIN_PASSWORD_LENGTH} characters")
    return password


class AccessDeniedError(Exception):
    """The HTTP answer to a request that is not let in."""

    def __init__(self, status: int, text: str, headers: dict[str, str]) -> None:
        super().__init__(text)
        self.status, self.text, self.headers = status, text, headers


class PasswordChecker:
    """Checks them, and raises RefusalError for a client address that has guessed too often."""

    def __init__(self, clock: Callable[[], float] = time.time, **by_user: str | None) -> None:
        self._by_user, self._clock = by_user, clock
        self._guesses: dict[str | None, int] = {}
        self._forget_at = 0.0

    def verify(self, client: str | None, user: str, given: str) -> bool:
        if not 0 < self._forget_at - (now := self._clock()) <= _GUESSES_S:
            self._guesses, self._forget_at = {}, now + _GUESSES_S
        guesses = self._guesses.get(client, 0)
        if guesses >= _MAX_GUESSES or len(self._guesses) >= _MAX_GUESSERS:
            wait = {"Retry-After": str(math.ceil(self._forget_at - now))}
            raise AccessDeniedError(429, "Too many wrong passwords. Try again in a minute.\n", wait)
        if (password := self._by_user.get(user)) and hmac.compare_digest(given.encode(), password.encode()):
            return True
        self._guesses[client] = guesses + 1
        if guesses + 1 == _MAX_GUESSES:
            log.warning("%d wrong passwords came from %s within a minute", _MAX_GUESSES, client)
        return False

    def basic_user(self, client: str | None, authorization: str) -> str | None:
        """Whose Basic login that header has, if it has a right one."""
        scheme, _, encoded = authorization.partition(" ")
        try:
            user, _, given = base64.b64decode(encoded).decode().partition(":")
        except ValueError:
            return None
        return user if scheme.lower() == "basic" and self.verify(client, user, given) else None


class MetricsLogin:
    """For a process that has no page: /metrics is for this machine, or for whoever has its password."""

    def __init__(self, password: str | None, address: str) -> None:
        """`address` is where the process listens."""
        self.is_open = password is None and is_loopback(address)
        self._passwords = PasswordChecker(metrics=password)
        if password is None and not self.is_open:
            log.warning("/metrics is closed: on %s it needs a password in %s", address, METRICS_VARIABLE)

    def check(self, client: str | None, authorization: str) -> None:
        if not (self.is_open or self._passwords.basic_user(client, authorization)):
            raise metrics_refusal()


def metrics_refusal() -> AccessDeniedError:
    text = f"This needs the user metrics, with the password that the server has in {METRICS_VARIABLE}.\n"
    return AccessDeniedError(401, text, {"WWW-Authenticate": 'Basic realm="Aisleway metrics", charset="UTF-8"'})
