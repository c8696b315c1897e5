import os
from pathlib import Path

import pytest

pytest_plugins = ["testbed.servers", "tests.browsers", "testbed.processes"]

SHARED = Path(__file__).resolve().parents[2] / "shared"
SERVER_FOLDERS = {"cluster", "deploy", "system"}
SERVER_FIXTURES = {
    *("mosquitto", "mosquitto_sub", "start_broker", "influx", "influx_1", "grafana"),
    *("browser", "serve", "staff_port", "launch", "start", "virtual_radio", "listener"),
}


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds the real recordings and the independent scorer."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real recordings are not in ../shared")
    return SHARED


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks as `server` each test whose folder or fixtures start a server, a browser or an `aisleway` process."""
    for item in items:
        folder = item.path.relative_to(Path(__file__).parent).parts[0]
        if folder in SERVER_FOLDERS or SERVER_FIXTURES.intersection(item.fixturenames):
            item.add_marker("server")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything must be there, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr[2]}"
    return report
