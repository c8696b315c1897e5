"""Reading of passwords and tokens from the environment, and masking of them in messages.

A secret comes from a variable, or from the file named by that variable with `_FILE` appended. No message, here or
anywhere else, may hold a secret's value.
"""

import logging
import os
import re
import stat
from pathlib import Path
from urllib.parse import SplitResult

from aisleway.errors import InputError, with_location

log = logging.getLogger(__name__)

_MAX_BYTES = 8192
_PASSWORD_IN_URL = re.compile(r"(\b[a-z][a-z0-9+]*:/{1,2}[^\s:/]*:)\S+@", re.IGNORECASE)
"""Matches a URL up to the end of its password. It accepts one slash too, as in a URL that was parsed as a path."""


def read_secret(variable: str) -> str | None:
    """Return the secret in a variable or in its file, without the file's final line break. None if unset or empty."""
    secret, name = os.environ.get(variable), os.environ.get(f"{variable}_FILE")
    if secret and name:
        raise InputError(f"both {variable} and {variable}_FILE are set; keep one")
    if name:
        secret = _read_file(f"{variable}_FILE", Path(name))
    if secret and not secret.isprintable():
        raise InputError(f"the secret in {variable}{'_FILE' * bool(name)} holds a line break or a control character")
    return secret or None


def check_login_in_url(parts: SplitResult, whose: str, variable: str) -> None:
    """Raise InputError if a URL has an `@` after its host.

    A `/`, `?` or `#` in a password ends the host early, and pieces of the password would then be shown as the address.
    """
    if "@" in parts.path + parts.query + parts.fragment:
        raise InputError(f"{whose} URL has an @ after its host; if that is from a password, put it in {variable}")


def without_passwords(text: str) -> str:
    """Replace the password of every URL in a text by `***`."""
    return _PASSWORD_IN_URL.sub(r"\1***@", text)


def _read_file(variable: str, path: Path) -> str:
    # The path is not shown, since it may be the secret itself, put in the wrong variable.
    try:
        with path.open("rb") as file:
            data, mode = file.read(_MAX_BYTES + 1), os.fstat(file.fileno()).st_mode
        secret = data.decode("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"the file named by {variable} cannot be read: {(error.strerror or '').lower()}") from None
    except UnicodeDecodeError:
        raise InputError(f"the file named by {variable} is not text in UTF-8") from None
    if not secret or len(data) > _MAX_BYTES:
        raise InputError(f"the file named by {variable} is {'too long for a secret' if secret else 'empty'}")
    if mode & stat.S_IROTH:
        log.warning(
            with_location("holds a secret, and every user of this machine may read it; run chmod o-r on it", path)
        )
    return secret
