"""The one error that users are meant to read."""

from pathlib import Path

_MAX_CAUSE_LENGTH = 1000


def with_location(cause: str, path: Path | None = None, line: int | None = None) -> str:
    """`file:line: cause`, with as much of the place as is known."""
    if len(cause) > _MAX_CAUSE_LENGTH:  # It quotes a huge value.
        cause = f"{cause[: _MAX_CAUSE_LENGTH // 2]} ... {cause[-_MAX_CAUSE_LENGTH // 4 :]}"
    if path is None:
        return cause
    return f"{path}: {cause}" if line is None else f"{path}:{line}: {cause}"


class InputError(Exception):
    """Something that the user gave cannot be used. The command line prints it with no traceback."""

    def __init__(self, cause: str, path: Path | None = None, line: int | None = None) -> None:
        super().__init__(with_location(cause, path, line))
        self.cause = cause
        self.path = path
        self.line = line


class NewerVersionError(InputError):
    """It was stored by a later Aisleway. Unlike a damaged one it is never skipped, since an upgrade will read it."""


def os_cause(error: OSError) -> str:
    """What the system said, as the end of a sentence. Not every OSError has a `strerror`."""
    return (error.strerror or str(error)).lower()


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot be written: {os_cause(error)}", path)
