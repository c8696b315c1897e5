"""Loading of the certificate with which a server offers TLS."""

import ssl
from pathlib import Path
from typing import NamedTuple, NoReturn

from aisleway.errors import InputError
from aisleway.files.text import unreadable


class Certificate(NamedTuple):
    """The paths of a TLS certificate chain and of its private key, both in PEM."""

    chain: Path
    key: Path

    def server_context(self) -> ssl.SSLContext:
        """Read the files, and return a server's context for TLS 1.2 and later. Raises InputError."""
        for path in self:
            try:
                path.open("rb").close()
            except OSError as error:
                raise unreadable(path, error) from None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.chain, self.key, self._refuse_passphrase)
        except ssl.SSLError as error:
            if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED", "KEY_TYPE_MISMATCH"):
                raise InputError(f"is not the key of the certificate in {self.chain}", self.key) from None
            raise InputError(f"{self.chain} and {self.key} must be a certificate and its key, both as PEM") from None
        return context

    def _refuse_passphrase(self) -> NoReturn:
        """Raise InputError for an encrypted key. OpenSSL would ask at the terminal, and a service has none."""
        raise InputError("has a passphrase; take it off with `openssl pkey`, and guard the file instead", self.key)
