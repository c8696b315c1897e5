"""The mechanism that keeps old names working, tried on a small package with a table of its own."""

import asyncio
import dataclasses
import inspect
import pickle
import subprocess
import sys
import textwrap
import warnings
from importlib import import_module
from importlib.machinery import SourceFileLoader

import pytest

from aisleway.compatibility import RenamedWarning
from aisleway.compatibility.finder import OldNameFinder
from aisleway.compatibility.table import read_table

pytestmark = pytest.mark.filterwarnings("error")

FILES = {
    "__init__.py": "",
    "untouched.py": "",
    "emptied/__pycache__/left_over.pyc": "",
    "net/__init__.py": "",
    "net/answers.py": "class Answer: ...\nclass Reply: ...\nLIMIT = 3",
    "ingest/__init__.py": "",
    "ingest/clocks.py": "SKEW_S = 2",
    "ingest/stage.py": "from shop.ingest import clocks\nclass Ingest: ...",
    "lazy.py": """
        NEW = 1
        def __getattr__(name):
            if name == "own":
                return 2
            raise AttributeError(name)
    """,
    "structs.py": "from msgspec import Struct\nclass Message(Struct):\n    new: int",
    "cached.py": "import functools\n@functools.cache\ndef square(new): ...",
    "records.py": """
        from dataclasses import dataclass
        from typing import NamedTuple
        from msgspec import Struct

        class Runner:
            RETRIES = 3
            def __init__(self, connection=None):
                self.connection = connection
            def send(self, payload: bytes, *, retain: bool = False):
                return payload, retain
            def run(self):
                return self.send(b"")
            @property
            def is_open(self):
                return self.connection is not None
            @classmethod
            def opened(cls, connection):
                return cls(connection)
            @staticmethod
            def double(value):
                return 2 * value

        @dataclass(frozen=True)
        class Options:
            connection: int = 0

        class Pair(NamedTuple):
            connection: int = 0

        class Message(Struct):
            connection: int = 0

        def connect(host: str, port: int = 1) -> tuple:
            return host, port

        async def wait(seconds):
            return seconds
    """,
}

TABLE = """
[modules]  # A comment.
"shop.answers" = "shop.net.answers"  # A "quoted" comment.
"shop.ingest" = "shop.ingest.stage"
"shop.ingest.old_clocks" = "shop.ingest.clocks"
"shop.gone" = "shop.net"
"shop.gone.answers" = "shop.net.answers"
"shop.emptied" = "shop.net.answers"
[names]
"shop.answers:Letter" = "shop.net.answers:Reply"
"shop.dissolved:Books" = "shop.records:Runner"
"shop.records:Driver" = "shop.records:Runner"
"shop.lazy:OLD" = "shop.lazy:NEW"
[members]
"shop.records:Runner.link" = "connection"
"shop.records:Runner.post" = "send"
"shop.records:Runner.up" = "is_open"
"shop.records:Runner.TRIES" = "RETRIES"
"shop.records:Options.link" = "connection"
"shop.records:Pair.link" = "connection"
"shop.records:Message.link" = "connection"
[arguments]
"shop.records:Runner(link)" = "connection"
"shop.records:Runner.send(letter)" = "payload"
"shop.records:Runner.send(keep)" = "retain"
"shop.records:Runner.opened(link)" = "connection"
"shop.records:Runner.double(x)" = "value"
"shop.records:Options(link)" = "connection"
"shop.records:Pair(link)" = "connection"
"shop.records:connect(where)" = "host"
"shop.records:wait(s)" = "seconds"
"shop.structs:Message(old)" = "new"
"shop.cached:square(old)" = "new"
"""


@pytest.fixture(autouse=True)
def shop(tmp_path, monkeypatch):
    for name, source in FILES.items():
        file = tmp_path / "shop" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(source))
    (tmp_path / "renamed.toml").write_text(TABLE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", [OldNameFinder(read_table(str(tmp_path / "renamed.toml"))), *sys.meta_path])
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "shop"]:
        del sys.modules[name]


@pytest.fixture
def records():
    return import_module("shop.records")


