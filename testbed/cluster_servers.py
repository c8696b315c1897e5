"""Apache Kafka, InfluxDB and VictoriaMetrics as `Server` subclasses.

Kafka's jars are fetched from Maven Central once, and kept in the user's cache folder.
"""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
import urllib.parse
import urllib.request
from pathlib import Path

from testbed.servers import LOOPBACK, MissingProgramError, Server, find_program, free_port

_POM = Path(__file__).with_name("kafka-pom.xml")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
"""A URL opener that ignores any proxy set in the environment."""


def kafka_jars():
    """Return the folder with Kafka's jars, fetching them with Maven if they are not cached."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aisleway"
    jars = cache / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}"
    if not jars.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            pom = shutil.copy(_POM, scratch)
            fetch = ["-q", "-B", "-f", pom, "dependency:copy-dependencies", f"-DoutputDirectory={scratch}/jars"]
            fetched = subprocess.run([find_program("mvn"), *fetch], capture_output=True, text=True)
            if fetched.returncode:
                raise MissingProgramError(f"Maven could not fetch Kafka: {fetched.stdout[-1000:]}")
            if not jars.is_dir():
                Path(scratch, "jars").rename(jars)
    return jars


def fetch(url, method="GET"):
    """Return the body of an HTTP response as text."""
    with _DIRECT.open(urllib.request.Request(url, method=method), timeout=60) as response:
        return response.read().decode()


def answers(url):
    """Return whether a GET request for `url` succeeds."""
    try:
        fetch(url)
    except OSError:
        return False
    return True


class Kafka(Server):
    """A single Kafka broker in KRaft mode.

    With `login`, a pair of user and password, it also listens on `secure_port`, which requires that login over TLS.
    """

    scheme = "kafka"

    def __init__(self, folder, port=None, login=None):
        super().__init__(folder, port)
        self.login, self.secure_port, self.certificate = login, free_port(), folder / "certificate.pem"
        self._controller_port = free_port()
        self._starts = 0

    def command(self):
        listeners = f"PLAINTEXT://{LOOPBACK}:{self.port}"
        if self.login:
            listeners += f",SASL_SSL://{LOOPBACK}:{self.secure_port}"
        controller = f"{LOOPBACK}:{self._controller_port}"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.cleaner.dedupe.buffer.size": 16 << 20,
        } | (self._security() if self.login else {})
        properties, logging = self.folder / "server.properties", self.folder / "log4j2.properties"
        properties.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        logging.write_text(
            "appender.out.type=Console\nappender.out.name=out\nappender.out.layout.type=PatternLayout\n"
            "appender.out.layout.pattern=%d %p %m%n\nrootLogger.level=WARN\nrootLogger.appenderRef.out.ref=out\n"
            "logger.server.name=kafka.server.KafkaRaftServer\nlogger.server.level=INFO\n"
        )
        java = [find_program("java"), "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        java += [f"-Dlog4j2.configurationFile={logging}", "-cp", f"{kafka_jars()}/*"]
        if not (self.folder / "data/meta.properties").exists():
            storage = ["kafka.tools.StorageTool", "format", "-t", "QWlzbGV3YXlDbHVzdGVyMQ", "-c", properties]
            subprocess.run([*java, *storage], check=True, stdout=subprocess.DEVNULL)
        self._starts = self._count_starts()
        return [*java, "kafka.Kafka", str(properties)]

    def is_ready(self):
        return self._count_starts() > self._starts

    def _count_starts(self):
        return self.log.read_text().count("Kafka Server started")

    def _security(self):
        """Return the broker's settings for TLS and SASL, creating a self-signed certificate if there is none."""
        key, store = self.folder / "key.pem", self.folder / "store.pem"
        if not store.exists():
            request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=kafka", "-days", "2"]
            request += ["-addext", f"subjectAltName=IP:{LOOPBACK}", "-keyout", key, "-out", self.certificate]
            subprocess.run([find_program("openssl"), *request], check=True, capture_output=True)
            store.write_text(key.read_text() + self.certificate.read_text())
        module = "org.apache.kafka.common.security.plain.PlainLoginModule"
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": store,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": '{} required user_{}="{}";'.format(module, *self.login),
        }


class InfluxDB(Server):
    """An InfluxDB server of version 1, which is the version that Debian packages."""

    scheme = "http"

    def __init__(self, folder, port=None, wants_login=False):
        super().__init__(folder, port)
        self._backup_port, self._wants_login = free_port(), wants_login

    def command(self):
        settings = self.folder / "influxdb.conf"
        settings.write_text(
            f'reporting-disabled = true\nbind-address = "{LOOPBACK}:{self._backup_port}"\n'
            f'[meta]\ndir = "{self.folder}/meta"\n'
            f'[data]\ndir = "{self.folder}/data"\nwal-dir = "{self.folder}/wal"\nmax-values-per-tag = 0\n'
            "[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "{LOOPBACK}:{self.port}"\nlog-enabled = false\n'
            f"auth-enabled = {str(self._wants_login).lower()}\n"
        )
        return [find_program("influxd"), "run", "-config", str(settings)]

    def is_ready(self):
        return answers(f"{self.url}/ping")

    def rows(self, database, statement):
        """Run an InfluxQL statement and return its rows as dicts, with the time in seconds as `t`.

        A missing database gives no rows.
        """
        query = urllib.parse.urlencode({"db": database, "q": statement, "epoch": "ms"})
        result = json.loads(fetch(f"{self.url}/query?{query}", "POST"))["results"][0]
        assert "not found" in result.get("error", "not found"), result
        rows = [
            dict(zip(s["columns"], row, strict=True)) for s in result.get("series", ()) for row in s.get("values", ())
        ]
        for row in rows:
            if "time" in row:
                row["t"] = row.pop("time") / 1000
        return rows


class VictoriaMetrics(Server):
    """A VictoriaMetrics server, which stands in for InfluxDB 2 because it has the same write endpoint."""

    scheme = "http"

    def command(self):
        listen = f"-httpListenAddr={LOOPBACK}:{self.port}"
        return [find_program("victoria-metrics"), f"-storageDataPath={self.folder}/data", listen]

    def is_ready(self):
        return answers(f"{self.url}/health")
