"""Runs real servers on free loopback ports, and provides them to tests as fixtures.

Each kind of server is a subclass of `Server` that defines its command. It needs only a folder to work in, so it can be
used without pytest's fixtures.
"""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

LOOPBACK = "127.0.0.1"


class MissingProgramError(Exception):
    """A program that a test or a benchmark needs is not installed, or could not be fetched."""


def find_program(*names):
    """Return the path of the first of these programs that is installed, or raise MissingProgramError.

    The sbin folders are searched too, since servers often lie outside an ordinary user's PATH.
    """
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    raise MissingProgramError(f"{names[0]} is not installed; `make test` installs it where it can use apt-get")


@contextmanager
def skipping_if_missing():
    """Skip the current test if the block raises MissingProgramError."""
    try:
        yield
    except MissingProgramError as error:
        pytest.skip(str(error))


def make_certificate(folder):
    """Create a self-signed certificate for the loopback address, and return the paths of it and of its key."""
    folder.mkdir(exist_ok=True)
    chain, key = folder / "certificate.pem", folder / "key.pem"
    request = [
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        "/CN=aisleway",
    ]
    request += ["-days", "2", "-addext", f"subjectAltName=IP:{LOOPBACK}", "-keyout", key, "-out", chain]
    with skipping_if_missing():
        subprocess.run([find_program("openssl"), *request], check=True, capture_output=True)
    return chain, key


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def wait_until(condition, what, timeout_s=120.0):
    """Poll `condition` and return its first true value. On a timeout, the error names `what` was awaited."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:g} s for {what}")
        time.sleep(0.05)
    return value


class Server:
    """The base class for a server that runs as a child process, and as a context manager.

    It keeps its port and its folder from one start to the next, as a restarted service does.
    """

    scheme = "tcp"

    def __init__(self, folder, port=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = port or free_port()
        self.log = folder / "server.log"
        self.process = None

    @property
    def url(self):
        return f"{self.scheme}://{LOOPBACK}:{self.port}"

    def command(self):
        """Write the server's configuration, and return the command line that runs it."""
        raise NotImplementedError

    def is_ready(self):
        return is_listening(self.port)

    def start(self):
        name = type(self).__name__
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command(), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            wait_until(lambda: self.process.poll() is not None or self.is_ready(), f"{name} to start")
            if self.process.poll() is not None:
                raise RuntimeError(f"{name} ended as it started:\n{self.log.read_text()}")
        except BaseException:
            self.kill()
            raise

    def stop(self):
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(30)
            finally:
                self.kill()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Mosquitto(Server):
    """A Mosquitto broker whose sessions and queues survive `stop`. `settings` are extra lines of mosquitto.conf."""

    scheme = "mqtt"

    def __init__(self, folder, port=None, settings=("allow_anonymous true",)):
        super().__init__(folder, port)
        self.settings = settings

    def command(self):
        lines = [
            f"listener {self.port} {LOOPBACK}",
            "max_queued_messages 200000",
            "max_inflight_messages 1000",
            "set_tcp_nodelay true",
            "persistence true",
            f"persistence_location {self.folder}/",
            # Started by root, Mosquitto would switch to a user who cannot write here. It is ignored for other users.
            "user root",
            *self.settings,
        ]
        settings = self.folder / "mosquitto.conf"
        settings.write_text("\n".join(lines) + "\n")
        return [find_program("mosquitto"), "-c", str(settings)]


@pytest.fixture
def mosquitto(tmp_path):
    with skipping_if_missing(), Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture(scope="session")
def mosquitto_sub():
    """Provide the path of Mosquitto's command-line subscriber."""
    with skipping_if_missing():
        return find_program("mosquitto_sub")
