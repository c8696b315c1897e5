"""Runs the commands of docs/install/first-store.md in a shell, in the order of the page.

Two things differ from a reader's run. Servers take free ports on loopback. And pip fetches nothing: the new environment
borrows the libraries and the compiled kernels of this one.
"""

import json
import os
import re
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

from playwright.sync_api import expect

from testbed.servers import LOOPBACK, wait_until
from tests.browsers import dot_pixels
from tests.pages import basic, request

ROOT = Path(__file__).resolve().parents[2]
BLOCKS = re.findall(
    r"^```(\w*)\n(.*?)^```", (ROOT / "docs/install/first-store.md").read_text(), re.DOTALL | re.MULTILINE
)
SCRIPTS = [text for language, text in BLOCKS if language == "sh"]
SHOWN_CHECK, SHOWN_READY = (text for language, text in BLOCKS if not language)


def on_loopback(script):
    return re.sub(r"(?m)^aisleway serve .*", r"exec \g<0> --http-port 0 --mqtt-port 0", script).replace(
        "0.0.0.0", LOOPBACK
    )


def test_the_commands_of_the_page_lead_from_a_checkout_to_dots(tmp_path, launch, join, page, mosquitto_sub):
    install, enter, *describe, check, serve, simulate, subscribe, make_passwords, serve_for_real = SCRIPTS
    environment = {
        "HOME": str(tmp_path),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join([str(ROOT), sysconfig.get_path("purelib")]),
        **dict.fromkeys(("PIP_NO_INDEX", "PIP_NO_DEPS", "PIP_IGNORE_INSTALLED", "PIP_NO_COMPILE"), "1"),
        "PIP_NO_BUILD_ISOLATION": "0",  # pip inverts this variable: 0 turns build isolation off.
    }

    def run(script):
        done = subprocess.run(["sh", "-ec", script], cwd=ROOT, env=os.environ | environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode(), done.stderr.decode()

    def start(script):
        return launch(enter + script, program=("sh", "-ec"), environment=environment)

    run(install)
    assert run(f"{enter}command -v aisleway")[0] == f"{tmp_path}/first-store/venv/bin/aisleway\n"
    run(enter + "".join(describe))
    assert run(enter + check) == (SHOWN_CHECK, "")

    server = start(on_loopback(serve)).wait_until_ready()
    port = server.broker_url.rpartition(":")[2]
    assert SHOWN_READY.replace(":1883", f":{port}").replace("http://127.0.0.1:8080/", server.page_url) in server.output
    simulator = start("exec " + simulate.replace("1883", port))
    positions = [json.loads(line) for line in run(enter + subscribe.replace("1883", port))[0].splitlines()]
    assert len(positions) == 10
    assert all(p["device"].startswith("shopper-") for p in positions)
    assert {p.get("zone") for p in positions} & {"Grocery", "Bakery"}
    page.goto(server.page_url)
    wait_until(lambda: dot_pixels(page), "dots")
    expect(page.get_by_text(re.compile(r"^shopper-\d+$")).nth(4)).to_be_attached()  # A shopper who left stays listed.
    page.goto("about:blank")
    assert (simulator.end(signal.SIGINT), server.end(signal.SIGINT)) == (0, 0)
    assert not re.search("waiting to be placed|ignoring messages", server.output)

    run(enter + make_passwords)
    server = start(on_loopback(serve_for_real)).wait_until_ready()
    staff, broker = ((tmp_path / f"first-store/{name}.password").read_text().strip() for name in ("staff", "broker"))
    assert [request(f"{server.page_url}api/sites", None, h)[0] for h in ({}, basic("staff", staff))] == [401, 200]
    assert join(server.broker_url.replace("://", f"://aisleway:{broker}@")).client.is_connected()
    assert server.end(signal.SIGINT) == 0
    assert "holds a secret" not in server.output
    assert (tmp_path / "first-store/state/my-store.checkpoint").exists()
