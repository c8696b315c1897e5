"""The `aisleway` command. Each package registers its own commands, in the entry-point group `aisleway.commands`."""

import logging
import os
import sys
from importlib.metadata import entry_points
from typing import Any

import click

from aisleway.console import log_to_console
from aisleway.errors import InputError
from aisleway.net.credentials import without_passwords

log = logging.getLogger(__name__)

_GROUP = "aisleway.commands"


class _Dispatcher(click.Group):
    """The command group, which imports only the subcommand that is run and prints an InputError without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(entry_points(group=_GROUP).names)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for entry in entry_points(group=_GROUP, name=cmd_name):
            command: click.Command = entry.load()
            return command
        return None

    def invoke(self, ctx: click.Context) -> Any:
        log_to_console(logging.INFO)
        if any(without_passwords(word) != word for word in ctx.args):
            log.warning("every user of this machine can see a password in a URL; put it in a variable or a file")
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(without_passwords(str(error))) from None
        except click.ClickException as error:
            error.message = without_passwords(error.message)
            raise
        except BrokenPipeError:
            # The reader closed the pipe, as `head` does. Python's flush at exit would fail on it again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise click.exceptions.Exit(0) from None


@click.group(cls=_Dispatcher, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="aisleway")
def main() -> None:
    """Indoor positioning for stores: RSSI in over MQTT, live positions out."""
