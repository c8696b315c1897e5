"""The sites that the tests of this package share."""

import re
import shlex
from contextlib import chdir
from pathlib import Path

import pytest
from click.testing import CliRunner

from aisleway.cli import main
from tests.aisleway.written_files import write_site


@pytest.fixture
def folder(tmp_path):
    return write_site(tmp_path)


@pytest.fixture(scope="session")
def api_page():
    """The text of the manual's page on the Python API."""
    return (Path(__file__).parents[2] / "docs/integrate/python.md").read_text()


@pytest.fixture(scope="session")
def example_store(tmp_path_factory, api_page):
    """The folder of the simulated store and its recording, made by the command that the page gives."""
    (command,) = re.findall(r"^```sh\naisleway (.*)\n```", api_page, re.MULTILINE)
    with chdir(parent := tmp_path_factory.mktemp("example")):
        result = CliRunner().invoke(main, shlex.split(command))
    assert result.exit_code == 0, result.output
    return parent / "store"
