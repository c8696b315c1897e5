"""A click option type for finite numbers."""

import math
from typing import Any

import click


class FiniteFloatRange(click.FloatRange):
    """A finite number within a range. click's own FloatRange lets nan and inf through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number
