"""All that a release offered still works. `list_offered.py` makes the lists and explains their notation."""

import inspect
import re
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import Parameter
from pathlib import Path
from types import ModuleType

import pytest

from aisleway.compatibility.aliases import MemberAlias
from tests.compatibility import list_offered

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

LISTS = sorted(Path(__file__).parent.glob("offered-*.txt"))
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


def parsed(written):
    """Turns `a, b=, *, c` back into parameters."""
    function = eval(f"lambda {written.replace('=', '=None')}: None")
    return list(inspect.signature(function).parameters.values())


def is_required(parameter):
    return parameter.default is parameter.empty and parameter.kind in POSITIONAL + NAMED


def parameter_faults(old, new, renames):
    """Yields each way in which a call that fitted the old parameters would not fit the new ones."""
    by_position = [p.name for p in new if p.kind in POSITIONAL]
    by_name = {p.name for p in new if p.kind in NAMED}
    always_passed = set()
    for index, parameter in enumerate(old):
        name = renames.get(parameter.name, parameter.name)
        if parameter.kind is Parameter.POSITIONAL_ONLY and index < len(by_position):
            name = by_position[index]
        if is_required(parameter):
            always_passed.add(name)
        if parameter.kind not in POSITIONAL + NAMED:
            if parameter.kind not in {p.kind for p in new}:
                yield f"no longer takes {parameter}"
        elif parameter.kind in NAMED and name not in by_name:
            yield f"no longer takes {parameter.name}="
        elif parameter.kind in POSITIONAL and by_position[index : index + 1] != [name]:
            yield f"{parameter.name} is no longer at position {index}"
    yield from (f"now requires {p.name}" for p in new if is_required(p) and p.name not in always_passed)


def renamed_arguments(target):
    """Returns the old keywords that a function or constructor has really been made to take."""
    functions = [target.__new__, target.__init__] if isinstance(target, type) else [target]
    return {old: new for f in functions for old, new in getattr(f, "renamed_arguments", {}).items()}


def is_open_record(cls):
    """Tells whether this is a NamedTuple whose constructor takes `*values, **named`, so that only a call shows more."""
    kinds = [p.kind for p in inspect.signature(cls).parameters.values()] if hasattr(cls, "_fields") else []
    return kinds == [Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD]


def open_record_faults(cls, old):
    """Builds the record from the old arguments. Each that is still a field must end up in that field."""
    values = {parameter.name: object() for parameter in old}
    kept = [name for name in values if renamed_arguments(cls).get(name, name) in cls._fields]
    for way, build in (("keyword", lambda: cls(**values)), ("position", lambda: cls(*values.values()))):
        try:
            record = build()
        except TypeError as error:
            yield f"no longer takes its arguments by {way}: {error}"
        else:
            if astray := [name for name in kept if getattr(record, name) is not values[name]]:
                yield f"by {way}, {len(astray)} arguments reach the wrong field, from {astray[0]} on"


def python_faults(entry):
    path, name, member, written = re.fullmatch(r"([\w.]+):?(\w+)?\.?(\w+)?(?:\((.*)\))?", entry).groups()
    if path.endswith(".__main__"):  # Importing it would run it.
        yield from () if find_spec(path) else ["is gone"]
        return
    owner = import_module(path)
    if name is None:
        return
    if isinstance(getattr(owner, name), ModuleType):
        yield "is now hidden by a module of the same name"
        return
    if member:
        owner, name = getattr(owner, name), member
        if isinstance(found := inspect.getattr_static(owner, name, None), MemberAlias):
            name = found.new
        if not hasattr(owner() if is_open_record(owner) else owner, name) and name not in list_offered.members(owner):
            yield "is gone"
            return
        if written is None and inspect.isfunction(inspect.getattr_static(owner, name, None)):
            yield "is now a method"
    if written is not None:
        new = list_offered.parameters(owner, name)
        if new is None:
            yield "can no longer be called"
        elif is_open_record(getattr(owner, name)):
            yield from open_record_faults(getattr(owner, name), parsed(written))
        else:
            yield from parameter_faults(parsed(written), new, renamed_arguments(getattr(owner, name)))


def command_faults(entry):
    name, written = re.fullmatch(r"command (.+)\((.*)\)", entry).groups()
    if name not in commands():
        yield "is gone"
        return
    old, new = written.split(", ") if written else [], list_offered.command_parameters(commands()[name])
    yield from (f"now requires {flag}" for flag in new if flag.startswith("-") and flag not in old)
    # A positional argument's name is only a label, so just its place and its kind count.
    old, new = ([word for word in words if not word.startswith("-")] for words in (old, new))
    for before, now in zip(old, new, strict=False):
        if before.startswith("*") > now.startswith("*") or before.endswith("=") > now.endswith("="):
            yield f"{before} has become {now}"
    yield from (f"no longer takes {word}" for word in old[len(new) :])
    yield from (f"now requires {word}" for word in new[len(old) :] if not word.endswith("="))


commands = cache(list_offered.commands)


@cache
def flags_and_routes():
    return {*list_offered.flag_entries(), *list_offered.route_entries()}


def faults(entry):
    try:
        if entry.startswith(("flag ", "route ")):
            return [] if entry in flags_and_routes() else ["is gone"]
        return list(command_faults(entry) if entry.startswith("command ") else python_faults(entry))
    except (ImportError, AttributeError, TypeError) as error:
        return [str(error)]


@pytest.mark.parametrize("offered", LISTS, ids=lambda path: path.stem)
def test_all_that_a_release_offered_still_resolves_and_takes_its_arguments(offered):
    entries = offered.read_text(encoding="utf-8").splitlines()
    broken = [f"{entry.partition('(')[0]}: {'; '.join(found)}" for entry in entries if (found := faults(entry))]
    if broken:
        pytest.fail("\n".join([f"{len(broken)} of {len(entries)} entries are broken:", *broken]), pytrace=False)


def test_the_first_release_is_listed():
    assert "offered-0.1.0.txt" in [path.name for path in LISTS]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("a, b=", "a, b=, c=, *, d=", []),
        ("a, *, b", "a=, b=", []),
        ("a, /", "z", []),
        ("link", "connection", []),
        ("a, b", "b, a", ["a is no longer at position 0", "b is no longer at position 1"]),
        ("a, b=", "a, *, b=", ["b is no longer at position 1"]),
        ("a, b=", "a, b", ["now requires b"]),
        ("a", "a, *, b", ["now requires b"]),
        ("a", "a, /", ["no longer takes a="]),
        ("a=", "z=", ["no longer takes a="]),
        ("*a, **b", "*z", ["no longer takes **b"]),
    ],
)
def test_a_change_of_parameters_is_a_fault_only_if_an_old_call_would_not_fit(old, new, expected):
    assert list(parameter_faults(parsed(old), parsed(new), {"link": "connection"})) == expected


@pytest.mark.parametrize(
    "entry",
    [
        "aisleway.never",
        "aisleway.errors:Never",
        "aisleway.errors:InputError.never",
        "aisleway.compatibility.table:read_table(never)",
        "aisleway.compatibility.table:Table.modules()",
        "aisleway.compatibility:table",
        "command never()",
        "command locate()",
        "command demo(never)",
        "flag locate --never",
        "route GET /never",
    ],
)
def test_an_entry_that_is_not_offered_is_found_broken(entry):
    assert faults(entry)
