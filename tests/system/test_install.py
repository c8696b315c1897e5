"""What the wheel contains, and when `make test` installs missing programs."""

import configparser
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def test_the_wheel_holds_the_page_and_every_command(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        entry_points = configparser.ConfigParser()
        entry_points.read_string(wheel.read(next(n for n in names if n.endswith("/entry_points.txt"))).decode())
    static = {path.relative_to(ROOT).as_posix() for path in (ROOT / "dashboards/static").rglob("*") if path.is_file()}
    assert "dashboards/static/index.html" in static
    assert static <= names
    commands = entry_points["aisleway.commands"]
    assert {"serve", "demo"} <= set(commands)
    for target in (entry_points["console_scripts"]["aisleway"], *commands.values()):
        assert target.partition(":")[0].replace(".", "/") + ".py" in names


@pytest.mark.parametrize(("user", "sudo_works"), [(0, False), (1000, True), (1000, False)])
def test_make_test_installs_a_missing_browser_only_where_it_may(tmp_path, user, sudo_works):
    """The script runs on a PATH that has no browser, and on which `id`, `sudo` and `apt-get` are stubs."""
    calls = tmp_path / "calls"
    calls.touch()
    scripts = {
        "id": f"echo {user}",
        "sudo": 'shift; exec "$@"' if sudo_works else "exit 1",
        "apt-get": f'echo "$@" >> "{calls}"',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    for name in ("env", "true"):
        (tmp_path / name).symlink_to(shutil.which(name))
    command, environment = ["/bin/sh", ROOT / "testbed/install-servers.sh"], os.environ | {"PATH": str(tmp_path)}
    stderr = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stderr
    may = user == 0 or sudo_works
    assert ("--no-install-recommends chromium\n" in calls.read_text()) == may
    assert ("will be skipped" in stderr) != may
