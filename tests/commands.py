"""Runs the offline commands in this process, and scores their output with the independent scorer."""

import json
import subprocess
import sys

from click.testing import CliRunner

from aisleway.cli import main


def aisleway(*arguments):
    """Run a command, assert that it succeeds, and return its standard output."""
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def scored_independently(shared, site, folder, *options):
    """Run `locate` on all of a site's walks, and return the independent scorer's results."""
    (folder / "positions.jsonl").write_text(aisleway("locate", site, *site.glob("walks/*.gz"), *options))
    scorer = [sys.executable, shared / "tools/score.py", folder / "positions.jsonl", *site.glob("walks/*.csv")]
    return json.loads(subprocess.check_output(scorer))
