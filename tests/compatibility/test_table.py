"""Each row of the table of old names leads somewhere, and the project itself uses only the new names."""

import ast
import inspect
import pkgutil
import re
import textwrap
import tomllib
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

from aisleway.compatibility import TABLE
from aisleway.compatibility.aliases import MemberAlias
from aisleway.compatibility.table import Table
from tests.compatibility import list_offered

pytestmark = pytest.mark.filterwarnings("ignore::aisleway.compatibility.RenamedWarning")

ROOT = Path(__file__).parents[2]
source_files = cache(list_offered.source_files)


def test_the_quick_reader_finds_the_same_rows_as_a_toml_parser():
    assert TABLE.sections == tomllib.loads((ROOT / "aisleway/compatibility/renamed.toml").read_text(encoding="utf-8"))


def module_fault(old, new):
    import_module(old)
    return None if new in source_files() and new != old else "the new module does not exist"


def name_fault(old, new):
    module, name = new.split(":")
    if name not in vars(import_module(module)):
        return "the new name does not exist"
    return None if pkgutil.resolve_name(old) is pkgutil.resolve_name(new) else "the old name now means something else"


def member_fault(old, new):
    class_name, _, member = old.rpartition(".")
    cls = pkgutil.resolve_name(class_name)
    if not isinstance(inspect.getattr_static(cls, member, None), MemberAlias):
        return "the row was not applied"
    if member in list_offered.members(cls):
        return "the class still has a member of the old name"
    return None if hasattr(cls, new) or new in list_offered.members(cls) else "the new member does not exist"


def argument_fault(old, new):
    function, _, argument = old.removesuffix(")").partition("(")
    target = pkgutil.resolve_name(function)
    names = {*inspect.signature(target).parameters, *getattr(target, "_fields", ())}
    if argument in names:
        return "there is still an argument of the old name"
    return None if new in names else "the new argument does not exist"


@pytest.mark.parametrize(
    ("section", "fault_of"),
    [("modules", module_fault), ("names", name_fault), ("members", member_fault), ("arguments", argument_fault)],
)
def test_every_row_resolves(section, fault_of):
    broken = []
    for old, new in TABLE.sections[section].items():
        try:
            fault = fault_of(old, new)
        except (ImportError, AttributeError, TypeError) as error:
            fault = str(error)
        if fault:
            broken.append(f"{old} = {new}: {fault}")
    if broken:
        pytest.fail("\n".join(broken), pytrace=False)


@cache
def bound_names(path):
    """Returns the names that a module's source defines or imports."""
    tree = list_offered.syntax_tree(source_files()[path])
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.alias))
    return {*list_offered.defined_names(tree), *(node.asname or node.name for node in imports)}


def is_old(dotted, table):
    """Tells whether a dotted name, such as `package.module.Name`, works only through the table."""
    if dotted in source_files():
        return False
    path, _, name = dotted.rpartition(".")
    if dotted in table.modules or dotted in table.names or name in table.names.get(path, {}):
        return True
    if path in table.modules and path in source_files():
        return not name.startswith("__") and name not in bound_names(path)
    return bool(path) and is_old(path, table)


def old_names_in(code, table):
    """Returns the old names that the code imports, or reaches as attributes of what it imports, with their lines."""
    nodes = list(ast.walk(ast.parse(code)))
    used, imported = set(), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                dotted = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                used.add((node.lineno, dotted))
                imported[alias.asname or alias.name] = dotted
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name | ast.Attribute):
            owner = ast.unparse(node.value)
            if owner in imported:
                used.add((node.lineno, f"{imported[owner]}.{node.attr}"))
    return sorted((line, dotted) for line, dotted in used if is_old(dotted, table))


def project_code():
    """Yields each Python file, and each Python block of the manual with the line numbers of its page."""
    for folder in (*list_offered.PACKAGES, "benchmarks", "deploy", "testbed", "tests"):
        for file in (ROOT / folder).rglob("*.py"):
            yield file, file.read_text(encoding="utf-8")
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")):
        text = page.read_text(encoding="utf-8")
        for block in re.finditer(r"```python\n(.*?)```", text, re.DOTALL):
            yield page, "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])


def test_the_project_itself_imports_no_old_name():
    uses = [
        f"{file.relative_to(ROOT)}:{line}: {dotted}"
        for file, code in project_code()
        for line, dotted in old_names_in(code, TABLE)
    ]
    if uses:
        pytest.fail("\n".join(uses), pytrace=False)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("import aisleway.gone", ["aisleway.gone"]),
        ("from aisleway import gone", ["aisleway.gone"]),
        ("from aisleway.gone import Name", ["aisleway.gone.Name"]),
        ("from aisleway.errors import InputError, Old", ["aisleway.errors.Old"]),
        ("from aisleway import errors\nerrors.Old", ["aisleway.errors.Old"]),
        ("from aisleway.compatibility import TABLE, Table, finder", ["aisleway.compatibility.Table"]),
        ("from aisleway.compatibility.table import Table", []),
    ],
)
def test_a_use_of_an_old_name_is_found(code, expected):
    modules = {"aisleway.gone": "aisleway.errors", "aisleway.compatibility": "aisleway.compatibility.table"}
    names = {"aisleway.errors:Old": "aisleway.errors:InputError"}
    table = Table({"modules": modules, "names": names, "members": {}, "arguments": {}})
    assert [dotted for _, dotted in old_names_in(code, table)] == expected
