"""The import hook that serves old module paths and adds old names to modules as they are imported."""

import sys
from collections.abc import Sequence
from functools import reduce
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from aisleway.compatibility.aliases import alias_arguments, alias_members, warn
from aisleway.compatibility.table import Table


class OldNameFinder:
    """A finder for `sys.meta_path`. It leaves alone every module that has no row in the table."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._old_paths = {*table.modules, *table.names}
        self._paths_with_rows = {*self._old_paths, *table.members, *table.arguments}

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in self._paths_with_rows:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, OldNameFinder))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        # A spec with no origin is a folder that a moved package left behind, with only `__pycache__` in it.
        if spec and spec.origin:
            spec.loader = _Loader(self._table, spec.loader)  # type: ignore[assignment]
        elif name in self._old_paths:
            is_package = any(old.startswith(f"{name}.") for old in self._old_paths)
            spec = ModuleSpec(name, _Loader(self._table, None), is_package=is_package)  # type: ignore[arg-type]
        return spec


class _Loader:
    """Runs a module's own loader and then applies the table. A path that no longer exists has no loader of its own."""

    def __init__(self, table: Table, own_loader: Any) -> None:
        self._table = table
        self._own_loader = own_loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own_loader, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path, table = module.__name__, self._table
        if self._own_loader:
            self._own_loader.exec_module(module)
        elif path in table.modules:
            warn(path, table.modules[path])
        if path in table.modules or path in table.names:
            _alias_names(module, table)
        members: dict[str, dict[str, str]] = {}
        for member, new in table.members.get(path, {}).items():
            class_name, _, old = member.partition(".")
            members.setdefault(class_name, {})[old] = new
        for class_name in members:
            alias_members(getattr(module, class_name), members[class_name])
        renames: dict[str, dict[str, str]] = {}
        for argument, new in table.arguments.get(path, {}).items():
            function, _, old = argument.removesuffix(")").partition("(")
            renames.setdefault(function, {})[old] = new
        for function in renames:
            *classes, name = function.split(".")
            alias_arguments(reduce(getattr, classes, module), name, renames[function])


def _alias_names(module: ModuleType, table: Table) -> None:
    """Gives the module a `__getattr__` that looks up, at their new places, the names that it no longer has."""
    path = module.__name__
    new_path, old_names = table.modules.get(path), table.names.get(path, {})
    own_getattr = vars(module).get("__getattr__")

    def is_submodule(name: str) -> bool:
        full_name, folders = f"{path}.{name}", vars(module).get("__path__")
        return folders is not None and (full_name in table.modules or bool(PathFinder.find_spec(full_name, folders)))

    def look_up(name: str) -> Any:
        if name == "__all__":
            names = {*vars(module), *old_names, *(vars(import_module(new_path)) if new_path else ())}
            return sorted(name for name in names if not name.startswith("_"))
        # `from package import submodule` asks here first, and imports the submodule only after an AttributeError.
        if not name.startswith("__") and not is_submodule(name):
            new_module, _, new_name = old_names.get(name, f"{new_path or ''}:{name}").partition(":")
            if new_module and hasattr(import_module(new_module), new_name):
                warn(f"{path}.{name}", f"{new_module}.{new_name}")
                return getattr(sys.modules[new_module], new_name)
        if own_getattr:
            return own_getattr(name)
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = look_up
