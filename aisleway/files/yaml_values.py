"""Reading of hand-written YAML, with a line number for each value.

Scalars stay text until a caller asks for a type, so that a MAC of digits alone is not read as a number.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from aisleway.errors import InputError, os_cause
from aisleway.files.tables import parse_number, suggestion
from aisleway.files.text import TextFile

_MAX_DEPTH = 20
_MAX_VALUES = 100_000
_LINE_START = re.compile(r"^[ \xa0]*(?:-[ \xa0]+)?(?:\w+:\xa0)?", re.MULTILINE)
"""Matches the start of a line, where a no-break space, as copied from a web page, can only be meant as a space."""


@dataclass(frozen=True)
class YamlValue:
    """One node of a YAML file, with methods that read it as a type.

    Each raises an InputError with the file and line if the node does not fit, and calls the value `what` in it.
    """

    source: TextFile
    node: yaml.Node

    @property
    def line(self) -> int:
        return int(self.node.start_mark.line) + 1

    def error(self, cause: str) -> InputError:
        """Return an InputError that points at this value."""
        return InputError(cause, self.source.path, self.line)

    def text(self, what: str) -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not self.node.value.strip():
            raise self.error(f"{what} must be one value")
        return self.source.value(self.node.value.strip(), self.line)

    def number(self, what: str) -> float:
        try:
            return parse_number(self.text(what), what)
        except ValueError as error:
            raise self.error(str(error)) from None

    def choice(self, what: str, known: Sequence[str]) -> str:
        """Return the value in lower case, which must be one of `known`."""
        if (word := self.text(what).lower()) not in known:
            raise self.error(f"unknown {what} {word!r}; {suggestion(word, known)}")
        return word

    def flag(self, what: str) -> bool:
        """Return the value as a boolean."""
        return self.choice(what, ("true", "false", "yes", "no", "on", "off")) in ("true", "yes", "on")

    def file(self, what: str, must_exist: bool = True) -> Path:
        """Return the value as a path, taken from the YAML file's folder."""
        if "\0" in (name := self.text(what)):
            raise self.error(f"{what} holds a control character")
        # A file system may distinguish composed accents from decomposed ones, so both spellings are tried.
        paths = [self.source.path.parent / text.replace("\\", "/") for text in (name, self.node.value.strip())]
        try:
            path = next((path for path in paths if path.is_file()), None)
        except OSError as error:
            raise self.error(f"{what} names a file that cannot be read: {os_cause(error)}") from None
        if must_exist and path is None:
            raise self.error(f"{what} names {paths[0]}, which does not exist")
        return path or paths[0]

    def items(self, what: str) -> list["YamlValue"]:
        if not isinstance(self.node, yaml.SequenceNode):
            raise self.error(f"{what} must be a list")
        return [YamlValue(self.source, node) for node in self.node.value]

    def peek(self, name: str) -> "YamlValue | None":
        """Return one field of a mapping without checking the others, or None if it is absent or null."""
        pairs = self.node.value if isinstance(self.node, yaml.MappingNode) else ()
        found = (node for key, node in pairs if isinstance(key.value, str) and key.value.strip().lower() == name)
        return next((YamlValue(self.source, node) for node in found if not _is_null(node)), None)

    def fields(self, what: str, known: Sequence[str], required: Sequence[str]) -> dict[str, "YamlValue"]:
        """Return a mapping's fields by lower-case key, without the null ones. An empty `known` allows any key."""
        if not isinstance(self.node, yaml.MappingNode):
            keys = f"at least {' and '.join(required)}" if required else f"keys among {', '.join(known)}"
            raise self.error(f"{what} must be `key: value` lines" + (f", with {keys}" if known else ""))
        fields: dict[str, YamlValue] = {}
        for key_node, node in self.node.value:
            key = YamlValue(self.source, key_node)
            name = key.text("a key").lower()
            if known and name not in known:
                raise key.error(f"unknown key {name!r}; {suggestion(name, known)}")
            if name in fields:
                raise key.error(f"the key {name!r} appears twice")
            if not _is_null(node):
                fields[name] = YamlValue(self.source, node)
        for name in required:
            if name not in fields:
                raise self.error(f"{what} has no `{name}`")
        return fields


def parse_yaml(file: TextFile) -> YamlValue | None:
    """Parse a YAML file, and return its root, or None if it holds nothing. Raises InputError."""
    text = _LINE_START.sub(lambda start: start[0].replace("\xa0", " "), file.text.expandtabs(2))
    try:
        node = _BoundedLoader(text, file.path).get_single_node()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise InputError(f"is not YAML: {error.problem}", file.path, line) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"holds the control character {text[error.position]!r}", file.path, line) from None
    except (OverflowError, ValueError) as error:  # Raised for an escape that names no character.
        raise InputError(f"is not YAML: {error}", file.path) from None
    return None if node is None else YamlValue(file, node)


def _is_null(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"


class _BoundedLoader(yaml.SafeLoader):
    """A YAML loader that limits the depth and the number of values.

    An alias counts as all the values that it stands for, so a few lines of nested aliases cannot become a huge
    document.
    """

    def __init__(self, text: str, path: Path) -> None:
        super().__init__(text)
        self._path = path
        self._depth = self._values = 0
        self._sizes: dict[yaml.Node | None, int] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        line = event.start_mark.line + 1
        if self._depth == _MAX_DEPTH:
            raise InputError(f"is nested more than {_MAX_DEPTH} deep", self._path, line)
        before = self._values
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._values += self._sizes.get(node, _MAX_VALUES) if isinstance(event, yaml.AliasEvent) else 1
        self._sizes[node] = self._values - before
        if self._values > _MAX_VALUES:
            raise InputError(f"holds more than {_MAX_VALUES:,} values, counting those of its aliases", self._path, line)
        return node
