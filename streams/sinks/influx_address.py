"""Parses the `--influx` URL into the settings for reaching InfluxDB."""

import re
from dataclasses import dataclass, field, replace
from urllib.parse import parse_qsl, unquote, urlsplit

from aisleway.errors import InputError
from aisleway.net.credentials import check_login_in_url, read_secret

TOKEN_VARIABLE = "AISLEWAY_INFLUX_TOKEN"
PASSWORD_VARIABLE = "AISLEWAY_INFLUX_PASSWORD"
CA_VARIABLE = "AISLEWAY_INFLUX_CA"

_NUMBERS = ("version", "spool_mb")
_FORM = "write it as http://host:8086/DATABASE"


@dataclass(frozen=True)
class InfluxAddress:
    """An InfluxDB server and database, with the login and the settings for writing to it."""

    server: str
    database: str = "aisleway"
    """The database's name. On InfluxDB 2 it is the bucket's."""
    username: str | None = None
    secret: str | None = field(default=None, repr=False)
    """The user's password, or a token if there is no `username`."""
    org: str | None = None
    version: int | None = None
    """InfluxDB's major version, or None to ask the server."""
    retention_days: int = 30
    """The retention period given to a database that has to be created; 0 means for ever. The sink sets it from the
    sites."""
    spool_mb: int = 1024

    @property
    def for_totals(self) -> "InfluxAddress":
        """The address of the database for totals, which are kept for ever.

        A separate database is the only way to a second retention period that works in every version.
        """
        return replace(self, database=f"{self.database}_totals", retention_days=0)

    def __str__(self) -> str:
        """Return the server and the database without credentials, so that the text is safe to log."""
        return f"{self.server}/{self.database}"


def parse_influx_url(url: str) -> InfluxAddress:
    """Parse `http[s]://[user[:password]@]host[:port][/database][?setting=value&…]`, or raise InputError.

    If the URL has no password, the password or the token is read from the environment.
    """
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        _ = parts.port
    except ValueError:
        raise InputError(f"InfluxDB's URL has a bad host or port; {_FORM}") from None
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise InputError(f"InfluxDB's URL needs http or https, and a host; {_FORM}")
    check_login_in_url(parts, "InfluxDB's", PASSWORD_VARIABLE)
    database = unquote(parts.path).strip("/") or InfluxAddress.database
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", database):
        raise InputError(f"InfluxDB's database may have only letters, digits, - and _ in its name; {_FORM}")
    settings = dict(parse_qsl(parts.query, keep_blank_values=True))
    org = settings.pop("org", None)
    numbers = {}
    for name, value in settings.items():
        if name == "retention_days":
            raise InputError("InfluxDB's URL has no retention_days; set privacy.keep_positions_days in site.yaml")
        if name not in _NUMBERS:
            raise InputError(f"InfluxDB's URL has no setting {name!r}; there are org, {', '.join(_NUMBERS)}")
        if not value.isdecimal() or int(value) < 1 or (name == "version" and int(value) > 3):
            expected = "1, 2 or 3" if name == "version" else "a whole number above 0"
            raise InputError(f"{name} in InfluxDB's URL must be {expected}, not {value!r}")
        numbers[name] = int(value)
    username = unquote(parts.username) if parts.username else None
    variable = PASSWORD_VARIABLE if username else TOKEN_VARIABLE
    secret = unquote(parts.password) if parts.password else read_secret(variable)
    server = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
    return InfluxAddress(server, database, username, secret, org, **numbers)
