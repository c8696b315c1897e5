"""The exception for unusable input, whose message is written for the user, and functions that word such messages."""

from pathlib import Path

_MAX_CAUSE_LENGTH = 1000


def with_location(cause: str, path: Path | None = None, line: int | None = None) -> str:
    """Format a message as `file:line: cause`, leaving out what is not known. A very long cause is shortened."""
    if len(cause) > _MAX_CAUSE_LENGTH:  # It quotes a huge value.
        cause = f"{cause[: _MAX_CAUSE_LENGTH // 2]} ... {cause[-_MAX_CAUSE_LENGTH // 4 :]}"
    if path is None:
        return cause
    return f"{path}: {cause}" if line is None else f"{path}:{line}: {cause}"


class InputError(Exception):
    """A file, argument, setting or server that the user gave cannot be used.

    `cause` says why, and `path` and `line` say where, if that is known. The command line prints it with no traceback.
    """

    def __init__(self, cause: str, path: Path | None = None, line: int | None = None) -> None:
        super().__init__(with_location(cause, path, line))
        self.cause = cause
        self.path = path
        self.line = line


class NewerVersionError(InputError):
    """A file or record was stored by a later version of Aisleway.

    Unlike a damaged one it is never skipped, since an upgrade will be able to read it.
    """


def os_cause(error: OSError) -> str:
    """Return an OSError's description in lower case, to end a sentence with. Not every OSError has a `strerror`."""
    return (error.strerror or str(error)).lower()


def unwritable(path: Path, error: OSError) -> InputError:
    """Return the InputError for a file that could not be written."""
    return InputError(f"cannot be written: {os_cause(error)}", path)
