"""CSV as spreadsheets save it: any usual separator, decimal commas, any column order, a title above the header."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from aisleway.errors import InputError
from aisleway.text_files import read_text

_SEPARATORS = ",;\t|"
_MAX_TITLE_ROWS = 20


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.line)

    def text(self, column: str) -> str:
        """The cell, or an empty string where the row or the table has none."""
        return self.cells.get(column, "")

    def number(self, column: str) -> float:
        text = self.text(column)
        try:
            value = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{column} is {text!r}, which is not a number" if text else f"{column} is empty")
        return value


def suggestion(word: str, known: Sequence[str]) -> str:
    """The end of an error message about a word that is not one of `known`."""
    close = get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known)}"


def read_table(path: Path, required: Sequence[str]) -> list[Row]:
    """The rows under the header that has the `required` columns. Column names come back in lower case."""
    text = read_text(path)
    separator, header_line, header = _find_header(path, text, required)
    for name in header:
        if name and header.count(name) > 1:
            raise InputError(f"the column {name!r} appears twice", path, header_line)
    rows = []
    for line, cells in _records(path, text, separator):
        if line <= header_line or not any(cells) or [cell.lower() for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            hint = "; if these are decimal commas, separate the columns with semicolons" if separator == "," else ""
            raise InputError(f"has {len(cells)} values for {len(header)} columns{hint}", path, line)
        rows.append(Row(path, line, dict(zip(header, cells, strict=False))))
    return rows


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"is not CSV: {error}", path, reader.line_num) from None


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, line and names of the early row that has the most of the required columns."""
    candidates = [
        (separator, line, [cell.lower() for cell in cells])
        for separator in _SEPARATORS
        for _, (line, cells) in zip(range(_MAX_TITLE_ROWS), _records(path, text, separator), strict=False)
    ]
    if not candidates:
        raise InputError(f"is empty; it needs the columns {', '.join(required)}", path)
    best = max(candidates, key=lambda candidate: len(set(required) & set(candidate[2])))
    if missing := [name for name in required if name not in best[2]]:
        raise InputError(f"the header lacks {', '.join(missing)}; it needs {', '.join(required)}", path, best[1])
    return best
