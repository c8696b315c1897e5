"""Checks the Compose files against the Compose schema, and runs the scripts that they use. Docker itself is not run."""

import json
import os
import re
import shlex
import shutil
import subprocess
import urllib.error
import urllib.parse
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml

from aisleway.cli import main
from aisleway.errors import InputError
from streams.live.access import AccessSettings, read_access
from testbed.cluster_servers import InfluxDB
from testbed.servers import find_program, skipping_if_missing
from tests.pages import request

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
FILES = {path.name: yaml.safe_load(path.read_text()) for path in DEPLOY.glob("*.yaml")}
SERVICES = {name: service for document in FILES.values() for name, service in document["services"].items()}


@pytest.mark.parametrize("name", ["compose.store.yaml", "compose.chain.yaml", "services.yaml", "aisleway.yaml"])
def test_a_file_fits_the_compose_schema(name):
    schema = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    jsonschema.validate(FILES[name], json.loads(schema.read_text()))


@pytest.mark.parametrize("service", ["serve", "bridge", "worker", "learner", "grafana-files"])
def test_a_services_command_line_is_one_that_aisleway_takes(service):
    line = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", SERVICES[service]["command"][-1])
    _, program, *words = shlex.split(line)
    command = main
    while hasattr(command, "get_command"):
        command = command.get_command(None, words.pop(0))
    assert (program, command.make_context(service, words).params["sites"]) == ("aisleway", (Path("/sites/*"),))


def test_the_systemd_units_command_line_is_one_that_aisleway_takes():
    _, name, *words, _ = re.search(r"ExecStart=(.*)", (DEPLOY / "aisleway.service").read_text())[1].split()
    assert main.get_command(None, name).make_context(name, words).params["data"] == Path("%S/aisleway/data")


def test_serve_is_given_the_logins_that_its_address_needs(monkeypatch):
    for name in SERVICES["serve"]["environment"]:
        monkeypatch.setenv(name, "as-long-as-configure-makes-it")
    host = re.search(r"--host (\S+)", SERVICES["serve"]["command"][-1])[1]
    with pytest.raises(InputError, match="needs a login"):
        AccessSettings().check(host, (), has_broker=False)
    read_access(has_broker=False).check(host, (), has_broker=False)


def test_no_password_has_a_default_and_configure_makes_each_once(tmp_path):
    needed = set()
    for service in SERVICES.values():
        for name, value in service.get("environment", {}).items():
            if "PASSWORD" in name:
                needed.add(re.fullmatch(r"\$\{(\w+):\?[^}]+\}", value)[1])
    configure = ["sh", shutil.copy(DEPLOY / "configure.sh", tmp_path), "store"]
    subprocess.run(configure, check=True)
    written = (tmp_path / ".env").read_text()
    made = dict(line.split("=") for line in written.splitlines())
    assert len({made[name] for name in needed if len(made[name]) > 30}) == len(needed) == 7
    assert (tmp_path / ".env").stat().st_mode & 0o777 == 0o600
    assert subprocess.run(configure).returncode == 1
    assert (tmp_path / ".env").read_text() == written


def test_influxdbs_script_lets_aisleway_write_and_grafana_only_read(tmp_path):
    def allowed(login, path, body=None, **query):
        query |= dict(zip("up", login, strict=True))
        status, response = request(f"{server.url}/{path}?{urllib.parse.urlencode(query)}", body)
        return status < 300 and b'"error"' not in response

    with skipping_if_missing(), InfluxDB(tmp_path, wants_login=True) as server:
        find_program("influx")
        assert allowed("ap", "query", b"", q="CREATE USER a WITH PASSWORD 'p' WITH ALL PRIVILEGES")
        given = {"INFLUXDB_ADMIN_USER": "a", "INFLUXDB_ADMIN_PASSWORD": "p", "INFLUXDB_INIT_PORT": str(server.port)}
        given |= {"WRITER_PASSWORD": "w", "READER_PASSWORD": "r", "RETENTION_DAYS": "30"}
        script = ["sh", DEPLOY / "influxdb/databases.sh"]
        assert subprocess.run(script, env=os.environ | given | {"INFLUXDB_ADMIN_PASSWORD": "wrong"}).returncode == 1
        subprocess.run(script, env=os.environ | given, check=True)
        for database in ("aisleway", "aisleway_totals"):
            assert allowed(("aisleway", "w"), "write", b"m x=1", db=database)
            assert allowed(("grafana", "r"), "query", q="SELECT * FROM m", db=database)
            assert not allowed(("grafana", "r"), "write", b"m x=1", db=database)
        assert not allowed(("aisleway", "w"), "write", b"m x=1 1", db="aisleway"), "1970 is beyond the retention period"
