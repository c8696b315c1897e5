"""Reads the table of old and new names. Its format is described in `renamed.toml`."""


class Table:
    """The rows of the table, grouped by the module to which they apply."""

    def __init__(self, sections: dict[str, dict[str, str]]) -> None:
        self.sections = sections
        self.modules = sections["modules"]
        self.names = _by_module(sections["names"])
        self.members = _by_module(sections["members"])
        self.arguments = _by_module(sections["arguments"])


def read_table(path: str) -> Table:
    """Reads the table by splitting lines, because tomllib and pathlib would slow the start of every command."""
    sections: dict[str, dict[str, str]] = {}
    with open(path, encoding="utf-8") as lines:  # noqa: PTH123
        for line in lines:
            if line.startswith("["):
                rows = sections[line[1 : line.index("]")]] = {}
            elif line.startswith('"'):
                _, old, _, new, *_ = line.split('"')
                rows[old] = new
    return Table(sections)


def _by_module(rows: dict[str, str]) -> dict[str, dict[str, str]]:
    grouped: dict[str, dict[str, str]] = {}
    for old, new in rows.items():
        module, _, name = old.partition(":")
        grouped.setdefault(module, {})[name] = new
    return grouped
