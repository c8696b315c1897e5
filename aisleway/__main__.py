"""Runs the `aisleway` command as `python -m aisleway`."""

from aisleway.cli import main

main(prog_name="aisleway")
