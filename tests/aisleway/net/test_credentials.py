"""Secrets come from a variable or a file, and no message repeats one."""

import logging

import pytest
from click.testing import CliRunner

from aisleway.cli import main
from aisleway.console import log_to_console
from aisleway.errors import InputError
from aisleway.net.broker import parse_broker_url
from aisleway.net.credentials import read_secret
from aisleway.site.folder import save_site
from streams.cluster.kafka_address import parse_kafka_address
from streams.sinks.influx_address import parse_influx_url
from testbed.servers import LOOPBACK, free_port
from tests.streams.live.room import room


@pytest.mark.parametrize(
    ("variable", "parse", "url", "name"),
    [
        ("MQTT_PASSWORD", parse_broker_url, "mqtt://user@localhost", "password"),
        ("KAFKA_PASSWORD", parse_kafka_address, "kafka://user@localhost", "password"),
        ("INFLUX_PASSWORD", parse_influx_url, "http://user@localhost", "secret"),
        ("INFLUX_TOKEN", parse_influx_url, "http://localhost", "secret"),
    ],
)
def test_each_secret_can_be_a_file_and_is_not_shown(tmp_path, monkeypatch, caplog, variable, parse, url, name):
    (path := tmp_path / "secret").touch(mode=0o600)
    path.write_bytes(b"\xef\xbb\xbfhunter two\r\n")
    monkeypatch.setenv(f"AISLEWAY_{variable}_FILE", str(path))
    address = parse(url)
    assert (getattr(address, name), caplog.text) == ("hunter two", "")
    assert "hunter" not in f"{address} {address!r}"
    path.chmod(0o644)
    parse(url)
    assert "every user of this machine may read it" in caplog.text


@pytest.mark.parametrize(
    ("given", "content", "cause"),
    [
        ({"S": "hunter", "S_FILE": "file"}, b"hunter", "keep one"),
        ({"S_FILE": "hunter"}, b"", "cannot be read"),
        ({"S_FILE": "file"}, b"\n", "is empty"),
        ({"S_FILE": "file"}, b"hunter\xff", "not text"),
        ({"S_FILE": "file"}, b"hunter" * 2000, "too long"),
        ({"S": "hunter\ntwo"}, b"", "line break"),
    ],
)
def test_a_secret_that_cannot_be_used_is_refused_without_being_shown(tmp_path, monkeypatch, given, content, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_bytes(content)
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=cause) as refusal:
        read_secret("S")
    assert "hunter" not in str(refusal.value)


@pytest.mark.parametrize(
    "line",
    [
        "record --out out.jsonl --mqtt mqtt://me:hunter@{closed}",
        "serve . --mqtt mqtt://localhost:4711/hunter@{closed}",
        "serve . --influx http://localhost:4711?hunter@{closed}",
        "serve mqtt://me:hunter@{closed}",
        "serve . --mqtt-port mqtt://me:hunter@{closed}",
        "dashboards push --grafana http://me:hunter@{closed} --influx http://me:hunter@{closed}",
    ],
)
def test_a_password_in_a_url_is_in_no_error(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", LOOPBACK)
    save_site(room(), tmp_path)
    result = CliRunner().invoke(main, line.format(closed=f"{LOOPBACK}:{free_port()}").split(), catch_exceptions=False)
    assert "Error: " in result.stderr
    assert "can see a password in a URL" in result.stderr
    assert "hunter" not in result.output
    assert "localhost:4711" not in result.output


def test_a_password_in_a_url_is_masked_in_a_librarys_log(capsys):
    log_to_console(logging.INFO)
    logging.getLogger("library").warning("retrying %s", "https://me:hun@ter@localhost/write")
    assert capsys.readouterr().err == "warning: retrying https://me:***@localhost/write\n"
