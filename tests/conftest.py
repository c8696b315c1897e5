import os
from pathlib import Path

import pytest

pytest_plugins = ["testbed.servers", "tests.browsers", "testbed.processes"]

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds the real recordings and the independent scorer."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real recordings are not in ../shared")
    return SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything must be there, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr[2]}"
    return report
