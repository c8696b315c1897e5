"""Logging and progress bars for the commands. Both go to standard error, which leaves standard output for results."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from aisleway.net.credentials import without_passwords

_OWN_PACKAGES = ("aisleway", "dashboards", "gateways", "localizers", "streams")


class _StandardErrorHandler(logging.Handler):
    """A log handler that prints to standard error, with any password in a URL masked.

    It looks up `sys.stderr` for each record, since a progress bar replaces that to keep lines above itself.
    """

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + without_passwords(self.format(record)), file=sys.stderr, flush=True)


_HANDLER = _StandardErrorHandler()


def log_to_console(level: int) -> None:
    """Print Aisleway's own log records from `level` up, and the warnings of libraries, to standard error."""
    logging.getLogger().addHandler(_HANDLER)
    for package in _OWN_PACKAGES:
        logging.getLogger(package).setLevel(level)


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, on a terminal only. Yields a function to call with each amount of work done."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)
