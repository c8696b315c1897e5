"""Lists all that a release offers, one entry a line, for `test_offered.py` to hold later versions to.

Run it at each release, from this repository, with a checkout of the release first on the path:

    PYTHONPATH=/path/to/release:. python -P -m tests.compatibility.list_offered >tests/compatibility/offered-X.Y.Z.txt

The entries are:

    package.module                         a module
    package.module:NAME                    a top-level value, or a class with no constructor of its own
    package.module:name(a, b=, *, c)       a function or a constructor; `=` marks an optional parameter
    package.module:Class.name              a field, property, class attribute or instance attribute
    package.module:Class.name(a)           a method, without `self`
    command name(a, b=)                    a command with its positional arguments and its required flags
    flag name --flag=                      a flag of a command; `=` marks one that takes a value
    route GET /path                        an HTTP route whose path is written out in the source
"""

import ast
import enum
import inspect
import pkgutil
import sys
import tomllib
from functools import cache
from importlib import import_module
from pathlib import Path

import click
from numba.extending import is_jitted

PACKAGES = ("aisleway", "dashboards", "gateways", "localizers", "streams")

# Never offered: each numba kernel in this package, and the kernels' scratch records, which hold nothing from one tick
# to the next. Each record is listed with the functions that allocate it and the constants that size or index it.
KERNEL_PACKAGE = "localizers.particles."
SCRATCH_RECORDS = {
    *("Workspace", "make_workspace", "copy_scratch", "PROBES", "WEIGHING_ROWS", "FIT", "PULL", "STIFFNESS"),
    *("Tally", "make_tally"),
    "Links",
    "Scan",
}

_HTTP_METHODS = {"get", "post", "put", "patch", "delete", "static"}


def checkout():
    """Returns the folder from which the packages are imported."""
    return Path(import_module("aisleway").__file__).parents[1]


def source_files():
    """Returns the file of each module, by the module's path."""
    files = (file for package in PACKAGES for file in sorted((checkout() / package).rglob("*.py")))
    return {".".join(f.relative_to(checkout()).with_suffix("").parts).removesuffix(".__init__"): f for f in files}


@cache
def syntax_tree(file):
    return ast.parse(Path(file).read_text(encoding="utf-8"))


def defined_names(node):
    """Yields the names that a module or class body defines, rather than imports."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield child.name
        elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
            yield child.id
        elif not isinstance(child, ast.comprehension):
            yield from defined_names(child)


@cache
def members(cls):
    """Returns the names that a class defines, sets on `self` in `__init__`, or inherits from the project's classes."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] not in PACKAGES:
            continue
        for node in syntax_tree(sys.modules[base.__module__].__file__).body:
            if isinstance(node, ast.ClassDef) and node.name == base.__name__:
                names.update(defined_names(node), _set_in_constructor(node))
    return names


def _set_in_constructor(class_node):
    for method in class_node.body:
        if isinstance(method, ast.FunctionDef) and method.name in ("__init__", "__post_init__"):
            for node in ast.walk(method):
                match node:
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        yield name


def parameters(owner, name):
    """Returns the parameters that a caller of `owner.name` can pass, or None if it is no function, method or class."""
    found = inspect.getattr_static(owner, name, None) if isinstance(owner, type) else getattr(owner, name)
    if isinstance(found, type):
        if issubclass(found, enum.Enum) or getattr(found, "_is_protocol", False):
            return None
        try:
            return list(inspect.signature(found).parameters.values())
        except ValueError:  # It inherits a constructor written in C, as an exception does.
            return None
    if not isinstance(found, staticmethod | classmethod) and not inspect.isfunction(inspect.unwrap(found)):
        return None
    listed = list(inspect.signature(getattr(owner, name)).parameters.values())
    takes_self = isinstance(owner, type) and not isinstance(found, staticmethod | classmethod)
    return listed[1:] if takes_self else listed


def written(listed):
    """Writes parameters as Python does, without their annotations and default values."""
    if listed is None:
        return ""
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...) for p in listed]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")


def python_entries():
    for path, file in source_files().items():
        yield path
        if path.endswith(".__main__"):  # Importing it would run it.
            continue
        module = import_module(path)
        for name in _public(defined_names(syntax_tree(file))):
            value = getattr(module, name)
            if path.startswith(KERNEL_PACKAGE) and (is_jitted(value) or name in SCRATCH_RECORDS):
                continue
            is_alias = isinstance(value, type) and value.__module__ != path
            yield f"{path}:{name}{'' if is_alias else written(parameters(module, name))}"
            if isinstance(value, type) and not is_alias:
                for member in _public(members(value)):
                    is_method = not isinstance(inspect.getattr_static(value, member, None), type)
                    yield f"{path}:{name}.{member}{written(parameters(value, member)) if is_method else ''}"


def _public(names):
    return {name for name in names if not name.startswith("_")}


def commands():
    """Returns each command and subcommand by the words that call it. They are read from the checkout's pyproject."""
    project = tomllib.loads((checkout() / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    waiting = [(name, pkgutil.resolve_name(at)) for name, at in project["entry-points"]["aisleway.commands"].items()]
    for name, command in waiting:
        waiting += [(f"{name} {word}", inner) for word, inner in getattr(command, "commands", {}).items()]
    return dict(waiting)


def command_parameters(command):
    """Returns a command's positional arguments in order, and then its required flags, in the notation of the list."""
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    required_flags = [p for p in command.params if isinstance(p, click.Option) and p.required]
    return [
        *(f"{'*' * (p.nargs < 0)}{p.name}{'=' * (not p.required)}" for p in arguments),
        *sorted(max(p.opts, key=len) for p in required_flags),
    ]


def flag_entries():
    for name, command in commands().items():
        for option in command.params:
            if isinstance(option, click.Option):
                for flag in option.opts + option.secondary_opts:
                    yield f"flag {name} {flag}{'=' * (not option.is_flag and not option.count)}"


def route_entries():
    for file in source_files().values():
        if "aiohttp" not in file.read_text(encoding="utf-8"):
            continue
        for node in ast.walk(syntax_tree(file)):
            match node:
                case ast.Call(ast.Attribute(_, function), [ast.Constant(str(path)), _, *_]) if path.startswith("/"):
                    if (method := function.removeprefix("add_")) in _HTTP_METHODS:
                        yield f"route {method.upper()} {path}"


def entries():
    command_entries = (f"command {name}({', '.join(command_parameters(c))})" for name, c in commands().items())
    return sorted({*python_entries(), *command_entries, *flag_entries(), *route_entries()})


if __name__ == "__main__":
    print(f"Listing {checkout()}", file=sys.stderr)
    print("\n".join(entries()))