def run_old(code, message, **names):
    """Runs a user's code and returns its `result`. It must warn with the message, and only at its own second line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exec(compile(f"\n{code}", "user.py", "exec"), names)
    assert {(w.category, w.filename, w.lineno) for w in caught} == {(RenamedWarning, "user.py", 2)}
    assert any(message in str(w.message) for w in caught)
    return names.get("result")


@pytest.mark.parametrize(
    "code",
    [
        "import shop.answers; result = shop.answers.Answer",
        "import shop.answers as old; result = old.Answer",
        "from shop.answers import Answer as result",
        "from shop import answers; result = answers.Answer",
        "from shop.answers import *; result = Answer",
        "import importlib; result = importlib.import_module('shop.answers').Answer",
        "from shop.gone.answers import Answer as result",
        "from shop.gone import answers; result = answers.Answer",
        "from shop.emptied import Answer as result",
    ],
)
def test_a_moved_module_is_served_at_its_old_path(code):
    assert run_old(code, "is now shop.net.answers.Answer") is import_module("shop.net.answers").Answer


def test_importing_an_old_path_warns_even_if_no_name_is_used():
    run_old("import shop.answers", "shop.answers is now shop.net.answers")


def test_each_user_of_an_old_path_is_warned_and_not_only_the_first():
    for _ in range(2):
        assert run_old("from shop.answers import LIMIT as result", "shop.answers.LIMIT is now") == 3


@pytest.mark.parametrize("code", ["from shop.ingest import Ingest", "from shop.ingest import *"])
def test_a_module_that_became_a_package_still_gives_its_names(code):
    found = run_old(f"{code}; result = Ingest", "shop.ingest.Ingest is now shop.ingest.stage.Ingest")
    assert found is import_module("shop.ingest.stage").Ingest


def test_an_old_module_in_a_package_that_forwards_names_is_served():
    assert run_old("from shop.ingest import old_clocks; result = old_clocks.SKEW_S", "shop.ingest.clocks") == 2


@pytest.mark.parametrize(
    ("code", "module", "name"),
    [
        ("from shop.answers import Letter as result", "shop.net.answers", "Reply"),
        ("from shop.answers import *; result = Letter", "shop.net.answers", "Reply"),
        ("from shop.dissolved import Books as result", "shop.records", "Runner"),
        ("from shop.records import Driver as result", "shop.records", "Runner"),
        ("from shop.records import *; result = Driver; Pair", "shop.records", "Runner"),
    ],
)
def test_a_renamed_name_is_served_from_its_old_module(code, module, name):
    assert run_old(code, f"is now {module}.{name}") is getattr(import_module(module), name)


def test_a_pickle_that_names_an_old_path_loads():
    loaded = run_old("result = loads(b'cshop.answers\\nLetter\\n)\\x81.')", "Reply", loads=pickle.loads)
    assert type(loaded) is import_module("shop.net.answers").Reply


def test_new_paths_and_names_never_warn(records):
    exec("from shop.ingest import clocks, stage; from shop.net.answers import *; import shop.lazy", {})
    assert records.Runner(connection=1).send(payload=b"a") == (b"a", False)
    assert pickle.loads(pickle.dumps([records.Pair(1), records.connect])) == [(1,), records.connect]


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ImportError, match="cannot import name 'Never'"):
        exec("from shop.ingest import Never", {})
    with pytest.raises(ModuleNotFoundError):
        import_module("shop.never")


def test_a_module_keeps_its_own_getattr():
    assert import_module("shop.lazy").own == 2
    assert run_old("from shop.lazy import OLD as result", "shop.lazy.NEW") == 1


def test_a_module_with_no_row_is_left_alone():
    module = import_module("shop.untouched")
    assert type(module.__loader__) is SourceFileLoader
    assert "__getattr__" not in vars(module)


@pytest.mark.parametrize(
    ("code", "message", "expected"),
    [
        ("result = Runner(1).link", "Runner.link is now Runner.connection", 1),
        ("r = Runner(); r.link = 2; result = vars(r)", "Runner.connection", {"connection": 2}),
        ("result = Runner().post(b'a')", "Runner.send", (b"a", False)),
        ("result = Runner(1).up", "Runner.is_open", True),
        ("result = Runner.TRIES, Runner().TRIES", "Runner.RETRIES", (3, 3)),
        ("result = Options(1).link, Pair(2).link, Message(3).link", "Pair.connection", (1, 2, 3)),
        ("m = Message(); m.link = 4; result = m.connection", "Message.connection", 4),
        ("result = connect(where='a')", "connect(where=) is now connect(host=)", ("a", 1)),
        ("result = Runner(link=1).connection", "Runner(link=) is now Runner(connection=)", 1),
        ("result = Runner().post(letter=b'a', keep=True)", "Runner.send(retain=)", (b"a", True)),
        ("result = Runner.opened(link=1).connection", "Runner.opened(connection=)", 1),
        ("result = Runner().double(x=2)", "Runner.double(value=)", 4),
        ("result = Options(link=1).connection", "Options(connection=)", 1),
        ("result = replace(Options(1), link=2).connection", "Options(connection=)", 2),
        ("result = Pair(link=1)", "Pair(connection=)", (1,)),
        ("result = Pair(1)._replace(link=2)", "Pair(connection=)", (2,)),
    ],
)
def test_old_members_and_arguments_are_served(records, code, message, expected):
    assert run_old(code, message, **{**vars(records), "__name__": "user"}, replace=dataclasses.replace) == expected


def test_a_function_with_a_renamed_argument_keeps_its_signature(records):
    assert str(inspect.signature(records.connect)) == "(host: str, port: int = 1) -> tuple"
    for cls in (records.Runner, records.Options, records.Pair):
        assert list(inspect.signature(cls).parameters) == ["connection"]


def test_a_coroutine_function_with_a_renamed_argument_stays_one(records):
    assert inspect.iscoroutinefunction(records.wait)
    with pytest.warns(RenamedWarning, match="seconds"):
        assert asyncio.run(records.wait(s=1)) == 1


def test_an_override_under_the_old_name_is_called_by_the_new_name_too(records):
    with pytest.warns(RenamedWarning, match="Runner.post is now Runner.send"):

        class Custom(records.Runner):
            def post(self, payload):
                return "overridden", super().post(payload)

    with pytest.warns(RenamedWarning):
        assert Custom().run() == Custom().post(b"") == ("overridden", (b"", False))
    assert records.Runner().run() == (b"", False)


@pytest.mark.parametrize("module", ["shop.structs", "shop.cached"])
def test_a_row_for_arguments_that_cannot_be_served_is_refused(module):
    with pytest.raises(TypeError, match="cannot be renamed"):
        import_module(module)


@pytest.mark.parametrize("package", ["aisleway", "dashboards", "gateways", "localizers", "streams"])
def test_importing_a_package_installs_the_finder_and_nothing_heavy(package):
    code = f"import sys, {package}; print(type(sys.meta_path[0]).__name__, *sys.modules)"
    finder, *modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert finder == "OldNameFinder"
    assert not {"inspect", "msgspec", "numpy", "tomllib"} & {*modules}
