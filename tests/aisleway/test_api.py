"""The names that `aisleway` declares, and its functions `locate` and `serve`."""

import ast
import pkgutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

import aisleway
from aisleway.cli import main
from testbed.servers import wait_until
from tests.streams.live.room import room, scan


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def libraries_loaded_by(code):
    """Return the top-level packages, outside the standard library, that the code loads in a new interpreter."""
    listing = "print(*{name.partition('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    return set(run_python(f"import sys; before = set(sys.modules); {code}; {listing}").split())


def test_importing_the_package_loads_no_library():
    assert libraries_loaded_by("import aisleway; dir(aisleway); aisleway.InputError") == {"aisleway"}


def test_a_subscriber_does_not_load_the_numerical_libraries():
    loaded = libraries_loaded_by("from aisleway import Position, subscribe")
    assert {"msgspec", "paho"} <= loaded
    assert not loaded & {"numba", "numpy", "shapely", "streams"}


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_each_name_is_at_run_time_what_type_checkers_are_told():
    tree = ast.parse(Path(aisleway.__file__).read_text())
    imports = next(node for node in tree.body if isinstance(node, ast.If)).body
    declared = {name.name: getattr(import_module(line.module), name.name) for line in imports for name in line.names}
    assert {name: getattr(aisleway, name) for name in aisleway.__all__} == declared
    assert set(declared) <= set(dir(aisleway))
    assert not hasattr(aisleway, "Positon")


def test_no_name_is_also_a_submodule_whose_import_would_replace_it():
    assert not {module.name for module in pkgutil.iter_modules(aisleway.__path__)} & set(aisleway.__all__)


@pytest.fixture
def recording(example_store):
    return example_store / "shoppers.jsonl.gz"


def run_command(*arguments):
    result = CliRunner().invoke(main, [str(word) for word in arguments])
    assert result.exit_code == 0, result.output
    return result.stdout_bytes


@pytest.mark.parametrize("options", [{}, {"seed": 7}, {"method": "nearest"}])
def test_locate_yields_what_the_command_prints(example_store, recording, options):
    printed = run_command("locate", example_store, recording, *(f"--{name}={value}" for name, value in options.items()))
    assert printed.count(b"\n") > 50
    assert msgspec.json.Encoder().encode_lines(list(aisleway.locate(example_store, [recording], **options))) == printed


def test_locate_uses_the_model_as_the_command_does(example_store, recording, tmp_path):
    run_command("calibrate", example_store, recording, "--out", model := tmp_path / "survey.model")
    printed = run_command("locate", example_store, recording, "--model", model)
    positions = list(aisleway.locate(example_store, [recording], str(model)))
    assert msgspec.json.Encoder().encode_lines(positions) == printed
    assert positions != list(aisleway.locate(example_store, [recording]))


def test_locate_takes_a_site_and_recordings_in_every_form(example_store, recording):
    expected = list(aisleway.locate(example_store, [recording], method="nearest"))
    for site, recordings in [
        (str(example_store), str(recording)),
        (example_store / "site.yaml", recording),
        (aisleway.load_site(str(example_store)), example_store.glob("*.jsonl.gz")),
    ]:
        assert list(aisleway.locate(site, recordings, method="nearest")) == expected


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"site": "nowhere"}, "nowhere: cannot be read"),
        ({"recordings": "monday.jsonl"}, "monday.jsonl: cannot be read"),
        ({"recordings": []}, "no recording was given"),
        ({"model": "gone.model"}, "gone.model"),
        ({"method": "neerest"}, "did you mean 'nearest'"),
        ({"method": "blunavi"}, "needs steps"),
    ],
)
def test_locate_refuses_a_bad_argument_before_it_is_iterated(example_store, tmp_path, wrong, cause):
    (empty := tmp_path / "empty.jsonl").touch()
    with pytest.raises(aisleway.InputError, match=cause):
        aisleway.locate(**{"site": example_store, "recordings": empty} | wrong)


def test_a_file_that_is_no_recording_is_refused_by_the_iterator(example_store):
    positions = aisleway.locate(example_store, example_store / "anchors.csv")
    with pytest.raises(aisleway.InputError, match="is not a recording"):
        next(positions)


class FixedPlace:
    """A localizer that puts every device at x = 3, y = 4."""

    def __init__(self, site, model):
        pass

    def step(self, observations):
        ones = np.ones(len(observations.slots), np.float32)
        return aisleway.Estimates(np.zeros(len(ones), np.int32), 3 * ones, 4 * ones, ones)

    start = correct = ease = lambda *_: None


class BrokenSink:
    def add(self, site, outputs):
        raise ZeroDivisionError


def test_serve_runs_a_localizer_of_ones_own_until_it_is_stopped(mosquitto, join):
    stop, peer = threading.Event(), join(mosquitto.url)
    with ThreadPoolExecutor() as pool, aisleway.subscribe(mosquitto.url, events=False) as subscription:
        serving = pool.submit(aisleway.serve, [room()], method=FixedPlace, mqtt=mosquitto.url, http_port=0, stop=stop)

        def first_position():
            peer.publish("aisleway/room/scan/phone", scan(time.time()))
            return subscription.receive(0.2) or serving.done()

        try:
            received = wait_until(first_position, "a position")
        finally:
            stop.set()
        serving.result()
    assert (received.site, received.message.device, received.message.x, received.message.y) == ("room", "phone", 3, 4)


def test_serve_raises_what_a_sink_raises(mosquitto, join):
    stop, peer = threading.Event(), join(mosquitto.url)
    options = {"sinks": [BrokenSink()], "method": FixedPlace, "mqtt": mosquitto.url, "http_port": 0, "stop": stop}
    with ThreadPoolExecutor() as pool:
        serving = pool.submit(aisleway.serve, room(), **options)
        try:
            wait_until(lambda: peer.publish("aisleway/room/scan/phone", scan(time.time())) or serving.done(), "the end")
        finally:
            stop.set()
    assert isinstance(serving.exception(), ZeroDivisionError)


@pytest.mark.server
def test_a_stop_during_the_warm_up_returns_to_the_caller(example_store):
    code = f"""
import threading, aisleway
(stop := threading.Event()).set()
aisleway.serve({str(example_store)!r}, mqtt_port=0, http_port=0, stop=stop)
print("returned")
"""
    assert run_python(code) == "returned\n"


def test_serve_needs_a_site():
    with pytest.raises(aisleway.InputError, match="no site"):
        aisleway.serve([], mqtt_port=0, http_port=0)
