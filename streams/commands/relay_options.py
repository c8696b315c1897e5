"""The flags that turn on the omlox and Home Assistant relays, which `serve` and `bridge` share."""

from collections.abc import Callable
from typing import Any

import click


def relay_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the `--omlox` and `--home-assistant` flags to a command."""
    omlox = click.option("--omlox", is_flag=True, help="Also publish each position as an omlox location.")
    home = click.option("--home-assistant", is_flag=True, help="Announce the site's `devices` to Home Assistant.")
    return omlox(home(command))


def relay_names(omlox: bool, home_assistant: bool) -> tuple[str, ...]:
    """Return the names of the relays whose flags are set, as `make_relays` takes them."""
    return ("omlox",) * omlox + ("home-assistant",) * home_assistant
