"""Standard error is for people: progress and warnings. Standard output is for results."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from aisleway.net.credentials import without_passwords

_OWN_PACKAGES = ("aisleway", "dashboards", "gateways", "localizers", "streams")


class _StandardErrorHandler(logging.Handler):
    """Looks up sys.stderr for each record, since a progress bar swaps it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + without_passwords(self.format(record)), file=sys.stderr, flush=True)


_HANDLER = _StandardErrorHandler()


def log_to_console(level: int) -> None:
    """Show Aisleway's own records from `level` up, and the warnings of libraries."""
    logging.getLogger().addHandler(_HANDLER)
    for package in _OWN_PACKAGES:
        logging.getLogger(package).setLevel(level)


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """A progress bar, on a terminal only. Call what it yields with each amount of work done."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)
