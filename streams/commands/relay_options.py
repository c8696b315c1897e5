"""The switches for other services' outputs, which `serve` and `bridge` share."""

from collections.abc import Callable
from typing import Any

import click


def relay_options(command: Callable[..., Any]) -> Callable[..., Any]:
    omlox = click.option("--omlox", is_flag=True, help="Also publish each position as an omlox location.")
    home = click.option("--home-assistant", is_flag=True, help="Announce the site's `devices` to Home Assistant.")
    return omlox(home(command))


def relay_names(omlox: bool, home_assistant: bool) -> tuple[str, ...]:
    return ("omlox",) * omlox + ("home-assistant",) * home_assistant
