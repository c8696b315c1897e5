"""The passwords and TLS settings of `serve`, and the rule that other machines get no access without a login."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from aisleway.errors import InputError
from aisleway.net.broker import PASSWORD_VARIABLE as BROKER_VARIABLE
from aisleway.net.certificates import Certificate
from aisleway.net.passwords import METRICS_VARIABLE, MIN_PASSWORD_LENGTH, STAFF_VARIABLE, read_server_password
from aisleway.net.ports import is_loopback


@dataclass(frozen=True)
class AccessSettings:
    """The passwords and the certificate that protect the ports of `serve`."""

    staff_password: str | None = field(default=None, repr=False)
    broker_password: str | None = field(default=None, repr=False)
    """The password of the embedded broker."""
    metrics_password: str | None = field(default=None, repr=False)
    certificate: Certificate | None = None
    plain: Collection[str] = ()
    """The ports that do not use TLS even with a certificate: any of `page`, `phones` and `mqtt`."""

    def certificate_of(self, port: str) -> Certificate | None:
        """Return the certificate for the port `page`, `phones` or `mqtt`, or None if that port has no TLS."""
        return None if port in self.plain else self.certificate

    def check(self, host: str, names: Sequence[str], has_broker: bool) -> None:
        """Raise InputError if other machines could connect without a login, or if the certificate is unusable.

        Call this before any port is opened. Giving the page DNS `names` counts as letting other machines in, for
        example through a reverse proxy. `has_broker` says whether the embedded broker runs.
        """
        is_open, missing = not is_loopback(host), []
        if (is_open or names) and not self.staff_password:
            missing.append(f"{STAFF_VARIABLE} for the staff page")
        if is_open and has_broker and not self.broker_password:
            missing.append(f"{BROKER_VARIABLE} for the embedded broker")
        if missing:
            raise InputError(
                f"{f'--host {host}' if is_open else '--http-name'} lets other machines in, which needs a login: set "
                f"{' and '.join(missing)}. A password has at least {MIN_PASSWORD_LENGTH} characters. "
                "To keep one in a file, name that in the same variable with _FILE at its end."
            )
        if self.certificate:
            self.certificate.server_context()


def read_access(
    has_broker: bool, certificate: Certificate | None = None, plain: Collection[str] = ()
) -> AccessSettings:
    """Return the access settings, with the passwords that the environment gives.

    The MQTT password is read only for the embedded broker (`has_broker`), since an external one has its own rules.
    """
    broker_password = read_server_password(BROKER_VARIABLE) if has_broker else None
    return AccessSettings(
        read_server_password(STAFF_VARIABLE),
        broker_password,
        read_server_password(METRICS_VARIABLE),
        certificate,
        plain,
    )
