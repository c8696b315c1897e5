"""Stand-ins for the old names of class members and arguments, and the warning that they give."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any

_COROUTINE_FLAG = 0x80  # This is `inspect.CO_COROUTINE`. That module is slow to import.


class RenamedWarning(DeprecationWarning):
    """The caller used a name that has been moved or renamed. The old name still works."""


def warn(old: str, new: str) -> None:
    """Gives the warning at the line that used the old name, however many frames of import machinery lie between."""
    frame = sys._getframe()
    machinery = ("importlib", "_frozen_importlib", "dataclasses", "aisleway.compatibility.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(machinery):
        frame = frame.f_back
    warnings.warn_explicit(
        f"{old} is now {new}",
        RenamedWarning,
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__", "<unknown>"),
        frame.f_globals.setdefault("__warningregistry__", {}),
    )


class MemberAlias:
    """A descriptor under a member's old name, which reads and writes the member under its new name."""

    def __init__(self, cls: type, old: str, new: str) -> None:
        self.new = new
        self._class, self._old = cls, old
        self._full_names = f"{cls.__name__}.{old}", f"{cls.__name__}.{new}"

    def __get__(self, instance: object, owner: type) -> Any:
        warn(*self._full_names)
        if next(vars(base)[self._old] for base in owner.__mro__ if self._old in vars(base)) is not self:
            # An override under the old name has called `super()`. The new name would lead back to that override.
            return getattr(self._class, self.new).__get__(instance, owner)
        return getattr(owner if instance is None else instance, self.new)

    def __set__(self, instance: object, value: object) -> None:
        warn(*self._full_names)
        setattr(instance, self.new, value)


def alias_members(cls: Any, renames: dict[str, str]) -> None:
    """Gives a class the old names of its members. A subclass that overrides an old name overrides the new one too."""
    for old, new in renames.items():
        setattr(cls, old, MemberAlias(cls, old, new))

    def adopt_overrides(subclass: Any, /, **options: Any) -> None:
        super(cls, subclass).__init_subclass__(**options)
        for old, new in renames.items():
            if old in vars(subclass) and new not in vars(subclass):
                warn(f"{cls.__name__}.{old}", f"{cls.__name__}.{new}")
                setattr(subclass, new, vars(subclass)[old])

    cls.__init_subclass__ = classmethod(adopt_overrides)


def alias_arguments(owner: Any, name: str, renames: dict[str, str]) -> None:
    """Lets the function, method or class `name` in `owner` take old keywords. `renames` maps each to its new one."""
    target = getattr(owner, name)
    label = getattr(target, "__qualname__", name)
    methods = [name]
    if isinstance(target, type):
        if hasattr(target, "__struct_fields__"):
            raise TypeError(f"the arguments of {label} cannot be renamed: msgspec constructs a Struct in C")
        owner = target
        methods = ["__new__", "_replace", "__replace__"] if issubclass(target, tuple) else ["__init__"]
    for method in methods:
        # `getattr` would hide whether it is a static method or a class method.
        found = [vars(base)[method] for base in getattr(owner, "__mro__", [owner]) if method in vars(base)]
        if found and isinstance(found[0], staticmethod | classmethod):
            setattr(owner, method, type(found[0])(_accepting(found[0].__func__, label, renames)))
        elif found:
            setattr(owner, method, _accepting(found[0], label, renames))


def _accepting(function: Callable[..., Any], label: str, renames: dict[str, str]) -> Any:
    """Wraps a function so that it also takes the old keywords. The wrapper lists them in `renamed_arguments`."""
    if not isinstance(function, FunctionType):
        raise TypeError(f"the arguments of {label} cannot be renamed: it is not a plain Python function")
    has_no_old = frozenset(renames).isdisjoint

    def translate(keywords: dict[str, Any]) -> None:
        # The old keyword wins over the new one, because `dataclasses.replace` adds the present value under the new one.
        for old in [keyword for keyword in keywords if keyword in renames]:
            warn(f"{label}({old}=)", f"{label}({renames[old]}=)")
            keywords[renames[old]] = keywords.pop(old)

    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords and not has_no_old(keywords):
            translate(keywords)
        return function(*arguments, **keywords)

    async def call_and_await(*arguments: Any, **keywords: Any) -> Any:
        return await call(*arguments, **keywords)

    wrapper = wraps(function)(call_and_await if function.__code__.co_flags & _COROUTINE_FLAG else call)
    vars(wrapper)["renamed_arguments"] = getattr(function, "renamed_arguments", {}) | renames
    return wrapper
